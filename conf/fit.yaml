defaults:
  - features: gabor
  - head: ridge
  - data: demo  # after the other two, so that a data set can bring its own model
  - common
  - report
  - _self_
  - recipe: null  # network, ensemble or wavelets; it sets the features and the head
  - experiment: null  # last, so that it can set any key

out: runs/${started:}
seed: 0
subject: null  # all, or a list such as [01,02]: each into a folder of its own; paths in data may hold {subject}
subjects: null  # or name them, each with keys of data: +subjects.s1.responses=s1.npy
tables: null  # embeddings or labels to put beside the stimuli, by name, as in {clip:clip.csv}
start_from: null  # earlier runs or model files to borrow from, as in [runs/a,runs/b]; for the recipes
devices: null  # processes on each machine that share the work; null: one, or those of torchrun
dtype: float32  # or float64
cache: null  # a folder that keeps features for later runs; null: only within a sweep or an experiment
anatomy: null  # to draw maps on: an anatomical image, or a mesh for each hemisphere; null: that of the data

voxels:
  areas: null  # fit only these ROIs, such as [V1,V2]
  n_best: null  # and of each, only so many, by the accuracy of their GLM

evaluation:
  n_folds: 5  # used when there is no test set
  noise_ceiling: null  # null: whenever the scored stimuli have standard errors or repeats
  fdr: 0.05

identification:
  n_voxels: 500
  candidates: null  # a folder of images or an array of further distractors
  among_targets: true
  stretch: null  # volumes of a time series in one pattern; null: 10 s of a film, or else one
  rank_by: cv_score  # or training_r2, for the sparse heads
  match_training: false  # bring candidate image files to the training images' range and aperture

categories:  # for features=scene_categories
  compare_with_null: true
  decode: true
  p_value: 0.01  # for the voxels to decode from
  scene_p_value: 0.01  # for the threshold on a single scene's accuracy
  roi_groups: null  # such as {faces:[FFA,OFA],places:[PPA]}; null: a decoder for each of up to 8 ROIs

hydra:
  help:
    app_name: fit
    header: |
      Fit and score a model, and write a run folder. Choose from these, and add --help to see a choice's keys:

      $APP_CONFIG_GROUPS
