"""One amplitude for each stimulus and voxel, by the method that suits the design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from brainenc.bold.artefacts import without_artefacts
from brainenc.bold.averaged_trials import averaged_trials
from brainenc.bold.denoising import denoised
from brainenc.bold.design import FOURIER_PERIOD, N_HARMONICS, Basis
from brainenc.bold.events import Events
from brainenc.bold.found import Amplitudes, Wanted
from brainenc.bold.least_squares import least_squares, least_squares_with_library
from brainenc.bold.runs import Runs, fixed_hrf
from brainenc.bold.trial_design import with_other_conditions
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, flag, one_of, whole_number, without_warnings

METHODS = ("auto", "trials", "least_squares", "vu2011")
HRFS = ("auto", "fitted", "canonical")
RAPID = 3.0  # seconds between stimuli
MANY_SHOWINGS = 6


@without_tf32_or_gradients
def estimate_amplitudes(
    runs: Sequence[Any],
    events: Sequence[Events],
    tr: float,
    *,
    hrf: Any = "fitted",
    confounds: Sequence[Any] | None = None,
    drift_degree: int = 3,
    noise: str = "ar1",
    scaling: str = "auto",
    n_harmonics: int | None = None,
    reference_time: float = 0.0,
    n_folds: int | None = 5,
    standard_errors: bool = True,
    device: torch.device | str | None = None,
    volume_times: Sequence[Any] | None = None,
    denoise: bool | None = False,
    method: str = "auto",
    optional_confounds: Sequence[Any] | None = None,
) -> Amplitudes:
    """Fit BOLD `runs`, each (n_volumes, n_voxels), as amplitudes times one HRF a voxel, plus drift and noise.

    Args:
        runs: each (n_volumes, n_voxels).
        events: one for each run.
        tr: seconds between volumes.
        hrf: "fitted", from a Fourier basis over 16 s, which needs many repeats; "auto", each voxel's best from a
            library, which is more accurate and faster, and what `brainenc betas` uses; "canonical"; or a fixed impulse
            response, one sample a volume.
        confounds: for each run, further regressors (n_volumes, n_confounds).
        drift_degree: of each run's polynomial.
        noise: "ar1" or "white".
        scaling: "percent" of each run's mean; "none"; or "auto", which is percent for a scanner's raw values.
        n_harmonics: of the Fourier basis; by default 3, or fewer if the volumes are too far apart for them.
        reference_time: seconds from the start of a volume to the moment that its values stand for.
        n_folds: the most sets of runs to leave out in turn, for `left_out_score`; None skips it.
        standard_errors: whether to find them.
        device: for the work; by default that of the runs.
        volume_times: for each run, the seconds (n_volumes,) at which its volumes start; by default they are `tr` apart.
        denoise: whether to add noise regressors from unresponsive voxels, as GLMdenoise does. None adds them with the
            library's HRFs where the data allow, as `brainenc betas` does.
        method: "trials" averages penalised single trials; "least_squares" has a regressor for each stimulus; "vu2011"
            is that with a Fourier HRF. "auto" follows `hrf`, and with its "auto" lets the design choose.
        optional_confounds: like `confounds`, but each voxel loses only as much of them as it shows signs of.

    Returns:
        The amplitudes, with each voxel's HRF and noise.

    Example:
        >>> from brainenc.bold import Events, estimate_amplitudes
        >>> events = Events(onsets=[4, 30, 56, 82], stimuli=["cat", "dog", "cat", "dog"], durations=1)
        >>> runs = [100 + rng.standard_normal((55, 3)) for _ in range(2)]  # simulated
        >>> estimate_amplitudes(runs, [events, events], tr=2).amplitudes.shape
        (2, 3)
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
    chosen = _method(given, method, hrf, n_harmonics)
    n_sets = 0 if n_folds is None else min(whole_number("n_folds", n_folds, minimum=2), len(runs))
    folds = [list(range(first, len(runs), n_sets)) for first in range(n_sets if n_sets > 1 else 0)]
    is_white = one_of("noise", noise, ("ar1", "white")) == "white"
    wanted = Wanted(is_white, folds, flag("standard_errors", standard_errors))
    is_fixed = not isinstance(hrf, str) or hrf == "canonical"
    fixed = fixed_hrf(hrf, given.tr) if is_fixed else None
    if denoise is None and (is_fixed or chosen == "vu2011"):
        denoise = False
    given, denoising = denoised(without_artefacts(given, optional_confounds), denoise)

    if chosen == "trials":
        found = averaged_trials(given, fixed, wanted)
    elif fixed is not None:
        found = least_squares(given, fixed, wanted)
    elif chosen == "vu2011":
        found = least_squares(_stimuli_alone(given), _fourier_basis(n_harmonics, given.tr), wanted)
    else:
        found = least_squares_with_library(_stimuli_alone(given), wanted)
    if len(found.stimuli) < len(given.names):
        found = _with_other_conditions(found, given, wanted)
    return replace(found, denoising=denoising, method=chosen, events=given.events)


def _method(given: Runs, method: str, hrf: object, n_harmonics: int | None) -> str:
    """Choose the method. Penalised single trials are best, unless many repeats can untangle a rapid design."""
    shape = one_of("hrf", hrf, HRFS) if isinstance(hrf, str) else "given"
    if n_harmonics is not None and shape not in ("auto", "fitted"):
        raise InputError("n_harmonics is for hrf=fitted; leave it out")
    if one_of("method", method, METHODS) != "auto":
        if n_harmonics is not None and method != "vu2011":
            raise InputError(f"n_harmonics is for method=vu2011; leave it out with method={method}")
        return method
    if shape == "fitted" or n_harmonics is not None:
        return "vu2011"
    trials = [of_run.where(of_run.is_stimulus) for of_run in given.events if of_run.is_stimulus.any()]
    if shape != "auto" or len(trials) < len(given.events):
        return "least_squares"
    names = [name for of_run in trials for name in of_run.stimuli]
    gaps = np.concatenate([np.diff(np.sort(of_run.onsets), append=np.inf) for of_run in trials])
    is_rapid = np.median(gaps) < max(RAPID, given.tr)
    has_overlays = np.mean(gaps < 0.01) > 0.1  # trials at one moment can be told apart only through their repeats
    return "least_squares" if has_overlays or (is_rapid and len(names) >= MANY_SHOWINGS * len(set(names))) else "trials"


def _fourier_basis(n_harmonics: int | None, tr: float) -> Basis:
    resolved = max(1, min(N_HARMONICS, int((FOURIER_PERIOD / tr - 1) // 2)))
    return Basis.fourier(resolved if n_harmonics is None else whole_number("n_harmonics", n_harmonics))


def _stimuli_alone(given: Runs) -> Runs:
    """Make the conditions without an image nuisance terms, so that they have no say in the stimuli's HRF."""
    if not all(of_run.is_stimulus.any() for of_run in given.events):
        return given
    events = [of_run.where(of_run.is_stimulus) for of_run in given.events]
    return replace(given, events=events, nuisances=with_other_conditions(given, Basis.library()))


def _with_other_conditions(found: Amplitudes, given: Runs, wanted: Wanted) -> Amplitudes:
    """Add rows for the conditions without an image, from a fit under the canonical HRF in which all stimuli are one."""
    merged = [replace(run, stimuli=np.where(run.is_stimulus, found.stimuli[0], run.stimuli)) for run in given.events]
    with without_warnings():
        others = least_squares(replace(given, events=merged), Basis.canonical(), replace(wanted, folds=[]))
    row_of = {name: len(found.stimuli) + row for row, name in enumerate(others.stimuli)}
    row_of |= {name: row for row, name in enumerate(found.stimuli)}
    rows = [row_of[name] for name in given.names]
    names = [name for name in ("amplitudes", "standard_errors", "presentations") if getattr(found, name) is not None]
    joined: dict[str, Any] = {
        name: np.concatenate([getattr(found, name), getattr(others, name)])[rows] for name in names
    }
    return replace(found, stimuli=given.names, **joined)
