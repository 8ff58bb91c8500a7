defaults:
  - bids
  - common
  - report
  - _self_

per: stimulus  # or trial: an amplitude for every single trial
bold: null  # instead of bids: a file for each run, as a list or a pattern such as 'func/*_bold.nii.gz'
events: null  # a BIDS events file for each run; paired by BIDS names, or else in order
confounds: null  # a table for each run
confound_columns: null  # names or patterns, such as [trans_*,rot_*]; null: all
column: null  # of the events, which names the stimuli; null: stim_file, or else trial_type
tr: null  # seconds; null: from the sidecars or the headers
reference_time: null  # seconds into a volume that it stands for; null: as the files say, or else 0
mask: null  # null: with bids, the voxels inside every run's own
rois: null
roi_names: null
voxel_order: null
anatomy: null  # to draw maps on: an anatomical image, or a mesh for each hemisphere; null: the subject's
resample: false  # true: bring a mask or an atlas on another grid to that of the runs
transpose: false  # true for matrices of voxels x volumes
hrf: auto  # each voxel's best from a library; or fitted, canonical, or a file with one sample a volume
simulated: false
out: runs/betas_${started:}

glm:
  denoise: null  # noise regressors from unresponsive voxels; null: for per=trial and hrf=auto, where the data allow
  ridge: true  # for per=trial
  drift_degree: 3
  noise: ar1  # or white
  scaling: auto  # percent or none; auto: percent for a scanner's raw values
  # The rest are for per=stimulus.
  method: auto  # by the design; or trials, least_squares, vu2011
  n_harmonics: null  # of the fitted HRF; null: 3, or fewer for a long tr
  n_folds: 5  # the most sets of runs to leave out in turn; null: none
  standard_errors: true

hydra:
  help:
    app_name: betas
    header: |
      Estimate an amplitude for each stimulus, or each trial, from BOLD runs. Then: brainenc fit data=betas data.folder=OUT data.stimuli=...
