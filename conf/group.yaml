defaults:
  - common
  - report
  - _self_

runs: ???  # a pattern such as 'runs/*/*', a folder of runs, or by model, as in "{gabor:'a/*',network:'b/*'}"
out: runs/group_${started:}
score: pearson_r  # or normalised_r, normalised_variance, coefficient_of_determination, ...
pairs: null  # such as [[b,a],[c,a]]; null: all pairs of up to 4 models, or else each against the first
shared_space: null  # whether to make maps; null: if the subjects' files agree on their space
n_permutations: 5000  # for the maps
seed: 0
anatomy: null  # to draw maps on: an anatomical image, or a mesh for each hemisphere; null: the first subject's
colours: null  # such as {gabor:teal}; null: by the alphabetical order of the models

hydra:
  help:
    app_name: group
    header: |
      Average each region's score over subjects, test the models against each other, and make group maps.
