# The features of recipe=wavelets.
defaults:
  - /features@energy: gabor
  - /features@colour: local_colour
  - _self_

_target_: brainenc.features.Concatenate
energy:
  colour: true
  pooling: 0.7
