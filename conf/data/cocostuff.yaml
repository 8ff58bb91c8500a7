# @package _global_
# Real scenes' object labels (COCO-Stuff), and simulated voxels.
defaults:
  - override /features: scene_categories

data:
  _target_: brainenc.data.load_cocostuff
  n_train: 1260
  n_test: 126
  n_voxels: 1000
  test_repeats: 8
  seed: ${seed}
