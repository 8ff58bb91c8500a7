# The Natural Scenes Dataset.
_target_: brainenc.data.load_nsd
folder: null  # with nsddata, nsddata_betas and nsddata_stimuli; null: nsd under BRAINENC_DATA
subject: 1
space: func1pt8mm  # or func1mm, fsaverage
version: betas_fithrf_GLMdenoise_RR
mask: null  # a map in that space; [lh,rh] for fsaverage
rois: null  # an atlas in that space, which selects the voxels if there is no mask
roi_names: null
n_sessions: null  # null: all that are there
test_on_shared: true  # false: cross-validate
image_size: 128  # null: 425
field_of_view: 8.4
