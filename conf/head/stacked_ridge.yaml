# A ridge for each layer or feature space, and each voxel's own blend of them (Lin et al. 2024).
_target_: brainenc.heads.StackedRidge
bands: null  # widths, as in [300,20] or {words:300,motion:20}; null: the feature model's parts, layers or frequencies
n_folds: 5  # used if there are groups
scaling: capped  # or zscore, none
