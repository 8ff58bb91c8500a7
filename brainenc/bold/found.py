"""The amplitudes of stimuli, as every method returns them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brainenc.bold.denoising import Denoising
from brainenc.bold.events import Events
from brainenc.bold.runs import time_to_peak


@dataclass(frozen=True)
class Amplitudes:
    """What `estimate_amplitudes` found. A voxel that holds NaN or inf has NaN throughout.

    So has a stimulus whose amplitude the design cannot determine.

    Attributes:
        stimuli: the names, in natural order.
        amplitudes: (n_stimuli, n_voxels) the peak of the response to a stimulus of the median duration, in `unit`.
        standard_errors: in the same shape; NaN for a stimulus of a single run. None if not asked for.
        unit: percent signal change, or that of the runs.
        hrf: (n_times, n_voxels) that response at `hrf_times`, in seconds from the onset, with a peak of 1.
        hrf_times: (n_times,) seconds.
        rho: (n_voxels,) the noise's AR(1) coefficient.
        left_out_score: (n_voxels,) the coefficient of determination of left-out runs, without their drift and
            confounds. None for a single run, or if not asked for.
        converged: (n_voxels,) whether the alternation between amplitudes and HRF came to rest.
        presentations: (n_stimuli, n_runs) how often each run shows each stimulus.
        denoising: the noise regressors, if they were asked for.
        method: the one that was used: "trials", "least_squares" or "vu2011".
        events: each run's, as they were fitted.
    """

    stimuli: list[str]
    amplitudes: np.ndarray
    standard_errors: np.ndarray | None
    unit: str
    hrf: np.ndarray
    hrf_times: np.ndarray
    rho: np.ndarray
    left_out_score: np.ndarray | None
    converged: np.ndarray
    presentations: np.ndarray
    denoising: Denoising | None = None
    method: str = "vu2011"
    events: Sequence[Events] = ()

    @property
    def time_to_peak(self) -> np.ndarray:
        """(n_voxels,) seconds from the onset."""
        return time_to_peak(self.hrf, self.hrf_times)


@dataclass(frozen=True)
class Wanted:
    """What a user has asked of any method. `folds` lists the runs that are left out together, if any."""

    is_white: bool
    folds: list[list[int]]
    standard_errors: bool
