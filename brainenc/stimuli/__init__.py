"""Generators of stimuli. Images are NumPy arrays, lengths are degrees of visual angle, and contrast 0 is grey."""

from brainenc.stimuli.patterns import band_pass, grating, phase_scramble, pink_noise
from brainenc.stimuli.soc import soc_apertures, soc_stimuli, soc_stimulus_names

__all__ = ["band_pass", "grating", "phase_scramble", "pink_noise", "soc_apertures", "soc_stimuli", "soc_stimulus_names"]
