_target_: brainenc.features.GaborPyramid
image_size: null  # null: that of the training images
frequencies: null  # cycles per image; null: 1, 2, ..., 32 as far as the size allows
n_orientations: 8
bandwidth: 1.0  # octaves
output: log_sqrt  # energy, sqrt, log_sqrt, linear or log_abs
exponent: 1.0
luminance: true
colour: false  # true: add red-green and blue-yellow planes
pooling: 0.0  # the SD of a Gaussian over space, in spacings of the wavelets
field_of_view: ${oc.select:data.field_of_view,null}  # degrees
