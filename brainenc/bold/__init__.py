"""From BOLD time series and their events to one amplitude for each stimulus."""

from brainenc.bold.amplitudes import Amplitudes, estimate_amplitudes
from brainenc.bold.events import Events, read_events

__all__ = ["Amplitudes", "Events", "estimate_amplitudes", "read_events"]
