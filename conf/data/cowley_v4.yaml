# Macaque V4 neurons under colour photographs (Cowley et al. 2023).
_target_: brainenc.data.load_cowley_v4
recording: 210225  # or 190923, 210224; 210325 has repeats, and so a noise ceiling
image_size: null
