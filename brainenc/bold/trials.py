"""One amplitude for each trial and voxel, after GLMsingle (Prince et al. 2022)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from brainenc.bold.artefacts import without_artefacts
from brainenc.bold.checks import warn_of_one_order
from brainenc.bold.denoising import Denoising, denoised
from brainenc.bold.design import CANONICAL, Basis
from brainenc.bold.events import Events
from brainenc.bold.runs import Runs, fixed_hrf, time_to_peak
from brainenc.bold.trial_design import TrialDesign
from brainenc.bold.trial_glm import RHOS, TrialGlm
from brainenc.core.arrays import to_numpy
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import flag, one_of


@dataclass(frozen=True)
class TrialAmplitudes:
    """What `estimate_trials` found, in the order of the runs and onsets.

    A voxel that holds NaN or inf has NaN throughout, and so has a trial that the design cannot determine.

    Attributes:
        stimuli: each trial's name.
        runs: (n_trials,) each trial's run, from 0.
        onsets: (n_trials,) seconds from the start of that run.
        amplitudes: (n_trials, n_voxels) the peak of the response to a stimulus of the median duration, in `unit`.
        unit: percent signal change, or that of the runs.
        hrf: (n_times, n_voxels) that response at `hrf_times`, with a peak of 1.
        hrf_times: (n_times,) seconds from the onset.
        rho: (n_voxels,) the noise's AR(1) coefficient.
        penalty: (n_voxels,) the median of the runs' ridge penalties, as a multiple of the design's mean eigenvalue.
        reliability: (n_voxels,) the correlation between trials of one stimulus in different runs; NaN without any.
        denoising: the noise regressors, if they were asked for.
    """

    stimuli: list[str]
    runs: np.ndarray
    onsets: np.ndarray
    amplitudes: np.ndarray
    unit: str
    hrf: np.ndarray
    hrf_times: np.ndarray
    rho: np.ndarray
    penalty: np.ndarray
    reliability: np.ndarray
    denoising: Denoising | None

    @property
    def time_to_peak(self) -> np.ndarray:
        """(n_voxels,) seconds from the onset."""
        return time_to_peak(self.hrf, self.hrf_times)


@dataclass(frozen=True)
class TrialFit:
    """Trials with their design. For each voxel (n_voxels,): its HRF's place there, and its mean's variance."""

    trials: TrialAmplitudes
    design: TrialDesign
    hrfs: np.ndarray
    variance_of_mean: np.ndarray


@without_tf32_or_gradients
def estimate_trials(
    runs: Sequence[Any],
    events: Sequence[Events],
    tr: float,
    *,
    hrf: Any = "fitted",
    denoise: bool | None = True,
    ridge: bool = True,
    confounds: Sequence[Any] | None = None,
    drift_degree: int = 3,
    noise: str = "ar1",
    scaling: str = "auto",
    reference_time: float = 0.0,
    device: torch.device | str | None = None,
    volume_times: Sequence[Any] | None = None,
    optional_confounds: Sequence[Any] | None = None,
) -> TrialAmplitudes:
    """Fit BOLD `runs` with an amplitude for every trial, and an HRF and a ridge penalty for each voxel.

    Args:
        runs: each (n_volumes, n_voxels).
        events: one for each run. Conditions without an image are fitted as confounds.
        tr: seconds between volumes.
        hrf: "fitted", the best of a library; "canonical"; or a fixed impulse response, one sample a volume.
        denoise: whether to add noise regressors from unresponsive voxels, as GLMdenoise does. None adds them where
            the data allow, without a warning where they do not.
        ridge: whether to penalise the trials' deviations from their mean.
        confounds: for each run, further regressors (n_volumes, n_confounds).
        drift_degree: of each run's polynomial.
        noise: "ar1" or "white".
        scaling: "percent" of each run's mean; "none"; or "auto", which is percent for a scanner's raw values.
        reference_time: seconds from the start of a volume to the moment that its values stand for.
        device: for the work; by default that of the runs.
        volume_times: for each run, the seconds (n_volumes,) at which its volumes start; by default they are `tr` apart.
        optional_confounds: like `confounds`, but each voxel loses only as much of them as it shows signs of.

    Returns:
        The trials' amplitudes, with each voxel's HRF, noise and reliability.

    Example:
        >>> from brainenc.bold import Events, estimate_trials
        >>> events = Events(onsets=[4, 30, 56, 82], stimuli=["cat", "dog", "cat", "dog"], durations=1)
        >>> runs = [100 + rng.standard_normal((55, 3)) for _ in range(2)]  # simulated
        >>> estimate_trials(runs, [events, events], tr=2, denoise=False).amplitudes.shape
        (8, 3)
    """
    given = Runs.checked(
        runs,
        events,
        tr,
        confounds=confounds,
        drift_degree=drift_degree,
        scaling=scaling,
        reference_time=reference_time,
        device=device,
        volume_times=volume_times,
    )
    is_white = one_of("noise", noise, ("ar1", "white")) == "white"
    is_penalised = flag("ridge", ridge)
    is_fitted = isinstance(hrf, str) and one_of("hrf", hrf, ("auto", "fitted", "canonical")) != "canonical"
    fixed = None if is_fitted else fixed_hrf(hrf, given.tr)
    given, denoising = denoised(without_artefacts(given, optional_confounds), denoise)
    return replace(fit_trials(given, fixed, is_white, is_penalised).trials, denoising=denoising)


def fit_trials(
    given: Runs, fixed: Basis | None, is_white: bool, is_penalised: bool, pools_hrfs: bool = False
) -> TrialFit:
    """Fit under a `fixed` HRF or the library."""
    library = fixed or Basis.library()
    usual = 0 if fixed else CANONICAL
    design = TrialDesign.of(given, library, usual, is_penalised)
    warn_of_one_order(given.events)

    glm = TrialGlm(design, given.series)
    levels = glm.everywhere if is_white else glm.noise_levels(usual)
    hrfs = glm.everywhere if fixed else glm.hrfs(levels, pools_hrfs)
    found = {name: to_numpy(values) for name, values in glm.fit(hrfs, levels, is_penalised).items()}
    given.warn_of_broken(found["broken"])

    amplitudes = found["amplitudes"]
    amplitudes[~design.is_determined] = np.nan
    amplitudes[:, found["broken"]] = np.nan
    times, responses = given.typical_responses(library)
    curves = (responses / responses.max(0)).astype(amplitudes.dtype)
    trials = TrialAmplitudes(
        stimuli=design.stimuli,
        runs=design.runs,
        onsets=design.onsets,
        amplitudes=amplitudes,
        unit=given.unit,
        hrf=np.where(found["flat"], np.nan, curves[:, to_numpy(hrfs)]),
        hrf_times=times,
        rho=np.where(found["flat"], np.nan, np.array(RHOS)[to_numpy(levels)]),
        penalty=np.where(found["flat"], np.nan, found["penalty"]),
        reliability=found["reliability"],
        denoising=None,
    )
    return TrialFit(trials, design, to_numpy(hrfs), found["variance_of_mean"])
