# The stimuli are feature vectors already.
_target_: brainenc.features.Precomputed
