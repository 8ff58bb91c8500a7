# The amplitudes that brainenc betas wrote, with their images.
_target_: brainenc.data.load_betas
folder: ???
stimuli: ???  # the folder from which the events' stim_file counts
test: null  # a pattern for the test stimuli's names, such as val/*; null: cross-validate
image_size: null
field_of_view: null
