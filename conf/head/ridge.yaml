_target_: brainenc.heads.Ridge
alphas: null  # a list to choose from, or one penalty; null: a degrees-of-freedom grid
voxel_alphas: null  # one fixed penalty a voxel
n_alphas: 32
cv: auto  # gcv, loo or kfold; auto: kfold if there are repeats or groups, else gcv
n_folds: 5
scaling: capped  # or zscore, none
