# Latent semantic analysis of a scene's object labels.
_target_: brainenc.features.LatentSemantics
variance: 0.9  # the share to keep
vocabulary_size: null  # the most frequent labels; null: all
synonyms: null  # a table of two columns: a label, and what it counts as
database: null  # a file of labels to learn from; null: the training stimuli
