"""Further responses for a fitted model, read and treated as its training set was."""

import numpy as np

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.data.bids.timing import require_even_steps
from brainenc.data.brain.recordings import Recording, Sources
from brainenc.data.geometry import Geometry
from brainenc.data.levels import level_in_place, to_percent_in_place
from brainenc.data.loaders.arrays import read_groups
from brainenc.data.loaders.pairing import open_responses, paired_axes, paired_by_name
from brainenc.data.names import column_order
from brainenc.data.preparation import Preparation
from brainenc.data.stimuli import Stimuli, as_stimuli


def pair_responses(
    stimuli: Stimuli, source: Sources, transpose: bool | None, preparation: Preparation
) -> tuple[Stimuli, Recording]:
    """Open responses, and pair a row with each stimulus. A square matrix is read as the training set was."""
    recording = open_responses(source, transpose, "")
    if by_name := paired_by_name(stimuli, recording, transpose):
        paired, recording = by_name
        return as_stimuli(paired), recording
    is_square = recording.can_turn and recording.turned_length == recording.shape[0]
    if transpose is None and is_square:
        transpose = preparation.transpose_responses
        recording = recording.turned() if transpose else recording
    return stimuli, paired_axes(tuple(stimuli.shape), [0], recording, transpose, "")[1]


def read_runs(groups: PathLike | None, stimuli: Stimuli, recording: Recording | None) -> np.ndarray | None:
    """Find each row's run, from a file of labels, or else from the files of the responses."""
    if groups is None and recording is not None and len(recording.run_starts) > 1:
        return recording.runs
    return read_groups(groups, len(stimuli), stimuli.names or (recording.row_names if recording else None))


def read_responses(
    recording: Recording,
    runs: np.ndarray | None,
    preparation: Preparation,
    geometry: Geometry | None,
    n_voxels: int,
    tr: float | None,
) -> np.ndarray:
    """Read a model's voxels (n, n_voxels), found by place, by name, or by the columns that its run kept."""
    if tr is not None:
        require_even_steps(recording.files, "the model's tr", tr)
    values = recording.read(_columns(recording, preparation, geometry, n_voxels))
    if preparation.apertures is not None:
        to_percent_in_place(values, runs, recording.name)
    return level_in_place(values, runs, preparation.zscore_runs, preparation.detrend)


def _columns(
    recording: Recording, preparation: Preparation, geometry: Geometry | None, n_voxels: int
) -> np.ndarray | None:
    if recording.space is not None and geometry is not None:
        if not recording.space.matches(geometry):
            raise InputError(f"{recording.name} does not lie in the model's space, {geometry}; resample it")
        return geometry.places
    width = recording.shape[1]
    is_whole = width in preparation.selections  # then further columns are those that the run left out too
    subject = f"the responses in {recording.name}"
    order = column_order(recording.column_names, preparation.voxel_names, subject, expects_more=is_whole)
    if order is None and is_whole and (width != n_voxels or recording.column_names is None):
        return np.array(preparation.selections[width])
    return order
