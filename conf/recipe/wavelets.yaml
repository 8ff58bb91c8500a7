# @package _global_
# The most accurate model that needs no download: pooled colour Gabor energy, local colour, and a learned prior.
defaults:
  - override /features: wavelets
  - override /head: prior_ridge
