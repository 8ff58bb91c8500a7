_target_: brainenc.features.GaborPyramid
image_size: null  # null: that of the training images
frequencies: null  # cycles per image; null: 1, 2, ..., 32 as far as the size allows
n_orientations: 8
bandwidth: 1.0  # octaves
output: log_sqrt  # energy, sqrt, log_sqrt, linear or log_abs
exponent: 1.0
luminance: true
field_of_view: ${oc.select:data.field_of_view,null}  # degrees
