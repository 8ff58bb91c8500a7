# The feature model of an earlier run, as it was fitted or fine-tuned there.
_target_: brainenc.model.load_features
path: ???  # a run folder or a model file
