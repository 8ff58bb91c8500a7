# Category probabilities of a scene's object labels, by LDA.
_target_: brainenc.features.SceneCategories
n_categories: 20
vocabulary_size: null  # the most frequent labels; null: all
synonyms: null  # a table of two columns: a label, and what it counts as
database: null  # a file of labels to learn from; null: the training stimuli
n_restarts: 10
scrambled: false  # true: null categories, from objects shuffled among the scenes
max_steps: 1000
tolerance: 0.002  # nats an object, in ten steps
seed: ${seed}
