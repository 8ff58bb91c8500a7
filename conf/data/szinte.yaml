# @package _global_
# Human V1 time series under moving bars (Szinte 2024), for population receptive fields.
defaults:
  - override /features: maps
  - override /head: prf

data:
  _target_: brainenc.data.load_szinte
  tr: 1.317025
  field_of_view: 18.0505
