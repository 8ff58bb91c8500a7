"""The files of some BIDS runs, and opening them."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from brainenc.core.errors import InputError, first_few, warn
from brainenc.data.bids.naming import sidecar
from brainenc.data.brain.anatomy import with_anatomy
from brainenc.data.brain.recordings import Recording, Sources
from brainenc.data.brain.regions import Voxels, without_failed_masks


@dataclass(frozen=True)
class BidsRun:
    """One run's files. Those that were not found are None.

    Attributes:
        name: what tells it from the others, such as "ses-1_run-2".
        bold: one file, or one for each hemisphere.
        events, confounds, mask: their paths.
        raw_tr: seconds between volumes, as the raw data set states them.
    """

    name: str
    bold: list[Path]
    events: Path | None
    confounds: Path | None
    mask: Path | None
    raw_tr: float | None


@dataclass(frozen=True)
class BidsRuns:
    """What `find_bids_runs` found.

    Attributes:
        folder: of the derivatives.
        raw: the raw data set, or None.
        subject, task, space: the labels that were chosen; several tasks are joined by commas.
        runs: each one's files.
        anatomy: the subject's image or meshes in that space; None if a template serves, and "none" if nothing does.
        simulated: whether the data set says that it is simulated.
    """

    folder: Path
    raw: Path | None
    subject: str
    task: str
    space: str
    runs: list[BidsRun]
    anatomy: list[Path] | str | None
    simulated: bool


def open_runs(found: BidsRuns) -> Recording:
    """Open the runs' series. The raw data set's sidecars supply the timing that their own lack."""
    raw_tr = {file: run.raw_tr for run in found.runs for file in run.bold}
    files = [replace(file, raw=found.raw) for file in Recording.open(list(raw_tr)).files]
    files = [
        file if "RepetitionTime" in sidecar(file.path) else replace(file, tr=raw_tr[file.path] or file.tr)
        for file in files
    ]
    recording = Recording(files)
    if 1 in recording.lengths:
        raise InputError(f"{recording.paths[recording.lengths.index(1)]} has one volume; leave it out with exclude")
    return recording


def events_of(found: BidsRuns) -> list[Path]:
    if lacking := [run.name for run in found.runs if run.events is None]:
        where = found.folder if found.raw is None else f"{found.folder} or {found.raw}"
        raise InputError(
            f"there is no events file for {first_few(lacking)} of task {found.task} in {where}; set raw to the raw "
            "data set, or leave runs out with exclude"
        )
    return [run.events for run in found.runs if run.events is not None]


def choose_voxels(found: BidsRuns | None, recording: Recording, anatomy: Sources | None = None, **keys: Any) -> Voxels:
    """Choose the voxels by `Voxels.choose`. Without a mask among its `keys`, take those inside every BIDS run's own."""
    masks = [run.mask for run in found.runs if run.mask is not None] if found and keys.get("mask") is None else []
    masks = without_failed_masks(masks, recording)
    voxels = Voxels.choose(
        recording, **(keys | {"mask": masks[0]} if masks else keys), atlas_masks=found is None
    ).within(masks[1:])
    geometry = with_anatomy(voxels.geometry, anatomy)
    if anatomy is None and found is not None:
        try:
            geometry = with_anatomy(geometry, found.anatomy)
        except InputError as error:  # nobody asked for it, so it stops nothing
            warn(f"the subject's anatomy is not used: {error}")
    return replace(voxels, geometry=geometry)
