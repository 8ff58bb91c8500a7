# Nishimoto et al. 2011, for data=films and for clips.
_target_: brainenc.features.MotionEnergy
fps: null  # frames a second at which the films are sampled; null: their own
spatial_frequencies: null  # cycles per height; null: 0, 2, 4, ..., 32 as far as the size allows
temporal_frequencies: [0, 2, 4]  # Hz
n_directions: 8
