# The responses of this run are simulated.
data:
  _target_: brainenc.data.load_demo
  n_train: 16
  n_test: 6
  n_voxels: 12
  test_repeats: 2
  image_size: 8
  photos: null
  seed: 0
features:
  _target_: brainenc.features.GaborPyramid
  image_size: null
  frequencies: null
  n_orientations: 8
  bandwidth: 1.0
  output: log_sqrt
  exponent: 1.0
  luminance: true
  field_of_view: null
head:
  _target_: brainenc.heads.Ridge
  alphas: null
  voxel_alphas: null
  n_alphas: 32
  cv: auto
  n_folds: 5
  scaling: capped
device: auto
overwrite: false
out: run_v1
seed: 0
dtype: float32
evaluation:
  n_folds: 5
  noise_ceiling: null
  fdr: 0.05
identification:
  n_voxels: 500
  candidates: null
  among_targets: true
