"""When the volumes of a file were taken, as its sidecars and its header say. Times are seconds."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from brainenc.core.arrays import some_voxels, varying_columns
from brainenc.core.errors import InputError, first_few, warn
from brainenc.data.io.bids import sidecar
from brainenc.data.io.brain_files import Opened
from brainenc.data.splits import run_codes
from brainenc.data.time_series import bright_volumes, checked_tr

SAME_TIME = 1e-3  # relative
FEWEST_VOLUMES = 40
SMOOTH = 0.4  # the correlation of one row with the next
VERY_SMOOTH = 0.7
BOLD_NAME = re.compile(r"^(?!.*(beta|stat|effect)).*task-.*_bold\.")


@dataclass(frozen=True)
class Timing:
    """`tr` is the mean step if `volume_times` (n_volumes,) are uneven. `start` is where fMRIPrep moved the slices."""

    tr: float | None
    volume_times: np.ndarray | None
    start: float


def stated_timing(file: Opened) -> Timing:
    """The sidecars go before the header."""
    metadata = sidecar(file.path)
    try:
        tr = float(metadata.get("RepetitionTime") or 0) or None
        start = float(metadata.get("StartTime", 0))
        times = np.array(metadata["VolumeTiming"], np.float64) if "VolumeTiming" in metadata else None
    except (ValueError, TypeError) as error:
        raise InputError(f"{file.path} has no valid BIDS sidecar ({error!s:.100}); mend or remove it") from error
    if times is None:
        if tr and file.tr and not math.isclose(tr, file.tr, rel_tol=SAME_TIME):
            warn(
                f"{file.path}: its sidecar's RepetitionTime, {tr:g} s, is used although its header says {file.tr:g} s; "
                "mend the wrong one"
            )
        return Timing(tr or file.tr, None, start)

    if times.ndim != 1 or len(times) < 2 or not np.isfinite(times).all() or (np.diff(times) <= 0).any():
        raise InputError(f"{file.path}: its sidecar's VolumeTiming must list rising times in seconds")
    step = float(np.diff(times).mean())
    is_even = np.allclose(np.diff(times), step, rtol=10 * SAME_TIME)
    if tr and not (is_even and math.isclose(tr, step, rel_tol=SAME_TIME)):
        raise InputError(f"{file.path}: its sidecars' RepetitionTime and VolumeTiming contradict each other; keep one")
    return Timing(round(step, 6), None if is_even and times[0] == 0 else times, start)


def common_tr(files: Sequence[Opened], tr: float | None, key: str) -> float:
    """The given one, or else the one that all the runs state."""
    timings = [stated_timing(file) for file in files]
    evenly_sampled = [timing for timing in timings if timing.volume_times is None]
    if tr is None:
        steps = [timing.tr for timing in evenly_sampled or timings[:1]]
        if not all(step is not None and math.isclose(step, steps[0] or 0, rel_tol=1e-4) for step in steps):
            raise InputError(f"the files do not state one repetition time ({first_few(steps)}); give {key}, in seconds")
        tr = steps[0]
    tr = checked_tr(tr)
    _warn_of_other_tr(tr, evenly_sampled, key)
    return tr


def _warn_of_other_tr(tr: float, timings: Sequence[Timing], key: str) -> None:
    stated = {timing.tr for timing in timings if timing.tr is not None}
    if others := sorted(step for step in stated if not math.isclose(step, tr, rel_tol=SAME_TIME)):
        warn(f"{key} is {tr:g} s, as given, although the files state {first_few(others)} s")


def require_even_steps(files: Sequence[Opened], key: str, tr: float | None = None) -> None:
    """For models whose stimuli come a row for each volume. Warns if the files state another `tr` than the given one."""
    timings = [stated_timing(file) for file in files]
    for file, timing in zip(files, timings, strict=True):
        steps = np.zeros(1) if timing.volume_times is None else np.diff(timing.volume_times)
        if not np.allclose(steps, steps.mean(), rtol=10 * SAME_TIME):
            raise InputError(
                f"{file.path} is unevenly sampled (VolumeTiming), but {key} needs even steps; resample it, or estimate "
                "amplitudes with brainenc betas"
            )
    if tr is not None:
        _warn_of_other_tr(checked_tr(tr), timings, key)


def warn_of_unused_tr(files: Sequence[Opened], values: np.ndarray) -> None:
    """For responses (n, n_voxels) that are taken as amplitudes. Files of those often keep their series' header."""
    tr = stated_timing(files[0]).tr if files[0].space is not None else None
    if tr is None or len(values) < FEWEST_VOLUMES:
        return
    sample = varying_columns(some_voxels(values))
    if not sample.size:
        return
    sample -= sample.mean(0)
    autocorrelations = (sample[1:] * sample[:-1]).sum(0) / np.square(sample).sum(0)
    usual, of_best = np.percentile(autocorrelations, [50, 99])  # in a wide mask, most voxels are noise
    if usual > SMOOTH or of_best > VERY_SMOOTH or BOLD_NAME.search(files[0].path.name):
        warn(
            f"{files[0].path} looks like a time series with a repetition time of {tr:g} s, but its rows are taken as "
            f"amplitudes; if they are volumes, set data.tr={tr:g}"
        )


def warn_of_bright_starts(values: np.ndarray, runs: np.ndarray | None, used: np.ndarray | None) -> None:
    """For the `used` rows of a time series (n, n_voxels)."""
    runs = run_codes(runs, len(values))
    used = np.ones(len(values), bool) if used is None else used
    sample = some_voxels(values)
    if count := max(bright_volumes(sample[(runs == run) & used]) for run in np.unique(runs[used])):
        warn(
            f"up to {count} volumes at the start of a run are too bright, like dummy scans; remove them with their "
            "stimuli, or exclude them in data.trials"
        )
