defaults:
  - common
  - _self_

model: ???  # a run folder or a model file
stimuli: null  # null: the run's own test set
responses: null
candidates: null  # a folder of images or an array of further distractors
out: runs/identify_${started:}
n_voxels: 500
among_targets: true
average_repeats: true
stimulus_axis: 0
image_shape: null  # [height,width] of flattened images
image_order: null  # C or F
groups: null  # for a time series, each row's run; null: one run
transpose_responses: null  # null: told from the shapes
resize: null  # null: image files are brought to the model's size, and arrays are not
seed: 0

hydra:
  help:
    app_name: identify
    header: |
      Tell which stimulus evoked each row of responses. Without stimuli and responses, the run's test set is used.
