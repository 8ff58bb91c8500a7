defaults:
  - features: scene_categories
  - head: ridge
  - data: cocostuff
  - common
  - report
  - _self_

out: runs/search_${started:}  # name the same folder again to resume
seed: 0
dtype: float32

search:
  n_categories: null  # a list; null: 2, 4, ..., 40
  vocabulary_sizes: null  # a list; null: 25, 50, ..., 950, as far as there are labels
  p_value: 0.01

subjects: null  # several who share the categories, each with keys of data: +subjects.s1.responses=s1.npy

hydra:
  help:
    app_name: search
    header: |
      Find the numbers of scene categories and of objects that predict the most voxels.
