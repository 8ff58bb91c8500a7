_target_: brainenc.features.Pixels
