# V-SPAM: a sum of smooth functions of a few features.
_target_: brainenc.heads.SparseAdditive
alphas: null  # a list to choose from, or one penalty; null: a path for each voxel
n_screened: 500
degrees: 4  # of freedom, for each function
cv: auto  # aic, bic or kfold; auto: kfold if there are repeats or groups, else aic
n_folds: 5
patience: 10  # a path ends once BIC has risen by the price of this many functions
tolerance: 1.0e-5
