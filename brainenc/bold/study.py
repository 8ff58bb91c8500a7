"""What a BIDS study holds, before anything is estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from brainenc.bold.checks import checked_events, times_of_volumes
from brainenc.bold.events import Events, read_events
from brainenc.bold.files import find_study, run_files
from brainenc.bold.run_files import run_timing
from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.core.presenting import Saveable, with_provenance
from brainenc.data import BidsRuns
from brainenc.data.bids.confounds import RunConfounds, read_run_confounds, strategy_for
from brainenc.data.bids.runs import choose_voxels, open_runs
from brainenc.data.brain.regions import Voxels


@dataclass(frozen=True, repr=False)
class StudyInspection(Saveable):
    """The runs that were found in a BIDS study.

    Attributes:
        summary: JSON values: the space, the timing, and each run's files, events and censored volumes.
        confounds: each run's, with its head motion.
        simulated: whether the study says that it is.
        provenance: how it was made.
    """

    summary: dict[str, Any]
    confounds: list[RunConfounds]
    simulated: bool


@with_provenance
def inspect_study(bids: PathLike, **runs: Any) -> StudyInspection:
    """Find and check a subject's runs, events and confounds, without reading a volume.

    Args:
        bids: fMRIPrep's output folder, or the raw data set that has it under `derivatives`.
        **runs: further attributes of `RunFiles`, such as `subject`, `task` and `space`.

    Returns:
        What was found.
    """
    files = run_files({"bids": bids} | runs)
    found = find_study(files)
    if found is None:
        raise InputError("give the folder of a BIDS study as bids")
    recording = open_runs(found)
    timing = run_timing(recording, files.tr, files.reference_time)
    events = [None if run.events is None else read_events(run.events, files.column) for run in found.runs]
    shown = [of_run for of_run in events if of_run is not None]
    if len(shown) == len(events):
        checked_events(shown, times_of_volumes(recording.lengths, timing.tr, timing.volume_times), timing.tr)
    strategy = strategy_for(found, files.strategy)
    confounds = read_run_confounds(found, recording.lengths, strategy, files.max_displacement)
    voxels = choose_voxels(found, recording, files.anatomy, prefix="")
    return StudyInspection(
        describe_study(found, voxels, timing.tr, strategy, confounds, events), confounds, found.simulated
    )


def _mean_displacement(confounds: RunConfounds) -> float:
    known = confounds.displacement[np.isfinite(confounds.displacement)]
    return float(np.mean(known)) if len(known) else np.nan


def describe_study(
    found: BidsRuns,
    voxels: Voxels,
    tr: float,
    strategy: str,
    confounds: Sequence[RunConfounds],
    events: Sequence[Events | None],
) -> dict[str, Any]:
    """Describe the runs of a study in JSON values."""
    runs = [
        {
            "name": run.name,
            "n_volumes": len(of_run.named),
            "n_events": None if shown is None else len(shown.onsets),
            "n_confounds": of_run.named.shape[1],
            "n_dummies": int(of_run.is_dummy.sum()),
            "n_censored": int(of_run.is_censored.sum()),
            "mean_displacement": _mean_displacement(of_run),
            "files": [str(file) for file in (*run.bold, run.events, run.confounds, run.mask) if file is not None],
        }
        for run, of_run, shown in zip(found.runs, confounds, events, strict=True)
    ]
    return {
        "folder": str(found.folder),
        "raw": found.raw and str(found.raw),
        "subject": found.subject,
        "task": found.task,
        "space": found.space,
        "tr": tr,
        "strategy": strategy,
        "places": str(voxels.recording.space),
        "n_in_mask": None if voxels.columns is None else len(voxels.columns),
        "anatomy": [] if voxels.geometry is None else list(voxels.geometry.anatomy),
        "n_conditions": len({name for shown in events if shown is not None for name in shown.stimuli}),
        "runs": runs,
    }
