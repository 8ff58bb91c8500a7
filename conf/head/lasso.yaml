_target_: brainenc.heads.Lasso
alphas: null  # a list to choose from, or one penalty; null: each voxel's whole path
cv: auto  # aic, bic or kfold; auto: kfold if there are repeats or groups, else aic
n_folds: 5
patience: 20  # a path ends once BIC has risen by the price of this many weights; null: at n / 2 weights
scaling: capped  # or zscore, none
