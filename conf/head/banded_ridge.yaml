# A penalty for each feature space and voxel.
_target_: brainenc.heads.BandedRidge
bands: null  # widths, as in [300,20] or {words:300,motion:20}; null: the feature model's parts, layers or frequencies
n_mixtures: 20  # ratios between the penalties to try
mixtures: null  # or your own, as in [[1,1],[1,0.1]]
alphas: null
n_alphas: 32
cv: auto  # gcv, loo or kfold; auto keeps repeats and groups whole
n_folds: 5
exhaustive: false  # whether loo and kfold try every penalty for every voxel
scaling: capped  # or zscore, none
partition: true  # also fit subsets of the spaces, to split the held-out variance
