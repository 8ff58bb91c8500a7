"""A user's own files as a `Dataset`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, flag, whole_number
from brainenc.core.files import PathLike
from brainenc.data.dataset import Dataset
from brainenc.data.geometry import Geometry
from brainenc.data.label_files import is_label_source, read_labels
from brainenc.data.pairing import paired_axes
from brainenc.data.recordings import Recording, Sources
from brainenc.data.regions import RoiNames, Voxels, read_vector
from brainenc.data.splits import group_codes
from brainenc.data.stimulus_files import (
    ImageSize,
    arranged,
    is_array,
    named_stimuli,
    open_as_stored,
    some_stimuli,
    stimulus_axes,
)
from brainenc.data.time_series import ApertureHistories, StimulusHistories, time_blocks, zscored_by_run
from brainenc.data.trials import TrialTable, runs_as_groups


@dataclass(frozen=True)
class _Trials:
    stimuli: Any
    responses: np.ndarray
    runs: np.ndarray | None
    names: list[str] | None

    def take(self, rows: np.ndarray) -> "_Trials":
        runs = None if self.runs is None else self.runs[rows]
        names = self.names and [self.names[row] for row in rows]
        return _Trials(some_stimuli(self.stimuli, rows), self.responses[rows], runs, names)


@dataclass(frozen=True)
class _Layout:
    """How the files of stimuli and responses are laid out. None leaves an axis to be told from the shapes."""

    image_size: ImageSize
    stimulus_axis: int | None
    image_shape: Sequence[int] | None
    image_order: str | None
    transpose: bool | None

    def pair(self, source: PathLike, responses: Sources, scenes: PathLike | None) -> tuple[Any, Recording, "_Layout"]:
        """The stimuli, their responses, and this layout with any unusual axis now fixed, for further files."""
        if scenes is not None and not is_label_source(source):
            raise InputError("data.scenes and data.test_scenes pick from files of labels; give one as their stimuli")
        stored = open_as_stored(source, self.image_size) if scenes is None else read_labels(source, scenes)
        axes = stimulus_axes(stored, self.image_shape)
        if self.stimulus_axis is not None and is_array(stored):
            axes = [whole_number("stimulus_axis", self.stimulus_axis, minimum=-len(stored.shape))]
        recording = as_stored = Recording.open(responses)
        axis = axes[0]
        if axis < len(stored.shape):  # if not, `arranged` says so
            axis, recording = paired_axes(tuple(stored.shape), axes, recording, self.transpose, "data.")
        stimuli = arranged(stored, source, self.image_size, axis, self.image_shape, self.image_order)
        _require_same_order(getattr(stimuli, "names", None), recording)
        transpose = True if recording is not as_stored else self.transpose
        return stimuli, recording, replace(self, stimulus_axis=axis or self.stimulus_axis, transpose=transpose)

    def paired(self, stimuli: Any, source: Sources) -> Recording:
        return paired_axes(tuple(stimuli.shape), [0], Recording.open(source), self.transpose, "data.")[1]

    def named(self, source: PathLike, names: list[str]) -> Any:
        layout = {"image_shape": self.image_shape, "image_order": self.image_order}
        return named_stimuli(source, names, self.image_size, stimulus_axis=self.stimulus_axis or 0, **layout)


def read_responses(source: Sources, stimuli: Any, transpose: bool | None, geometry: Geometry | None) -> np.ndarray:
    """Responses (n, n_voxels) to `stimuli`. From whole maps, only the voxels of a fitted model's `geometry`."""
    _, recording = paired_axes(tuple(stimuli.shape), [0], Recording.open(source), transpose, "")
    if recording.space is None or geometry is None:
        return recording.read()
    if not recording.space.matches(geometry):
        raise InputError(f"{recording.name} does not lie in the model's space, {geometry}; resample it")
    return recording.read(geometry.places)


def load_arrays(
    stimuli: PathLike,
    responses: Sources,
    *,
    test_stimuli: PathLike | None = None,
    test_responses: Sources | None = None,
    trials: PathLike | None = None,
    mask: Sources | None = None,
    rois: Sources | None = None,
    roi_names: RoiNames = None,
    groups: PathLike | None = None,
    test_groups: PathLike | None = None,
    image_size: ImageSize = None,
    image_shape: Sequence[int] | None = None,
    image_order: str | None = None,
    voxel_order: str | None = None,
    stimulus_axis: int | None = None,
    transpose_responses: bool | None = None,
    detect_repeats: bool = True,
    zscore_runs: bool | None = None,
    simulated: bool = False,
    name: str = "arrays",
    standard_errors: Sources | None = None,
    tr: float | None = None,
    delays: Sequence[int] | None = None,
    field_of_view: float | None = None,
    scenes: PathLike | None = None,
    test_scenes: PathLike | None = None,
) -> Dataset:
    """Read a data set; docs/data.md describes each argument. A source is `file` or `file:variable`.

    Stimuli may be a folder of images too, and responses a list or a pattern of files. With `tr`, in seconds, the rows
    are the volumes of a time series and `groups` are runs; the stimuli become `StimulusHistories` if there are
    `delays`, in volumes, and `ApertureHistories` otherwise.
    """
    if (test_stimuli is None) != (test_responses is None):
        raise InputError("a test set needs both data.test_stimuli and data.test_responses")
    if test_stimuli is None and (test_scenes or test_groups):
        raise InputError("data.test_scenes and data.test_groups need data.test_stimuli and data.test_responses")
    if trials is not None and (test_stimuli or scenes):
        raise InputError("data.trials names every trial's stimulus and split; leave out the test set and data.scenes")
    if delays is not None and tr is None:
        raise InputError("data.delays needs data.tr, the seconds between rows")
    layout = _Layout(image_size, stimulus_axis, image_shape, image_order, transpose_responses)
    table = None if trials is None else TrialTable.read(trials)
    if table is None:
        shown, recording, layout = layout.pair(stimuli, responses, scenes)
    else:
        shown = layout.named(stimuli, table.every_stimulus(needs_all=tr is not None))
        recording = layout.paired(shown, responses)
    voxels = Voxels.choose(recording, mask, rois, roi_names, voxel_order)
    standardises = delays is not None if zscore_runs is None else flag("zscore_runs", zscore_runs)
    mapped = recording.mapped() if voxels.columns is None and not standardises else None  # z-scoring is in place
    voxels, values = voxels.without_background(voxels.read(recording) if mapped is None else mapped)
    if standardises and standard_errors is not None:
        raise InputError("data.standard_errors are not on the scale of z-scored runs; set data.zscore_runs=false")

    def prepared(own: Any, values: np.ndarray, labels: Any, files: Recording) -> _Trials:
        """In a time series, and for z-scoring, each file is a run unless labels say otherwise."""
        names, runs = getattr(own, "names", None), None if labels is None else group_codes(labels, len(values))
        if runs is None and len(files.lengths) > 1 and (tr is not None or standardises):
            runs = np.repeat(np.arange(len(files.lengths)), files.lengths)
        if tr is not None:
            own = ApertureHistories(own, tr, runs) if delays is None else StimulusHistories(own, delays, runs)
        return _Trials(own, zscored_by_run(values, runs) if standardises else values, runs, names)

    labels = (None if table is None else table.runs) if groups is None else read_vector(groups, len(values))
    training, test = prepared(shown, values, labels, recording), None
    scored = training
    if test_stimuli is not None and test_responses is not None:
        shown, recording, _ = layout.pair(test_stimuli, test_responses, test_scenes)
        labels = None if test_groups is None else read_vector(test_groups, len(shown))
        scored = test = prepared(shown, voxels.read(recording), labels, recording)
    errors = None if standard_errors is None else voxels.read(layout.paired(shown, standard_errors))
    if table is not None:
        rows = table.rows("train"), table.rows("test")
        training, test = scored.take(rows[0]), scored.take(rows[1]) if len(rows[1]) else None
        errors = None if errors is None else errors[rows[test is not None]]
        if tr is None and groups is None and training.runs is not None and flag("detect_repeats", detect_repeats):
            training = replace(training, runs=runs_as_groups(np.array(table.stimuli)[rows[0]], training.runs))

    columns = recording.files[0].column_names
    return Dataset(
        training.stimuli,
        training.responses,
        test and test.stimuli,
        test and test.responses,
        rois=voxels.rois,
        groups=training.runs if tr is None else time_blocks(len(training.responses), training.runs),
        name=str(name or "arrays"),
        detect_repeats=flag("detect_repeats", detect_repeats) and tr is None,
        simulated=simulated,
        stimulus_names=training.names,
        test_stimulus_names=None if test is None else test.names,
        standard_errors=errors,
        voxel_info={"name": np.array(columns)[voxels.columns].ravel()} if columns and all(columns) else {},
        field_of_view=field_of_view,
        tr=tr,
        geometry=voxels.geometry,
    )


def _require_same_order(names: list[str] | None, recording: Recording) -> None:
    """Rows of a table that are named after the images must follow them."""
    rows = [name for own in recording.files for name in own.row_names or ()]
    if names is None or len(rows) != len(names):
        return
    for images in (names, [name.rpartition(".")[0] for name in names]):
        if rows != images and set(rows) <= set(images):
            row = next(place for place, name in enumerate(rows) if name != images[place])
            raise InputError(
                f"{recording.name}: row {row + 1} is named {rows[row]}, but stimulus {row + 1} is {names[row]}; pair "
                "them by name, with data.trials=FILE:COLUMN"
            )
