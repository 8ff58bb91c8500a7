"""The files of BOLD runs: which events and confounds go with which run, and when the volumes were taken."""

import math
from dataclasses import dataclass

import numpy as np

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.data.bids.naming import pair_with_runs
from brainenc.data.bids.timing import SAME_TIME, common_tr, stated_timing
from brainenc.data.brain.recordings import Recording, Sources, each_source
from brainenc.data.time_series import checked_tr


@dataclass(frozen=True)
class RunTiming:
    """The arguments of `estimate_amplitudes` with these names."""

    tr: float
    reference_time: float
    volume_times: list[np.ndarray | None]


def for_each_run(sources: Sources, recording: Recording, role: str) -> list[PathLike]:
    """Pair one file with each run: by their BIDS names where those tell, and otherwise in the order given."""
    files = each_source(sources)
    runs = [recording.paths[start] for start in recording.run_starts]
    return [files[number] for number in pair_with_runs(files, runs, role)]


def run_timing(recording: Recording, tr: float | None, reference_time: float | None) -> RunTiming:
    """Take the given values, or else the files' own. Runs that differ in them get their own `volume_times`."""
    files = [recording.first_files[start] for start in recording.run_starts]
    timings = [stated_timing(file) for file in files]
    volume_times = [timing.volume_times for timing in timings]
    lengths = np.bincount(recording.runs)
    for file, times, length in zip(files, volume_times, lengths, strict=True):
        if times is not None and len(times) != length:
            raise InputError(f"{file.path} has {length} volumes, but its sidecar's VolumeTiming lists {len(times)}")

    # Runs may differ in their repetition time, unless a header shows that one of them is misdescribed.
    pairs = zip(timings, files, strict=True)
    if tr is None and all(
        timing.tr and math.isclose(timing.tr, file.tr or timing.tr, rel_tol=SAME_TIME) for timing, file in pairs
    ):
        steps = [checked_tr(timing.tr) for timing in timings]
    else:
        steps = [common_tr(files, tr, "tr")] * len(files)
    starts = [timing.start or 0.0 for timing in timings] if reference_time is None else [reference_time] * len(files)
    tr = max(steps)
    earliest = min(starts)
    for run, (times, step, start) in enumerate(zip(volume_times, steps, starts, strict=True)):
        if step != tr or start != earliest:
            volume_times[run] = (step * np.arange(lengths[run]) if times is None else times) + (start - earliest)
    return RunTiming(tr, earliest, volume_times)
