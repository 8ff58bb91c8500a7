# Crops of real photographs, and simulated voxels.
_target_: brainenc.data.load_demo
n_train: 1750
n_test: 120
n_voxels: 1500
test_repeats: 8
image_size: 128
field_of_view: 20  # degrees
photos: null  # a folder; null: scikit-image's photographs
seed: ${seed}
