"""From BOLD time series and their events to one amplitude for each stimulus, or for each trial."""

from brainenc.bold.amplitudes import estimate_amplitudes
from brainenc.bold.betas import Betas, estimate_betas
from brainenc.bold.denoising import Denoising
from brainenc.bold.events import Events, read_events
from brainenc.bold.files import RunFiles
from brainenc.bold.found import Amplitudes
from brainenc.bold.study import StudyInspection, inspect_study
from brainenc.bold.trials import TrialAmplitudes, estimate_trials

__all__ = [
    "Amplitudes",
    "Betas",
    "Denoising",
    "Events",
    "RunFiles",
    "StudyInspection",
    "TrialAmplitudes",
    "estimate_amplitudes",
    "estimate_betas",
    "estimate_trials",
    "inspect_study",
    "read_events",
]
