"""When the volumes of a file were taken, as its sidecars and its header say. Times are seconds."""

import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.arrays import some_voxels, varying_columns
from brainenc.core.errors import InputError, first_few, warn
from brainenc.data.bids.folders import fmriprep_version, raw_folder, root_of
from brainenc.data.bids.naming import modern_name, sidecar
from brainenc.data.brain.files import Opened
from brainenc.data.faulty_volumes import bright_volumes, faulty_volumes, listed_volumes
from brainenc.data.splits import run_codes
from brainenc.data.time_series import checked_tr

SAME_TIME = 1e-3  # relative
SAME_START = 0.1  # seconds
FIRST_TO_STATE_START = (20, 2, 4)  # the version of fMRIPrep
FEWEST_VOLUMES = 40
SMOOTH = 0.4  # the correlation of one row with the next
VERY_SMOOTH = 0.7
BOLD_NAME = re.compile(r"^(?!.*(beta|stat|effect)).*task-.*_bold\.")


@dataclass(frozen=True)
class Timing:
    """`tr` is the mean step if `volume_times` (n_volumes,) are uneven.

    `start` is the moment within a volume to which its slices were moved, or None if nothing says so.
    """

    tr: float | None
    volume_times: np.ndarray | None
    start: float | None


def stated_timing(file: Opened) -> Timing:
    """Read a run's timing from its sidecars, or else from its header."""
    metadata = sidecar(file.path)
    try:
        tr = float(metadata.get("RepetitionTime") or 0) or None
        start = float(metadata["StartTime"]) if "StartTime" in metadata else None
        times = np.array(metadata["VolumeTiming"], np.float64) if "VolumeTiming" in metadata else None
    except (ValueError, TypeError) as error:
        raise InputError(f"{file.path} has no valid BIDS sidecar ({error!s:.100}); mend or remove it") from error
    if start is None:
        start = _implied_start(file, metadata, tr or file.tr)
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


def _implied_start(file: Opened, metadata: dict[str, Any], tr: float | None) -> float | None:
    """Find the moment that a volume stands for if no sidecar has StartTime: from the header, or from who wrote it."""
    if 0 < file.start <= (tr or math.inf):
        return file.start
    if file.start:
        warn(f"{file.path}: its header's start, {file.start:g} s, is not used; onsets count from its first volume")
    root = root_of(file.path)
    is_corrected = metadata.get("SliceTimingCorrected")
    if root is None or is_corrected is False:
        return None
    is_early = modern_name(file.path) != file.path.name
    if not (is_corrected or is_early or (fmriprep_version(root) or FIRST_TO_STATE_START) < FIRST_TO_STATE_START):
        return None

    # These versions moved the slices to the middle of their times whenever the raw sidecar listed them.
    raw = file.raw or raw_folder(root)
    inner = Path(os.path.abspath(file.path)).parent.relative_to(root) / modern_name(file.path)
    slice_times = (metadata | ({} if raw is None else sidecar(raw / inner))).get("SliceTiming")
    methods = root / "logs" / "CITATION.md"
    if is_corrected is None and methods.is_file():
        is_corrected = b"slice-time corrected" in b" ".join(methods.read_bytes().split())
    unsure = f"{root} does not state StartTime"
    if is_corrected is False or (raw is not None and not is_corrected and not slice_times):
        return None
    if not isinstance(slice_times, list) or not all(isinstance(time, int | float) for time in slice_times or [None]):
        warn(f"{unsure} or SliceTiming; if the slices were moved to the middle, set reference_time to tr / 2")
        return None
    middle = (min(slice_times) + max(slice_times)) / 2
    if not is_corrected:
        warn(
            f"{unsure}; its fMRIPrep moved the slices to the middle of each volume, {middle:.2g} s, which is used. "
            "If it ran with --ignore slicetiming, set reference_time=0"
        )
    return middle


def common_tr(files: Sequence[Opened], tr: float | None, key: str) -> float:
    """Return the given TR, or else the one that all the runs state."""
    timings = [stated_timing(file) for file in files]
    evenly_sampled = [timing for timing in timings if timing.volume_times is None]
    if tr is None:
        steps = [timing.tr for timing in evenly_sampled or timings[:1]]
        if None in steps:
            raise InputError(f"the files do not state one repetition time ({first_few(steps)}); give {key}, in seconds")
        if not np.allclose(np.array(steps), steps[0] or 0, rtol=1e-4):
            raise InputError(
                f"the runs do not share one repetition time ({first_few(dict.fromkeys(steps))} s); mend their "
                "sidecars, or fit them separately, as with session or exclude"
            )
        tr = steps[0]
    tr = checked_tr(tr)
    _warn_of_other_tr(tr, evenly_sampled, key)
    return tr


def common_start(files: Sequence[Opened]) -> float | None:
    """Find the moment within a volume that all these runs stand for; None if none of them says."""
    starts = [start for file in files if (start := stated_timing(file).start) is not None]
    if starts and np.ptp(starts) > SAME_START:
        warn(f"the runs' StartTime differs ({first_few(dict.fromkeys(starts))} s), and their mean is used for all")
    return float(np.mean(starts)) if starts else None


def _warn_of_other_tr(tr: float, timings: Sequence[Timing], key: str) -> None:
    stated = {timing.tr for timing in timings if timing.tr is not None}
    if others := sorted(step for step in stated if not math.isclose(step, tr, rel_tol=SAME_TIME)):
        warn(f"{key} is {tr:g} s, as given, although the files state {first_few(others)} s")


def require_even_steps(files: Sequence[Opened], key: str, tr: float | None = None) -> None:
    """Refuse uneven volume times, for stimuli with a row a volume.

    Warn if the files state another `tr` than the given one.
    """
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
    """Warn if amplitudes (n, n_voxels) look like a time series.

    A TR alone is no sign: they often keep the series' header.
    """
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


def warn_of_faulty_volumes(values: np.ndarray, runs: np.ndarray | None, used: np.ndarray | None) -> None:
    """Name the volumes without a measurement, among the `used` rows of a time series (n, n_voxels)."""
    runs = run_codes(runs, len(values))
    used = np.ones(len(values), bool) if used is None else used
    sample = some_voxels(values)
    parts = [sample[(runs == run) & used] for run in np.unique(runs[used])]
    if faults := listed_volumes([faulty_volumes(run) & (np.arange(len(run)) >= bright_volumes(run)) for run in parts]):
        warn(f"{faults}; exclude them in data.trials")
    if count := max(map(bright_volumes, parts)):
        warn(
            f"up to {count} volumes at the start of a run are too bright, like dummy scans; remove them with their "
            "stimuli, or exclude them in data.trials"
        )
