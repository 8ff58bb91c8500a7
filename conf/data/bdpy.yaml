# A BdPy file with its images.
_target_: brainenc.data.load_bdpy
responses: ???  # .h5 or .mat
stimuli: ???  # a folder of images, or an array whose rows the labels number
test_responses: null  # a second file, if the test trials are kept apart
test_stimuli: null  # null: as stimuli
voxel_key: VoxelData
stimulus_key: null  # null: stimulus_name, stimulus_id, image_index or Label
stimulus_table: null  # with the columns label and file, if the file has no vmap
roi_keys: null  # null: all that start with ROI_
run_key: null  # null: Run, if it is there
split_key: null  # null: DataType, if it is there
test_code: 2  # of split_key; 1 trains
image_size: null
field_of_view: null
zscore_runs: false  # z-score each voxel in each run
detrend: null  # the degree of a polynomial to subtract from each run; 0: its mean
