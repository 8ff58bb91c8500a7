# The second-order contrast model of each voxel, on features=contrast_energy or features=maps.
_target_: brainenc.heads.SecondOrderContrast
second_order: squared  # or linear, none
c: null  # null: fitted
n: null
n_starts: 3
max_steps: 60
