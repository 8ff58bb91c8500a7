# Ridge with a prior that is learned from the voxels: which layers and channels, and where in the image.
_target_: brainenc.heads.PriorRidge
max_priors: 8  # groups of voxels that look at different places
max_steps: 30
curved: true  # let each voxel's predictions bend
seed: ${seed}
