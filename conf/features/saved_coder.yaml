# A sparse coder that was learned before.
_target_: brainenc.features.load_coder
path: ???  # a coder or model file, or a folder that learn or fit wrote
output: null  # null: as it was saved
stride: null
