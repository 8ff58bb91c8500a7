"""BOLD runs with their events and nuisance terms, checked, as every estimator takes them. Times are seconds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.bold.checks import check_peak, checked_events, times_of_volumes
from brainenc.bold.design import Basis, censored, nuisance_basis, orthonormal
from brainenc.bold.events import Events
from brainenc.bold.series import Series
from brainenc.core.arrays import as_responses, float64_array, some_voxels, to_device
from brainenc.core.errors import InputError, first_few, number_between, one_of, warn, whole_number
from brainenc.data.faulty_volumes import bright_volumes, faulty_volumes, listed_volumes
from brainenc.data.io.image_folder import natural_key
from brainenc.data.time_series import checked_tr, has_baseline

CURVE_STEP = 0.25


@dataclass(frozen=True)
class Runs:
    """Each list has an entry for each run.

    Attributes:
        times: (n_volumes,) the moments that the volumes stand for.
        drifts: (n_volumes, p) an orthonormal basis of the polynomial drift.
        nuisances: the same, with the confounds and the volumes that hold no measurement.
    """

    series: Series
    events: list[Events]
    tr: float
    times: list[np.ndarray]
    drifts: list[np.ndarray]
    nuisances: list[np.ndarray]

    @classmethod
    def checked(
        cls,
        runs: Sequence[object],
        events: Sequence[Events],
        tr: float,
        *,
        confounds: Sequence[object] | None,
        drift_degree: int,
        scaling: str,
        reference_time: float,
        device: torch.device | str | None,
        volume_times: Sequence[object] | None,
    ) -> Self:
        """Check the arguments of `estimate_amplitudes`, and build the runs from them."""
        tr = checked_tr(tr)
        tensors, is_faulty = _without_faulty_values(runs)
        series = _series(tensors, scaling, device)
        starts = times_of_volumes([len(run) for run in series.runs], tr, volume_times)
        events = checked_events(events, starts, tr)
        into_volume = number_between("reference_time", reference_time, 0, tr)
        drifts, nuisances = _nuisances(series.runs, starts, drift_degree, confounds, is_faulty)
        return cls(series, events, tr, [into_volume + volumes for volumes in starts], drifts, nuisances)

    @property
    def names(self) -> list[str]:
        """Of all events, once each, in natural order."""
        return sorted({name for of_run in self.events for name in of_run.stimuli}, key=natural_key)

    @property
    def presentations(self) -> np.ndarray:
        """(n_names, n_runs) how often each run has each of the `names`."""
        numbers = {name: number for number, name in enumerate(self.names)}
        return np.stack(
            [np.bincount([numbers[name] for name in run.stimuli], None, len(numbers)) for run in self.events], 1
        )

    @property
    def unit(self) -> str:
        return "percent signal change" if self.series.in_percent else "the unit of the runs"

    def with_regressors(self, regressors: Sequence[np.ndarray]) -> Self:
        """Add further nuisance terms, (n_volumes, k) for each run."""
        joined = [np.hstack(pair) for pair in zip(self.nuisances, regressors, strict=True)]
        return replace(self, nuisances=[orthonormal(columns) for columns in joined])

    def typical_responses(self, basis: Basis) -> tuple[np.ndarray, np.ndarray]:
        """Give times (n_times,) after a stimulus of the median duration begins, and responses (n_times, n_basis)."""
        duration = np.median(np.concatenate([of_run.durations[of_run.is_stimulus] for of_run in self.events]))
        times = np.arange(0, basis.length + duration, CURVE_STEP)
        return times, basis.responses(times, np.full(len(times), duration))

    def warn_of_broken(self, is_broken: np.ndarray) -> None:
        if is_broken.any():
            cause = "NaN or inf" + ", or a mean of 0 or less," * self.series.in_percent
            warn(
                f"{is_broken.sum()} of {len(is_broken)} voxels hold {cause} in a run, or are constant in some runs "
                f"only ({first_few(np.flatnonzero(is_broken))}, counting from 0); their results are NaN"
            )


def fixed_hrf(hrf: str | np.ndarray, tr: float) -> Basis:
    """Build the HRF: the canonical one for any name, or else one from the given samples."""
    if isinstance(hrf, str):
        return Basis.canonical()
    given = Basis.sampled(hrf, tr)
    check_peak(given, tr)
    return given


def time_to_peak(hrf: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Find the time of each voxel's peak (n_voxels,) in responses (n_times, n_voxels)."""
    return np.where(np.isnan(hrf[0]), np.nan, times[np.nan_to_num(hrf).argmax(0)])


def _without_faulty_values(runs: Sequence[object]) -> tuple[list[Tensor], list[np.ndarray]]:
    """Mark each run's faulty volumes, and fill them with a sound one so that their values can reach no sum."""
    if not isinstance(runs, Sequence) or not runs:
        raise InputError("runs must be a list with an array (n_volumes, n_voxels) for each run")
    tensors = [as_responses(run, f"run {number + 1}") for number, run in enumerate(runs)]
    if len({run.shape[1] for run in tensors}) > 1:
        raise InputError(
            f"all runs need the same voxels, as columns; got {first_few(tuple(run.shape) for run in tensors)}"
        )
    is_faulty = [faulty_volumes(some_voxels(run)) for run in tensors]
    for number, marks in enumerate(is_faulty):
        marks[: bright_volumes(some_voxels(tensors[number]))] = False  # dummy scans have a warning of their own
        if marks.any():
            rows = np.where(marks, np.flatnonzero(~marks)[-1], np.arange(len(marks)))
            tensors[number] = tensors[number][torch.from_numpy(rows)]
    return tensors, is_faulty


def _series(tensors: list[Tensor], scaling: str, device: torch.device | str | None) -> Series:
    raw = [has_baseline(run) for run in tensors]
    if one_of("scaling", scaling, ("auto", "percent", "none")) == "auto" and any(raw) and not all(raw):
        raise InputError(f"run {raw.index(True) + 1} has a baseline and run {raw.index(False) + 1} none; set scaling")
    if scaling == "percent" and not all(raw):
        warn(f"run {raw.index(False) + 1} seems to have lost its baseline, and percent of its mean then means nothing")
    prototype = to_device(tensors[0].new_empty(0), torch.device(device or tensors[0].device))
    return Series(tensors, scaling == "percent" or (scaling == "auto" and all(raw)), prototype)


def _nuisances(
    runs: Sequence[Tensor],
    times: Sequence[np.ndarray],
    degree: int,
    confounds: Sequence[object] | None,
    is_faulty: Sequence[np.ndarray],
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Make each run's basis for its drift, and for that with its confounds, dummy scans and faulty volumes."""
    if confounds is not None and len(confounds) != len(runs):
        raise InputError(f"give confounds for each of the {len(runs)} runs; got {len(confounds)}")
    whole_number("drift_degree", degree, minimum=0)
    bases = []
    most_dummies = 0
    unexpected = []
    for number, (run, volumes) in enumerate(zip(runs, times, strict=True)):
        columns = np.zeros((len(run), 0)) if confounds is None else checked_confounds(confounds[number], run, number)
        basis = nuisance_basis(volumes, degree, columns)
        n_bright = bright_volumes(some_voxels(run))
        is_dummy = (np.arange(len(run)) < n_bright) & ~censored(basis)
        unexpected.append(is_faulty[number] & ~censored(basis))
        if is_dummy.any():
            most_dummies = max(most_dummies, n_bright)
        if (is_left_out := is_dummy | unexpected[-1]).any():
            basis = nuisance_basis(volumes, degree, np.hstack([columns, np.eye(len(run))[:, is_left_out]]))
        if basis.shape[1] >= len(run):
            raise InputError(f"drift and confounds explain all {len(run)} volumes of run {number + 1}; use fewer")
        bases.append(basis)
    if faults := listed_volumes(unexpected):
        warn(f"{faults}, and are left out of the fit")
    if most_dummies:
        warn(
            f"the first {most_dummies} volumes of a run are too bright, like dummy scans, and are left out of the fit; "
            "onsets still count from the first of them, so if yours count from after them, remove those volumes"
        )
    return [nuisance_basis(volumes, degree, None) for volumes in times], bases


def checked_confounds(confounds: Any, run: Tensor, number: int) -> np.ndarray:
    has_none = np.ndim(confounds) == 2 and np.shape(confounds)[1] == 0
    values = float64_array(confounds if has_none else as_responses(confounds, "confounds"))
    if len(values) != len(run) or not np.isfinite(values).all():
        raise InputError(
            f"run {number + 1} has {len(run)} volumes, and needs as many rows of finite confounds; got {len(values)}"
        )
    return values
