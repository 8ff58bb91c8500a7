defaults:
  - fit
  - trainer: default
  - _self_
  - optimizer: null  # adam, adamw or sgd; null: Adam with a step size for each parameter
  - scheduler: null  # cosine, step or plateau

finetune:
  objective: closed_form  # or joint: mini-batches, for sets too large for that
  criterion: loo  # or gcv, kfold
  learning_rate: 1.0  # a factor on each parameter's own step
  freeze: []  # such as [frequency,orientation] or [layer1]
  n_voxels: null  # use only so many of the best voxels
  validation: auto  # split, or none to tune on all stimuli; auto: none for small sets and few parameters
  validation_fraction: 0.2
  patience: 10  # validations without progress
  batch_size: 128  # for joint

subjects: null  # several who share the features, each with keys of data: +subjects.s1.responses=s1.npy

hydra:
  help:
    app_name: finetune
    header: |
      Tune the features to the voxels, score the model before and after, and write a run folder. Choose from these:

      $APP_CONFIG_GROUPS
