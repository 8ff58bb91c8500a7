defaults:
  - common
  - report
  - _self_

runs: ???  # run folders, as [a,b], or the folder of a sweep
out: runs/compare_${started:}
score: coefficient_of_determination  # or pearson_r, normalised_r, normalised_variance, squared_correlation, r2_relative_to_zero
threshold: null  # null: 0.1, or its root for pearson_r
pairs: null  # such as [[b,a],[c,a]]; null: all pairs of up to 4 runs, or else each against the first
rule: correlation  # of identification; or variance_weighted
seed: 0
anatomy: null  # to draw maps on: an anatomical image, or a mesh for each hemisphere; null: that of the data
colours: null  # such as {gabor:teal}; null: by the alphabetical order of the models

hydra:
  help:
    app_name: compare
    header: |
      Compare runs that were made on the same data and split.
