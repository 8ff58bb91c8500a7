"""From BOLD time series and their events to one amplitude for each stimulus, or for each trial."""

from brainenc.bold.amplitudes import estimate_amplitudes
from brainenc.bold.denoising import Denoising
from brainenc.bold.events import Events, read_events
from brainenc.bold.found import Amplitudes
from brainenc.bold.trials import TrialAmplitudes, estimate_trials

__all__ = [
    "Amplitudes",
    "Denoising",
    "Events",
    "TrialAmplitudes",
    "estimate_amplitudes",
    "estimate_trials",
    "read_events",
]
