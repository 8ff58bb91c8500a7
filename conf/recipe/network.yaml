# @package _global_
# For any visual area: six layers of ResNet-50, downloaded once, and ridge with a learned prior.
defaults:
  - override /features: backbone
  - override /head: prior_ridge

features:
  model: timm/resnet50.a1_in1k
  layers: [layer1, layer2.2, layer3.0, layer3.4, layer4.0, layer4.2]
  input_size: [112, 160]
  max_features: 25600
  grid: null
  zooms: [1.0, 0.5]
  exponent: 0.5
