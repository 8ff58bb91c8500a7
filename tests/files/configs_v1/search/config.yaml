# The responses of this run are simulated.
features:
  _target_: brainenc.features.SceneCategories
  n_categories: 20
  vocabulary_size: null
  synonyms: null
  database: null
  n_restarts: 1
  scrambled: false
  max_steps: 1000
  tolerance: 0.002
  seed: 0
head:
  _target_: brainenc.heads.Ridge
  alphas: null
  voxel_alphas: null
  n_alphas: 32
  cv: auto
  n_folds: 5
  scaling: capped
data:
  _target_: brainenc.data.load_arrays
  stimuli: labels.csv
  responses: scenes.npy
  test_stimuli: null
  test_responses: null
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
out: search
seed: 0
dtype: float32
search:
  n_categories:
  - 2
  - 3
  vocabulary_sizes:
  - 9
  p_value: 0.01
subjects: null
