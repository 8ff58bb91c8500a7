# @package _global_
# The most accurate model that we know: ResNet-50, downloaded once, and ridge with a learned prior.
defaults:
  - override /features: backbone
  - override /head: prior_ridge

features:
  model: timm/resnet50.a1_in1k
  layers: [layer1, layer2.2, layer3.0]
  input_size: 112
  grid: 7
  zooms: [1.0, 0.72]
