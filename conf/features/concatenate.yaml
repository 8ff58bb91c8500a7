# Feature models side by side. Swap one with features@features.second=backbone; add one with +features@features.third=...
defaults:
  - /features@first: gabor
  - /features@second: pixels
  - _self_

_target_: brainenc.features.Concatenate
balance: true  # give every part the same total variance
