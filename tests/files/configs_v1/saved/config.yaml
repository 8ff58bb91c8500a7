# The responses of this run are simulated.
features:
  _target_: brainenc.model.load_features
  path: ridge
head:
  _target_: brainenc.heads.ReceptiveFieldRidge
  alphas: null
  n_centres: null
  sizes: null
  field_of_view: null
  cv: auto
  n_folds: 5
  scaling: zscore
data:
  _target_: brainenc.data.load_arrays
  stimuli: study.npz:x
  responses: study.npz:y
  test_stimuli: study.npz:test_x
  test_responses: study.npz:test_y
  trials: null
  scenes: null
  test_scenes: null
  mask: null
  rois: null
  roi_names: null
  groups: null
  test_groups: null
  standard_errors: null
  tr: null
  delays: null
  zscore_runs: null
  field_of_view: null
  image_size: null
  image_shape: null
  image_order: null
  voxel_order: null
  stimulus_axis: null
  transpose_responses: null
  detect_repeats: true
  simulated: true
  name: arrays
device: auto
memory: 256MiB
overwrite: false
out: saved
seed: 0
devices: null
dtype: float32
cache: null
voxels:
  areas: null
  n_best: null
evaluation:
  n_folds: 5
  noise_ceiling: null
  fdr: 0.05
identification:
  n_voxels: 500
  candidates: null
  among_targets: true
  rank_by: cv_score
  match_training: false
categories:
  compare_with_null: true
  decode: true
  p_value: 0.01
  roi_groups: null
experiment: null
