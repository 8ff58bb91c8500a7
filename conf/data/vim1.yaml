# The natural-image data of Kay et al. (2008), from CRCNS.
_target_: brainenc.data.load_vim1
folder: null  # with EstimatedResponses.mat and Stimuli.mat; null: vim1 under BRAINENC_DATA
subject: 1
areas: [V1, V2, V3]  # also V3A, V3B, V4, LatOcc, other; null: all
nan_voxels: drop  # or keep
full_resolution: false  # true: the 500 px images
image_size: null
index_base: null  # 0 or 1, for voxIdx; needed for maps
field_of_view: 20
