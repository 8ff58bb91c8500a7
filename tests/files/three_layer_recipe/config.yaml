features:
  _target_: brainenc.features.Backbone
  model: timm/resnet50.a1_in1k
  layers:
  - layer1
  - layer2.2
  - layer3.0
  weights: DEFAULT
  max_features: 4096
  reduction: pool
  input_size: 112
  grid: 7
  zooms:
  - 1.0
  - 0.72
  frozen: false
  seed: 0
head:
  _target_: brainenc.heads.PriorRidge
  max_priors: 8
  max_steps: 30
  curved: true
  seed: 0
data:
  _target_: brainenc.data.load_arrays
  stimuli: images.npy
  responses: responses.npy
  test_stimuli: test_images.npy
  test_responses: test_responses.npy
  trials: null
  scenes: null
  test_scenes: null
  mask: null
  rois: null
  roi_names: null
  resample: false
  groups: null
  test_groups: null
  standard_errors: null
  tr: null
  delays: null
  zscore_runs: null
  detrend: null
  field_of_view: null
  image_size: null
  image_shape: null
  image_order: null
  voxel_order: null
  stimulus_axis: null
  transpose_responses: null
  detect_repeats: true
  simulated: false
  name: arrays
  unit: voxel
device: auto
memory: 256MiB
overwrite: false
out: run
seed: 0
devices: null
dtype: float32
cache: null
anatomy: null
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
  scene_p_value: 0.01
  roi_groups: null
recipe: null
experiment: null
