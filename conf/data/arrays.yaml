# Your own files. Each is file or file:variable (npy, npz, HDF5, MAT); stimuli may be a folder of images, or labels.
_target_: brainenc.data.load_arrays
stimuli: ???
responses: ???
test_stimuli: null
test_responses: null
scenes: null  # for a file of labels: each trial's scene, one a line; null: the file's own order
test_scenes: null
rois: null
roi_names: null  # such as [other,V1,V2] for codes 0, 1, 2
groups: null
standard_errors: null  # of the scored responses, for a Monte Carlo noise ceiling
tr: null  # seconds; makes the rows a time series of apertures, and groups its runs
field_of_view: null  # degrees across the longer side
image_size: null  # resize to one side or [height,width]
stimulus_axis: 0  # -1 for height x width x n
transpose_responses: false
detect_repeats: true
simulated: false
name: arrays
