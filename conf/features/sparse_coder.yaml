_target_: brainenc.features.SparseCoder
images: null  # a folder of unlabelled images to learn from; null: the training stimuli
shorter_side: null  # px to scale that folder's images to
patch_size: null  # null: 32, or less for images under 128 px
grid_size: null  # null: 25, or less for small patches and patches of low rank
pooling: topographic  # or isa, none
pool_size: null
output: log_energy  # or linear, log_abs
stride: null  # null: patches just touch
remove_mean: false
normalise_contrast: false
n_patches: 50000
optimizer: adam  # or paper
max_steps: null  # null: 1500 for adam, 300 for paper
batch_size: 2048
learning_rate: 0.8
seed: ${seed}
checkpoints: ${out}/checkpoints  # the same command with the same out resumes; null: none
