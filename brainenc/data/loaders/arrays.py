"""A user's own files as a `Dataset`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from brainenc.core.errors import InputError, flag, whole_number
from brainenc.core.files import PathLike
from brainenc.data.bids.naming import pair_with_runs
from brainenc.data.bids.timing import common_start, require_even_steps, warn_of_faulty_volumes, warn_of_unused_tr
from brainenc.data.brain.recordings import Recording, Sources
from brainenc.data.brain.region_names import RoiNames
from brainenc.data.brain.regions import Voxels, read_vector, usual_order
from brainenc.data.dataset import Dataset
from brainenc.data.io.label_files import is_label_source, read_labels
from brainenc.data.io.stimulus_files import ImageSize, arranged, is_array, named_stimuli, open_as_stored, stimulus_axes
from brainenc.data.levels import level_in_place
from brainenc.data.loaders.pairing import open_responses, paired_axes, paired_by_name
from brainenc.data.loaders.trials import TrialTable, runs_as_groups
from brainenc.data.names import row_names_of, rows_for, warn_of_case_twins
from brainenc.data.nuisance import terms_of_runs
from brainenc.data.preparation import Preparation
from brainenc.data.splits import group_codes, run_codes
from brainenc.data.stimuli import Readable, as_stimuli
from brainenc.data.time_series import ApertureHistories, StimulusHistories, time_blocks


@dataclass(frozen=True)
class _Rows:
    stimuli: Readable
    responses: np.ndarray
    runs: np.ndarray | None
    names: list[str] | None

    def take(self, rows: np.ndarray) -> "_Rows":
        runs = None if self.runs is None else self.runs[rows]
        names = self.names and [self.names[row] for row in rows]
        return _Rows(as_stimuli(self.stimuli).take(rows), self.responses[rows], runs, names)


@dataclass(frozen=True)
class _Layout:
    """How the files of stimuli and responses are laid out. None leaves an axis to be told from the shapes."""

    image_size: ImageSize
    stimulus_axis: int | None
    image_shape: Sequence[int] | None
    image_order: str | None
    transpose: bool | None

    def pair(
        self, source: PathLike, responses: Sources, scenes: PathLike | None
    ) -> tuple[Readable, Recording, "_Layout"]:
        """Pair stimuli with their responses.

        Also returns this layout with any unusual axis fixed, for further files.
        """
        if scenes is not None and not is_label_source(source):
            raise InputError("data.scenes and data.test_scenes pick from files of labels; give one as their stimuli")
        stored = open_as_stored(source, self.image_size) if scenes is None else read_labels(source, scenes)
        axes = stimulus_axes(stored, self.image_shape)
        if self.stimulus_axis is not None and is_array(stored):
            axes = [whole_number("stimulus_axis", self.stimulus_axis, minimum=-len(stored.shape))]
        recording = as_stored = open_responses(responses, self.transpose, "data.")
        if self.stimulus_axis in (None, 0) and (by_name := paired_by_name(stored, recording, self.transpose)):
            stored, recording = by_name
            return arranged(stored, source, self.image_size, 0, self.image_shape, self.image_order), recording, self
        axis = axes[0]
        if axis < len(stored.shape):  # if not, `arranged` says so
            axis, recording = paired_axes(tuple(stored.shape), axes, recording, self.transpose, "data.")
        stimuli = arranged(stored, source, self.image_size, axis, self.image_shape, self.image_order)
        transpose = True if recording is not as_stored else self.transpose
        layout = replace(self, stimulus_axis=axis or self.stimulus_axis, transpose=transpose)
        if axis and (by_name := paired_by_name(stimuli, recording, False)):
            stimuli = by_name[0]
        return stimuli, recording, layout

    def paired(self, stimuli: Readable, source: Sources) -> Recording:
        recording = open_responses(source, self.transpose, "data.")
        return paired_axes(tuple(stimuli.shape), [0], recording, self.transpose, "data.")[1]

    def named(self, source: PathLike, names: list[str], listed: list[str]) -> Readable:
        layout = {"image_shape": self.image_shape, "image_order": self.image_order}
        return named_stimuli(source, names, self.image_size, listed, stimulus_axis=self.stimulus_axis or 0, **layout)


@dataclass(frozen=True)
class _Treatment:
    """What is done to each set of trials, run by run."""

    tr: float | None
    delays: Sequence[int] | None
    zscore: bool
    detrend: int | None

    @property
    def changes_values(self) -> bool:
        return self.zscore or self.detrend is not None

    def nuisance(self, trials: _Rows) -> np.ndarray | None:
        """List the terms that were removed from runs of apertures, so that the pRF model loses them too."""
        if self.tr is None or self.delays is not None or not self.changes_values:
            return None
        return terms_of_runs(run_codes(trials.runs, len(trials.responses)), self.detrend or 0)

    def applied(
        self, stimuli: Readable, values: np.ndarray, runs: np.ndarray | None, files: Recording, used: np.ndarray | None
    ) -> _Rows:
        """Detrend, z-score and delay the trials.

        Without `runs`, each file is one. Only `used` rows enter a mean or scale.
        """
        names = row_names_of(stimuli)
        if runs is None and len(files.run_starts) > 1:
            runs = files.runs
        if self.tr is None:
            warn_of_unused_tr(files.files, values)
        else:
            require_even_steps(files.files, "data.tr", self.tr)
            warn_of_faulty_volumes(values, runs, used)
            if self.delays is None:
                stimuli = ApertureHistories(stimuli, self.tr, runs)
            else:
                stimuli = StimulusHistories(stimuli, self.delays, runs)
        return _Rows(stimuli, level_in_place(values, runs, self.zscore, self.detrend, used), runs, names)


def read_groups(source: PathLike | None, count: int, names: Sequence[str] | None) -> np.ndarray | None:
    """Read codes (count,) from a file of labels, matched to the rows' `names` if it lists those."""
    if source is None:
        return None
    labels = read_vector(source, count, names)
    warn_of_case_twins(labels.ravel().tolist(), "groups")
    return group_codes(labels, count)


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
    detrend: int | None = None,
    resample: bool = False,
    unit: str = "voxel",
) -> Dataset:
    """Read a data set from your own files. A source is `file` or `file:variable`; docs/formats.md lists the formats.

    Args:
        stimuli: an array (n, ...), a folder of images, a table of features or a file of labels.
        responses: (n, n_voxels) or brain images; one source, a list of them or a pattern.
        test_stimuli, test_responses: a held-out set, given in the same way.
        trials: a table with each row's stimulus, and perhaps its run and split, instead of a separate test set.
        mask: the voxels to read, where it is above 0.
        rois: each voxel's region: a vector (n_voxels,), an atlas, or FreeSurfer labels.
        roi_names: names for the regions' codes: a list from code 0, a mapping or a table.
        groups, test_groups: one label a trial, such as its run. Validation keeps a group whole.
        image_size: pixels, as one side or (height, width), to which images are cropped and resampled.
        image_shape: (height, width), with 3 before or after for colour, of images that were flattened.
        image_order, voxel_order: "C" or "F": how images, or a volume's voxels, were flattened.
        stimulus_axis: the axis that counts the stimuli; by default it is told from the shapes.
        transpose_responses: whether voxels come first in the file; by default it is told from the shapes.
        detect_repeats: whether identical stimuli count as repeats of one stimulus; with `delays`, whether films do.
        zscore_runs: whether to z-score each voxel within each run; by default only with `delays`.
        simulated: whether the responses were simulated, which every output then says.
        name: what reports call the data.
        standard_errors: of the scored responses, laid out like them and in their unit.
        tr: seconds between rows, if they are the volumes of a time series. The stimuli become `ApertureHistories`.
        delays: in volumes. With them, a time series' stimuli become `StimulusHistories`.
        field_of_view: degrees across the stimuli's longer side.
        scenes, test_scenes: files that name each trial's scene, a line each, among those of a file of labels.
        detrend: the degree of a polynomial to subtract from each run; 0 subtracts its mean.
        resample: whether to bring a mask or an atlas on another grid to the responses' grid, by nearest neighbour.
        unit: what reports call a column of the responses: "voxel", "neuron", "electrode" or "channel".

    Returns:
        The data set. Large arrays and images stay on disk until they are needed.

    Example:
        >>> np.save("images.npy", images)
        >>> np.save("responses.npy", responses)
        >>> load_arrays("images.npy", "responses.npy").responses.shape
        torch.Size([60, 5])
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
        shown = layout.named(stimuli, table.every_stimulus(needs_all=tr is not None), table.stimuli)
        recording = layout.paired(shown, responses)
    zscore = delays is not None if zscore_runs is None else flag("zscore_runs", zscore_runs)
    treatment = _Treatment(tr, delays, zscore, detrend)
    if zscore and standard_errors is not None:
        raise InputError("data.standard_errors are not on the scale of z-scored runs; set data.zscore_runs=false")

    voxels = Voxels.choose(recording, mask, rois, roi_names, voxel_order, resample=resample)
    mapped = recording.mapped() if voxels.columns is None and not treatment.changes_values else None
    values = voxels.read(recording) if mapped is None else mapped
    order = None if table is None else table.rows_in(recording)
    values = values if order is None else values[order]
    used = None if table is None else table.splits != "exclude"
    voxels, values = voxels.without_background(values, used)

    runs = read_groups(groups, len(values), row_names_of(shown) or recording.row_names)
    if runs is None and table is not None:
        runs = table.runs
    are_runs_groups = runs is not None or tr is not None or zscore
    if runs is None and order is not None and len(recording.run_starts) > 1:
        runs = recording.runs[order]
    scored = training = treatment.applied(shown, values, runs, recording, used)
    test = None
    if test_stimuli is not None and test_responses is not None:
        shown, recording, _ = layout.pair(test_stimuli, test_responses, test_scenes)
        runs = read_groups(test_groups, len(shown), row_names_of(shown) or recording.row_names)
        scored = test = treatment.applied(shown, voxels.read(recording), runs, recording, None)
    errors = None
    if standard_errors is not None:
        errors = _errors_of(recording, layout.paired(shown, standard_errors), voxels)
        errors = errors if order is None else errors[order]

    detect_films = flag("detect_repeats", detect_repeats) and delays is not None
    detect_repeats = detect_repeats and tr is None
    if table is not None:
        training_rows = table.rows("train")
        test_rows = table.rows("test")
        training = scored.take(training_rows)
        test = scored.take(test_rows) if len(test_rows) else None
        errors = None if errors is None else errors[training_rows if test is None else test_rows]
    showings = test_showings = None
    if table is not None and tr is None and test_stimuli is None:
        showings = table.showings("train")
        test_showings = None if test is None else table.showings("test")
    units = training.runs if are_runs_groups else None
    if tr is not None:
        units = time_blocks(len(training.responses), training.runs)
    elif table is not None and groups is None and units is not None and detect_repeats:
        units = runs_as_groups(np.array(table.stimuli)[training_rows], units, knows_times=showings is not None)

    preparation = Preparation(
        zscore_runs=zscore,
        detrend=detrend,
        image_size=image_size,
        image_shape=image_shape,
        image_order=image_order or (None if image_shape is None else usual_order(stimuli)),
        stimulus_axis=layout.stimulus_axis,
        transpose_responses=layout.transpose,
        selections=voxels.selection(),
    )
    return Dataset(
        training.stimuli,
        training.responses,
        test and test.stimuli,
        test and test.responses,
        rois=voxels.rois,
        groups=units,
        name=str(name or "arrays"),
        detect_repeats=detect_repeats,
        simulated=simulated,
        stimulus_names=training.names,
        test_stimulus_names=None if test is None else test.names,
        standard_errors=errors,
        voxel_info=voxels.described(),
        field_of_view=field_of_view,
        tr=tr,
        showings=showings,
        test_showings=test_showings,
        reference_time=None if tr is None else common_start(recording.first_files),
        geometry=voxels.geometry,
        runs=training.runs,
        test_runs=None if test is None else test.runs,
        preparation=preparation,
        unit=unit,
        nuisance=treatment.nuisance(training) if table is None else None,
        test_nuisance=treatment.nuisance(test) if table is None and test is not None else None,
        detect_films=detect_films,
    )


def _errors_of(responses: Recording, errors: Recording, voxels: Voxels) -> np.ndarray:
    """Read standard errors in the order of their responses, by the names of the files and of the rows."""
    if len(errors.paths) == len(responses.paths) > 1:
        errors = errors.in_order(pair_with_runs(errors.paths, responses.paths, "standard errors"))
    rows = rows_for(responses.row_names, errors.row_names, f"the rows of {responses.name} and {errors.name}")
    values = voxels.read(errors)
    return values if rows is None else values[rows]
