"""One amplitude for each stimulus and voxel, by the appendix of Vu et al. (2011)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.bold.checks import check_peak, checked_events, times_of_volumes
from brainenc.bold.design import FOURIER_PERIOD, N_HARMONICS, Basis, censored, nuisance_basis, run_design
from brainenc.bold.estimability import examine, warn_of_task_confounds, whole_squares
from brainenc.bold.events import Events
from brainenc.bold.glm import Glm, Series
from brainenc.core.arrays import as_responses, float64_array, some_voxels, to_device, to_numpy, varying_columns
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, first_few, flag, number_between, one_of, warn, whole_number
from brainenc.data.io.image_folder import natural_key
from brainenc.data.time_series import bright_volumes, checked_tr
from brainenc.solvers.glm.separable import FixedHrf

CURVE_STEP = 0.25  # seconds
RAW_BASELINE = 5  # a scanner's own values lie many standard deviations above zero


@dataclass(frozen=True)
class Amplitudes:
    """What `estimate_amplitudes` found. A voxel that holds NaN or inf has NaN throughout.

    So has a stimulus whose amplitude the design cannot determine.

    Attributes:
        stimuli: the names, in natural order.
        amplitudes: (n_stimuli, n_voxels) the peak of the response to an event of the median duration, in `unit`.
        standard_errors: in the same shape; NaN for a stimulus of a single run. None if not asked for.
        unit: percent signal change, or that of the runs.
        hrf: (n_times, n_voxels) that response at `hrf_times`, in seconds from the onset, with a peak of 1.
        hrf_times: (n_times,) seconds.
        rho: (n_voxels,) the noise's AR(1) coefficient.
        left_out_score: (n_voxels,) the coefficient of determination of left-out runs, without their drift and
            confounds. None for a single run, or if not asked for.
        converged: (n_voxels,) whether the alternation between amplitudes and HRF came to rest.
        presentations: (n_stimuli, n_runs) how often each run shows each stimulus.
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

    @property
    def time_to_peak(self) -> np.ndarray:
        """(n_voxels,) seconds from the onset."""
        return np.where(np.isnan(self.hrf[0]), np.nan, self.hrf_times[np.nan_to_num(self.hrf).argmax(0)])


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
) -> Amplitudes:
    """Fit BOLD `runs`, each (n_volumes, n_voxels), as amplitudes times one HRF a voxel, plus drift and noise.

    Args:
        runs: each (n_volumes, n_voxels).
        events: one for each run.
        tr: seconds between volumes.
        hrf: "fitted", from a Fourier basis over 16 s; "canonical"; or a fixed impulse response, one sample a volume.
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

    Returns:
        The amplitudes, with each voxel's HRF and noise.

    Example:
        >>> from brainenc.bold import Events, estimate_amplitudes
        >>> events = Events(onsets=[4, 30, 56, 82], stimuli=["cat", "dog", "cat", "dog"], durations=1)
        >>> runs = [100 + rng.standard_normal((55, 3)) for _ in range(2)]  # simulated
        >>> estimate_amplitudes(runs, [events, events], tr=2).amplitudes.shape
        (2, 3)
    """
    tr = checked_tr(tr)
    series = _series(runs, scaling, device)
    starts = times_of_volumes([len(run) for run in series.runs], tr, volume_times)
    events = checked_events(events, starts, tr)
    start_of_volume = number_between("reference_time", reference_time, 0, tr)
    is_white = one_of("noise", noise, ("ar1", "white")) == "white"
    n_sets = 0 if n_folds is None else min(whole_number("n_folds", n_folds, minimum=2), len(runs))
    names = sorted({name for of_run in events for name in of_run.stimuli}, key=natural_key)
    numbers = {name: number for number, name in enumerate(names)}
    basis = _basis(hrf, n_harmonics, tr)
    start = np.ones(1) if len(basis.functions) == 1 else basis.nearest_to(Basis.canonical())
    drifts, nuisances = _nuisances(series.runs, starts, drift_degree, confounds)
    designs = [
        run_design(of_run, numbers, start_of_volume + volumes, basis, nuisance)
        for of_run, volumes, nuisance in zip(events, starts, nuisances, strict=True)
    ]
    n_volumes = sum(map(len, starts))
    if n_volumes < len(names) + sum(nuisance.shape[1] for nuisance in nuisances) + len(start):
        raise InputError(f"{n_volumes} volumes are too few for {len(names)} stimuli, drift and confounds")
    estimable = examine(designs, start, whole_squares(events, numbers, basis, start, tr), names)
    if confounds is not None:
        warn_of_task_confounds(designs, drifts, start)
    glm = Glm(estimable.designs, len(names), torch.from_numpy(start), series)
    presentations = np.stack(
        [np.bincount([numbers[name] for name in of_run.stimuli], None, len(names)) for of_run in events], 1
    )
    is_repeated = ((presentations > 0).sum(1) > 1) & estimable.is_determined

    rho, variance = glm.noise()
    folds = [list(range(first, len(runs), n_sets)) for first in range(n_sets if n_sets > 1 else 0)]
    fitted = glm.fit(
        rho * (not is_white), variance, folds, flag("standard_errors", standard_errors) and is_repeated.any()
    )
    found = {name: to_numpy(values) for name, values in fitted.items()}
    if (broken := found["broken"]).any():
        cause = "NaN or inf" + ", or a mean of 0 or less," * series.in_percent
        warn(f"{broken.sum()} of {len(broken)} voxels hold {cause} in a run; their results are NaN")

    duration = np.median(np.concatenate([of_run.durations for of_run in events]))
    times = np.arange(0, basis.length + duration, CURVE_STEP)
    responses = basis.responses(times, np.full(len(times), duration))
    curves = (responses @ found["hrf"].T).astype(found["hrf"].dtype)
    curves *= (signs := np.where((responses @ start) @ curves < 0, -1, 1).astype(curves.dtype))
    peaks = np.where(broken, np.nan, curves.max(0))
    is_flat = ~found["amplitudes"].any(1)
    errors = np.full((len(names), len(peaks)), np.nan, peaks.dtype) if standard_errors else None
    if errors is not None and "variance" in found:
        correction = to_numpy(FixedHrf(glm.at_start(), len(names)).bootstrap_correction())
        errors[is_repeated] = np.sqrt(found["variance"].T[is_repeated] * correction[is_repeated, None]) * np.abs(peaks)
    return Amplitudes(
        stimuli=names,
        amplitudes=np.where(estimable.is_determined[:, None], found["amplitudes"].T * (signs * peaks), np.nan),
        standard_errors=errors,
        unit="percent signal change" if series.in_percent else "the unit of the runs",
        hrf=curves / np.where(is_flat, np.nan, peaks),
        hrf_times=times,
        rho=np.where(is_flat, np.nan, found["rho"]),
        left_out_score=found.get("left_out_score"),
        converged=found["converged"] & ~broken,
        presentations=presentations,
    )


def _series(runs: Sequence[Any], scaling: str, device: torch.device | str | None) -> Series:
    if not isinstance(runs, Sequence) or not runs:
        raise InputError("runs must be a list with an array (n_volumes, n_voxels) for each run")
    tensors = [as_responses(run, f"run {number + 1}") for number, run in enumerate(runs)]
    if len({run.shape[1] for run in tensors}) > 1:
        raise InputError(
            f"all runs need the same voxels, as columns; got {first_few(tuple(run.shape) for run in tensors)}"
        )
    raw = [_is_raw(run) for run in tensors]
    if one_of("scaling", scaling, ("auto", "percent", "none")) == "auto" and any(raw) and not all(raw):
        raise InputError(f"run {raw.index(True) + 1} has a baseline and run {raw.index(False) + 1} none; set scaling")
    if scaling == "percent" and not all(raw):
        warn(f"run {raw.index(False) + 1} seems to have lost its baseline, and percent of its mean then means nothing")
    prototype = to_device(tensors[0].new_empty(0), torch.device(device or tensors[0].device))
    return Series(tensors, scaling == "percent" or (scaling == "auto" and all(raw)), prototype)


def _is_raw(run: Tensor) -> bool:
    """Whether many voxels have a baseline. Not all need one, since those outside the head are only noise."""
    sample = varying_columns(some_voxels(run))
    if not sample.size:
        return False
    low, middle, high = np.percentile(sample, [16, 50, 84], axis=0)  # a spike would inflate the standard deviation
    return float(np.mean(middle > RAW_BASELINE * (high - low) / 2)) > 0.2


def _basis(hrf: Any, n_harmonics: int | None, tr: float) -> Basis:
    if isinstance(hrf, str) and one_of("hrf", hrf, ("fitted", "canonical")) == "fitted":
        resolved = max(1, min(N_HARMONICS, int((FOURIER_PERIOD / tr - 1) // 2)))
        return Basis.fourier(resolved if n_harmonics is None else whole_number("n_harmonics", n_harmonics))
    if n_harmonics is not None:
        raise InputError("n_harmonics is for hrf=fitted; leave it out")
    if isinstance(hrf, str):
        return Basis.canonical()
    given = Basis.sampled(hrf, tr)
    check_peak(given, tr)
    return given


def _nuisances(
    runs: Sequence[Tensor], times: Sequence[np.ndarray], degree: int, confounds: Sequence[Any] | None
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each run's basis for its drift, and for that with its confounds and any dummy scans."""
    if confounds is not None and len(confounds) != len(runs):
        raise InputError(f"give confounds for each of the {len(runs)} runs; got {len(confounds)}")
    whole_number("drift_degree", degree, minimum=0)
    bases = []
    most_dummies = 0
    for number, (run, volumes) in enumerate(zip(runs, times, strict=True)):
        columns = np.zeros((len(run), 0)) if confounds is None else _checked_confounds(confounds[number], run, number)
        basis = nuisance_basis(volumes, degree, columns)
        n_bright = bright_volumes(some_voxels(run))
        if not censored(basis)[:n_bright].all():
            most_dummies = max(most_dummies, n_bright)
            basis = nuisance_basis(volumes, degree, np.hstack([columns, np.eye(len(run), n_bright)]))
        if basis.shape[1] >= len(run):
            raise InputError(f"drift and confounds explain all {len(run)} volumes of run {number + 1}; use fewer")
        bases.append(basis)
    if most_dummies:
        warn(
            f"the first {most_dummies} volumes of a run are too bright, like dummy scans, and are left out of the fit; "
            "onsets still count from the first of them, so if yours count from after them, remove those volumes"
        )
    return [nuisance_basis(volumes, degree, None) for volumes in times], bases


def _checked_confounds(confounds: Any, run: Tensor, number: int) -> np.ndarray:
    has_none = np.ndim(confounds) == 2 and np.shape(confounds)[1] == 0
    values = float64_array(confounds if has_none else as_responses(confounds, "confounds"))
    if len(values) != len(run) or not np.isfinite(values).all():
        raise InputError(
            f"run {number + 1} has {len(run)} volumes, and needs as many rows of finite confounds; got {len(values)}"
        )
    return values
