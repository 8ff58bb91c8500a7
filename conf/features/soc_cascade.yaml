# Second-order contrast units that tile the image, for head=ridge.
defaults:
  - contrast_energy
  - _self_

_target_: brainenc.features.SOCCascade
grids: [4, 8, 16]  # units along the longer side
c: 0.93
n: 0.18
sigma: 0.3  # in spacings of a grid
