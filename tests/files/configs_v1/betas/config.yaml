# The responses of this run are simulated.
device: auto
memory: 256MiB
overwrite: false
bold:
- run1.npy
- run2.npy
events:
- run1.tsv
- run2.tsv
confounds: null
confound_columns: null
column: null
tr: 2
reference_time: null
mask: null
rois: null
roi_names: null
voxel_order: null
transpose: false
hrf: fitted
simulated: true
out: betas
glm:
  drift_degree: 3
  noise: ar1
  scaling: auto
  n_harmonics: null
  n_folds: 5
  standard_errors: true
