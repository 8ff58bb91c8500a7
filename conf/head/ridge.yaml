_target_: brainenc.heads.Ridge
alphas: null  # a list to choose from, or one penalty; null: a degrees-of-freedom grid
voxel_alphas: null  # one fixed penalty a voxel
n_alphas: 32
cv: auto  # gcv, loo or kfold; auto keeps repeats and groups whole
n_folds: 5
exhaustive: false  # whether loo and kfold try every penalty for every voxel
scaling: capped  # or zscore, none
