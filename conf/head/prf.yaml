# A population receptive field for each voxel, on features=maps.
_target_: brainenc.heads.PopulationReceptiveField
compressive: false
tr: ${oc.select:data.tr,null}  # seconds; null: amplitudes
delay: null  # seconds; null: fitted
hrf: fitted  # one width for all voxels; or canonical, a file with one sample a volume, or a folder of brainenc betas
intercept: null  # null: only for time series
n_starts: 3
max_steps: 60
