_target_: brainenc.features.Gist
image_size: null  # null: that of the training images
resolution: 128  # pixels to resize to; Stansbury et al. used 256
