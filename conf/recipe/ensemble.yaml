# @package _global_
# The network recipe's ResNet-50 beside two transformers. It needs the package transformers.
defaults:
  - override /features: ensemble
  - override /head: prior_ridge
