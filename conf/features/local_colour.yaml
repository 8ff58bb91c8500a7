# How light, dark, red, green, blue and yellow each part of the image is.
_target_: brainenc.features.LocalColour
grid: 14  # cells along the shorter side
