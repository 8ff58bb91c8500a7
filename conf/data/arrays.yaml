# Your own files; see docs/data.md. Each is file or file:variable.
_target_: brainenc.data.load_arrays
stimuli: ???  # a folder of images, a folder of such folders (one for each response), an array, or labels
responses: ???  # npy, npz, HDF5, MAT, CSV, TSV, NIfTI, MGH, GIFTI, CIFTI, GLMsingle; or a list or pattern of them
test_stimuli: null
test_responses: null
trials: null  # a table with each row's image, and optionally its run and split
scenes: null  # for a file of labels: each trial's scene, one a line; null: the file's own order
test_scenes: null
mask: null  # keeps the voxels above 0
rois: null  # a code or name for each voxel, or an atlas
roi_names: null  # such as [other,V1,V2] for codes 0, 1, 2; or a table with index and name
resample: false  # true: bring a mask or an atlas on another grid to that of the responses
groups: null
test_groups: null  # the test set's runs, for a time series or z-scoring
standard_errors: null  # of the scored responses, for a Monte Carlo noise ceiling
tr: null  # seconds; makes the rows a time series, and groups its runs
delays: null  # volumes, such as [2,3,4], for delayed copies of the features; null: the stimuli are apertures
zscore_runs: null  # z-score each voxel in each run; null: only with delays
detrend: null  # the degree of a polynomial to subtract from each run; 0: its mean
field_of_view: null  # degrees across the longer side
image_size: null  # resize to one side or [height,width]
image_shape: null  # [height,width] of flattened images
image_order: null  # how they were flattened: C (NumPy) or F (MATLAB)
voxel_order: null  # the same for a matrix of a mask's voxels
stimulus_axis: null  # 0, or -1 for height x width x n; null: told from the shapes
transpose_responses: null  # true for voxels x trials; null: told from the shapes
detect_repeats: true
simulated: false
name: arrays
unit: voxel  # what reports call a column of the responses; or neuron, electrode, channel
