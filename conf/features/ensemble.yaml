# The features of recipe=ensemble.
defaults:
  - /features@dino: backbone
  - /features@vit: backbone
  - /features@resnet: backbone
  - _self_

_target_: brainenc.features.Concatenate
dino:
  model: facebook/dinov2-small
  layers: [blocks.3, blocks.6, blocks.8, blocks.10, "blocks.9:class"]
  input_size: [112, 168]
  max_features: 19200
  zooms: [1.0, 0.5]
  exponent: 0.5
vit:
  model: google/vit-base-patch16-224
  layers: [blocks.6, "blocks.8:class"]
  input_size: [112, 224]
  max_features: 19200
  exponent: 0.5
resnet:
  model: timm/resnet50.a1_in1k
  layers: [layer1, layer2.2, layer3.0, layer3.4, layer4.0, layer4.2]
  input_size: [112, 160]
  max_features: 25600
  zooms: [1.0, 0.5]
  exponent: 0.5
