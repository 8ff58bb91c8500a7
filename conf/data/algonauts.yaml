# The Algonauts Project 2023 challenge.
_target_: brainenc.data.load_algonauts
folder: null  # with subj01 to subj08; null: algonauts under BRAINENC_DATA
subject: 1
roi_classes: [streams]  # also prf-visualrois, floc-bodies, floc-faces, floc-places, floc-words
areas: null  # such as [early]; null: all vertices, as a submission needs
n_validation: null  # score so many training images; null: the test set if its responses are there, else folds
image_size: 128  # null: 425
field_of_view: 8.4
seed: ${seed}
