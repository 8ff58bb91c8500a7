# The responses of this run are simulated.
features:
  _target_: brainenc.features.GaborPyramid
  image_size: null
  frequencies: null
  n_orientations: 8
  bandwidth: 1.0
  output: log_sqrt
  exponent: 1.0
  luminance: false
  field_of_view: 20
head:
  _target_: brainenc.heads.Lasso
  alphas: null
  cv: bic
  n_folds: 5
  patience: 20
  scaling: zscore
data:
  _target_: brainenc.data.load_demo
  n_train: 30
  n_test: 6
  n_voxels: 12
  test_repeats: 8
  image_size: 16
  field_of_view: 20
  photos: null
  seed: 0
device: auto
memory: 256MiB
overwrite: false
out: experiment
seed: 0
devices: null
dtype: float32
cache: null
voxels:
  areas:
  - V1
  n_best: null
evaluation:
  n_folds: 5
  noise_ceiling: null
  fdr: 0.05
identification:
  n_voxels: 400
  candidates: null
  among_targets: false
  rank_by: training_r2
  match_training: true
categories:
  compare_with_null: true
  decode: true
  p_value: 0.01
  roi_groups: null
experiment:
  paper: Vu et al. (2011)
  models:
    v_spam:
      head:
        _target_: brainenc.heads.SparseAdditive
        cv: bic
        n_screened: 500
        degrees: 4
    lasso_log_sqrt: {}
    lasso_sqrt:
      features:
        output: sqrt
  comparison:
    score: squared_correlation
    threshold: 0.1
    rule: variance_weighted
    pairs:
    - - v_spam
      - lasso_log_sqrt
    - - v_spam
      - lasso_sqrt
    - - lasso_log_sqrt
      - lasso_sqrt
  published:
    data:
    - brainenc.data.load_vim1
    - brainenc.data.load_neuromatch
    caveat: The paper has the 1,331 V1 voxels of subject 1, and its own 11,499 candidates,
      which are not public.
    figures:
    - measure: identification_error
      model: v_spam
      set_size: 11500
      value: 28
    - measure: identification_error
      model: lasso_log_sqrt
      set_size: 11500
      value: 40
    - measure: identification_error
      model: lasso_sqrt
      set_size: 11500
      value: 40
    - measure: median_improvement
      model: v_spam
      rival: lasso_sqrt
      value: 26.4
    - measure: median_improvement
      model: v_spam
      rival: lasso_log_sqrt
      value: 19.9
    - measure: median_improvement
      model: lasso_log_sqrt
      rival: lasso_sqrt
      value: 5.5
