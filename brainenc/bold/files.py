"""Where a study's BOLD runs are, and how to read them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

from brainenc.core.errors import InputError, first_few
from brainenc.core.files import PathLike
from brainenc.data import BidsRuns, find_bids_runs
from brainenc.data.brain.recordings import Sources
from brainenc.data.brain.region_names import RoiNames

OF_BIDS = ("subject", "task", "session", "space", "exclude", "raw", "strategy")


@dataclass(frozen=True)
class RunFiles:
    """The runs of one subject: a BIDS study, or files that are named. Where there is only one choice, None takes it.

    Attributes:
        bids: fMRIPrep's output folder, or the raw data set that has it under `derivatives`.
        subject, task, session, space, exclude, raw: as for `find_bids_runs`.
        strategy: of confounds: "simple", "scrubbing", "compcor", "ica_aroma" or "none"; by default "simple", as far as
            each voxel shows signs of them.
        max_displacement: mm of head motion above which a volume is censored; None censors none.
        bold, events: instead of `bids`, a file of each for each run, as lists or patterns.
        confounds, confound_columns: a table for each run, and names or patterns of its columns; by default all.
        column: of the events, which names the stimuli; by default stim_file, or else trial_type.
        tr, reference_time: seconds between volumes, and into a volume that it stands for; by default as the files say.
        mask, rois, roi_names, voxel_order, resample: as for `load_arrays`.
        anatomy: to draw maps on: an anatomical image, or a mesh for each hemisphere; by default the subject's.
        transpose: whether the runs are matrices of voxels x volumes.
        simulated: whether the runs are, which every output then says.
    """

    bids: PathLike | None = None
    subject: str | None = None
    task: str | Sequence[str] | None = None
    session: str | Sequence[str] | None = None
    space: str | None = None
    exclude: str | Sequence[str] | None = None
    raw: PathLike | None = None
    strategy: str | None = None
    max_displacement: float | None = 0.5
    bold: Sources | None = None
    events: Sources | None = None
    confounds: Sources | None = None
    confound_columns: Sequence[str] | None = None
    column: str | None = None
    tr: float | None = None
    reference_time: float | None = None
    mask: Sources | None = None
    rois: Sources | None = None
    roi_names: RoiNames = None
    voxel_order: str | None = None
    resample: bool = False
    anatomy: Sources | None = None
    transpose: bool = False
    simulated: bool = False


def run_files(keys: dict[str, Any]) -> RunFiles:
    """Check the names of a user's keyword arguments, and make `RunFiles` of them."""
    known = [field.name for field in fields(RunFiles)]
    if unknown := sorted(set(keys) - set(known)):
        raise InputError(f"there is no argument {unknown[0]}; those for the runs are {first_few(known, 30)}")
    return RunFiles(**keys)


def find_study(files: RunFiles) -> BidsRuns | None:
    """Search the BIDS study, if one is named."""
    if files.bids is not None:
        keys = {key: getattr(files, key) for key in OF_BIDS if key != "strategy"}
        return find_bids_runs(files.bids, **keys, aroma=files.strategy == "ica_aroma")
    if unused := [key for key in OF_BIDS if getattr(files, key) is not None]:
        raise InputError(f"{unused[0]} needs bids=FOLDER; give that, or leave {unused[0]} out")
    return None
