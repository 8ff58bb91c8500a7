# The count of each scene category's most probable object.
_target_: brainenc.features.DiagnosticObjects
n_categories: 20
vocabulary_size: null  # the most frequent labels; null: all
synonyms: null  # a table of two columns: a label, and what it counts as
database: null  # a file of labels to learn from; null: the training stimuli
n_restarts: 10
seed: ${seed}
