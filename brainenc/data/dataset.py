"""Stimuli with their voxel responses."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from torch import Tensor

from brainenc.core.arrays import Labels, as_responses, require_paired, to_numpy
from brainenc.core.errors import InputError, flag, number_between, one_of, optional, positive_number
from brainenc.core.presenting import Shown
from brainenc.data.geometry import Geometry
from brainenc.data.io.image_folder import natural_key
from brainenc.data.kinds import in_layouts, layouts_of
from brainenc.data.levels import runs_among
from brainenc.data.names import column_names_of, only_count, row_names_of, rows_for, with_voxel_names
from brainenc.data.nuisance import checked_nuisance, nuisance_span, without_nuisance
from brainenc.data.object_counts import with_shared_columns
from brainenc.data.preparation import Preparation
from brainenc.data.showings import Showings
from brainenc.data.splits import group_codes, label_vector
from brainenc.data.stimuli import Readable, Stimuli, as_stimuli, in_order_of, with_columns
from brainenc.data.time_series import LONGEST_TR, ApertureHistories, time_blocks

UNITS = ("voxel", "neuron", "electrode", "channel")


@dataclass(frozen=True)
class Challenge:
    """`stimuli` (n, ...) to predict, and for each file of the submission how many of the voxels, in order, it takes."""

    stimuli: Readable
    files: dict[str, int]


@dataclass(frozen=True)
class TrialSet:
    """The training trials of a `Dataset`, or its test trials. Each field has a row for each trial.

    Attributes:
        stimuli, responses: (n, ...) and (n, n_voxels).
        names: of the stimuli's files, or None.
        runs: (n,) codes, or None if they are not known.
        nuisance: (n, n_terms) that were removed from the responses, or None.
        showings: when the trials were shown, or None.
    """

    stimuli: Stimuli
    responses: Tensor
    names: list[str] | None
    runs: np.ndarray | None
    nuisance: np.ndarray | None
    showings: Showings | None


@dataclass(repr=False)
class Dataset(Shown):
    """One row a trial; a stimulus that was shown several times simply appears several times.

    Data frames are matched by name: rows of responses to stimuli, and the test set's columns to the training set's.

    Attributes:
        stimuli: (n, ...), an array, a lazy reader, `ObjectCounts`, or a dictionary of several kinds of them.
        responses: (n, n_voxels), in any unit, stored as a tensor.
        test_stimuli, test_responses: a held-out set. Without one, scores come from cross-validation.
        rois: (n_voxels,) each voxel's region, stored as text.
        groups: (n,) labels, such as runs, of training trials that must stay on one side of every split.
        name: what reports call the data.
        credit: who made the data, which reports repeat.
        detect_repeats: whether identical stimuli count as repeats of one stimulus.
        simulated: whether the responses were simulated, which every output then says.
        truth: planted properties of simulated voxels, each (n_voxels,).
        stimulus_names, test_stimulus_names: the files in row order, if the stimuli came from a folder.
        standard_errors: of the scored responses, in their shape and unit: the test set's if there is one.
        voxel_info: further columns (n_voxels,) for the table of voxels.
        field_of_view: degrees across the stimuli's longer side, if known.
        tr: seconds between rows, if they are a time series whose stimuli are histories.
        geometry: where the voxels lie, so that results can be written as maps.
        noise_ceiling: (n_voxels,) a given share of the scored responses' variance, instead of one from repeats.
        challenge: the test images of the Algonauts challenge, to predict for a submission.
        runs, test_runs: (n,) each trial's run or session, for tests and checks. Unlike `groups`, they may be split.
        preparation: what the loader did to the files, which a saved run does to new ones too.
        unit: what reports call a column of the responses: "voxel", "neuron", "electrode" or "channel".
        nuisance, test_nuisance: (n, n_terms) such as each run's drift. They and the mean are removed from the responses
            and from the predictions, and a receptive field is fitted together with them.
        detect_films: whether stretches of a time series that come again count as repeats, if `detect_repeats` is off.
            By default they do, except for apertures.
        showings, test_showings: when the trials behind amplitudes were shown. Folds and tests then allow for the noise
            that neighbours share, whatever the order of the rows.
        reference_time: for a time series, the seconds from the start of a volume to the moment that it stands for.
        subject: whose brain it is, such as "sub-01", by which `group` pairs the runs.
        methods: sentences on where the responses came from, with which a run's methods paragraph begins.

    Example:
        >>> dataset = Dataset(images, responses, rois=["V1", "V1", "V2", "V2", "V2"])
        >>> dataset.with_voxels(dataset.rois == "V2").n_voxels
        3
    """

    stimuli: Any
    responses: Any
    test_stimuli: Any = None
    test_responses: Any = None
    rois: Any = None
    groups: Any = None
    name: str = "arrays"
    credit: str = ""
    detect_repeats: bool = True
    simulated: bool = False
    truth: dict[str, np.ndarray] = field(default_factory=dict)
    stimulus_names: list[str] | None = None
    test_stimulus_names: list[str] | None = None
    standard_errors: Any = None
    voxel_info: dict[str, np.ndarray] = field(default_factory=dict)
    field_of_view: float | None = None
    tr: float | None = None
    geometry: Geometry | None = None
    noise_ceiling: np.ndarray | None = None
    challenge: Challenge | None = None
    runs: Any = None
    test_runs: Any = None
    preparation: Preparation = field(default_factory=Preparation)
    unit: str = "voxel"
    nuisance: Any = None
    test_nuisance: Any = None
    detect_films: bool | None = None
    showings: Showings | None = None
    test_showings: Showings | None = None
    reference_time: float | None = None
    subject: str | None = None
    methods: str = ""

    def __post_init__(self) -> None:
        flag("detect_repeats", self.detect_repeats)
        flag("simulated", self.simulated)
        one_of("unit", self.unit, UNITS)
        self._match_names()
        self.responses = as_responses(self.responses)
        require_paired(self.stimuli.shape, self.responses.shape)
        if (self.test_stimuli is None) != (self.test_responses is None):
            raise InputError("a test set needs both test_stimuli and test_responses")
        if self.test_stimuli is not None:
            self._check_test_set()
        self._remove_nuisance()
        if self.detect_films is None:
            self.detect_films = self.tr is not None and not isinstance(self.stimuli, ApertureHistories)
        flag("detect_films", self.detect_films)
        if self.standard_errors is not None:
            self._check_standard_errors()
        for name in ("field_of_view", "tr"):
            if getattr(self, name) is not None:
                positive_number(name, getattr(self, name))
        optional(number_between, "reference_time", self.reference_time, 0, self.tr or LONGEST_TR)
        self._check_showings()
        if self.rois is not None:
            self.rois = roi_labels(self.rois, self.n_voxels)
        if self.geometry is not None:
            label_vector(self.geometry.places, self.n_voxels, "geometry", "voxels")
        if self.noise_ceiling is not None:
            self.noise_ceiling = label_vector(self.noise_ceiling, self.n_voxels, "noise_ceiling", "voxels")
            if ((self.noise_ceiling < 0) | (self.noise_ceiling > 1)).any():
                raise InputError("noise_ceiling must hold shares of variance from 0 to 1, and not percent")
        if self.groups is not None:
            self.groups = group_codes(self.groups, len(self.stimuli))
        if self.runs is not None:
            self.runs = group_codes(self.runs, len(self.stimuli))
        if self.test_runs is not None and self.test_stimuli is not None:
            self.test_runs = group_codes(self.test_runs, len(self.test_stimuli))
        if self.tr is not None and self.groups is None:
            self.groups = time_blocks(len(self.stimuli), self.runs)  # neighbouring volumes share noise

    @property
    def n_voxels(self) -> int:
        """The number of columns of the responses."""
        return self.responses.shape[1]

    @property
    def training(self) -> TrialSet:
        """The training trials, with all that is known of each."""
        stimuli = as_stimuli(self.stimuli)
        return TrialSet(stimuli, self.responses, self.stimulus_names, self.known_runs(), self.nuisance, self.showings)

    @property
    def test(self) -> TrialSet | None:
        """The test trials, or None without a test set."""
        if self.test_stimuli is None:
            return None
        stimuli = as_stimuli(self.test_stimuli, "test_stimuli")
        names = self.test_stimulus_names
        return TrialSet(stimuli, self.test_responses, names, self.test_runs, self.test_nuisance, self.test_showings)

    @property
    def scored(self) -> TrialSet:
        """The trials that an analysis scores: the test set, or else the training set by cross-validation."""
        return self.test or self.training

    @property
    def sets(self) -> dict[str, TrialSet]:
        """The "training" trials and any "test" trials, by those names."""
        test = self.test
        return {"training": self.training} | ({} if test is None else {"test": test})

    def with_voxels(self, columns: Any) -> "Dataset":
        """Keep some of the voxels.

        Args:
            columns: their indices, a mask (n_voxels,) or a slice.

        Returns:
            The same trials, with those voxels' responses, regions and places.
        """
        kept = np.arange(self.n_voxels)[columns if isinstance(columns, slice) else to_numpy(columns)]
        wide = ("responses", "test_responses", "standard_errors", "rois", "noise_ceiling")
        changes = {name: getattr(self, name)[..., kept] for name in wide if getattr(self, name) is not None}
        for name in ("truth", "voxel_info"):
            changes[name] = {key: values[kept] for key, values in getattr(self, name).items()}
        geometry = None if self.geometry is None else self.geometry.at(self.geometry.places[kept])
        preparation = self.preparation.keeping(kept, self.n_voxels)
        return replace(self, **changes, geometry=geometry, challenge=None, preparation=preparation)

    def full_preparation(self) -> Preparation:
        """Returns `preparation`, completed with the data set's own fields."""
        names = self.voxel_info["name"].tolist() if "name" in self.voxel_info else None
        return replace(self.preparation, detect_repeats=self.detect_repeats, voxel_names=names)

    def known_runs(self) -> np.ndarray | None:
        """Returns the training trials' runs (n,), or None. Groups stand in where they look like runs."""
        return runs_among(self.groups) if self.runs is None and self.tr is None else self.runs

    def voxel_columns(self) -> dict[str, np.ndarray]:
        """Returns what is known of each voxel beside its ROI, as named columns (n_voxels,)."""
        return ({} if self.geometry is None else self.geometry.columns()) | self.voxel_info

    def _match_names(self) -> None:
        voxel_names = column_names_of(self.responses)
        if voxel_names is not None and not only_count(voxel_names):
            self.voxel_info = {"name": np.array(voxel_names)} | self.voxel_info
        stimuli = in_order_of(as_stimuli(self.stimuli), row_names_of(self.responses))
        self.stimuli = stimuli.given
        if self.test_stimuli is not None:
            test_stimuli = as_stimuli(self.test_stimuli, "test_stimuli")
            test_stimuli = in_order_of(test_stimuli, row_names_of(self.test_responses), "the test responses")
            self.test_stimuli = with_columns(test_stimuli, stimuli.column_names, "the test stimuli").given
        scored = self.responses if self.test_responses is None else self.test_responses
        rows = rows_for(row_names_of(scored), row_names_of(self.standard_errors), "the responses and their errors")
        self.test_responses = with_voxel_names(self.test_responses, voxel_names, "the test responses")
        self.standard_errors = with_voxel_names(self.standard_errors, voxel_names, "the standard errors")
        if rows is not None:
            self.standard_errors = np.asarray(self.standard_errors)[rows]
        self.groups = _labels_by_name(self.groups, stimuli.names, "the stimuli and their groups")
        self.runs = _labels_by_name(self.runs, stimuli.names, "the stimuli and their runs")
        self.rois = _labels_by_name(self.rois, voxel_names, "the voxels and their ROIs")

    def _remove_nuisance(self) -> None:
        if self.test_responses is not None and (self.nuisance is None) != (self.test_nuisance is None):
            raise InputError("with a test set, give both nuisance and test_nuisance, or neither")
        for name, of_responses in (("nuisance", "responses"), ("test_nuisance", "test_responses")):
            responses = getattr(self, of_responses)
            if getattr(self, name) is not None and responses is not None:
                terms = checked_nuisance(getattr(self, name), len(responses), name)
                setattr(self, name, terms)
                setattr(self, of_responses, without_nuisance(responses, nuisance_span(terms)))

    def _check_showings(self) -> None:
        if self.test_responses is not None and (self.showings is None) != (self.test_showings is None):
            raise InputError("with a test set, give both showings and test_showings, or neither")
        for showings, responses in ((self.showings, self.responses), (self.test_showings, self.test_responses)):
            if showings is None or responses is None:
                continue
            if not isinstance(showings, Showings) or not np.array_equal(
                np.unique(showings.rows), range(len(responses))
            ):
                raise InputError(
                    f"showings must be a Showings with one or more trials for each of the {len(responses)} rows"
                )

    def _check_standard_errors(self) -> None:
        errors = as_responses(self.standard_errors, "standard_errors")
        self.standard_errors = errors
        scored = self.responses if self.test_responses is None else self.test_responses
        if errors.shape != scored.shape:
            raise InputError(
                f"standard_errors have shape {tuple(errors.shape)} but the scored responses {tuple(scored.shape)}"
            )
        if (errors < 0).any():
            raise InputError("standard_errors hold negative values; give each response's standard error")

    def _check_test_set(self) -> None:
        test_stimuli = as_stimuli(self.test_stimuli, "test_stimuli")
        stimuli = as_stimuli(self.stimuli)
        if stimuli.kinds is not None:
            test_stimuli = in_layouts(test_stimuli, layouts_of(stimuli.kinds))
        self.stimuli, self.test_stimuli = (aligned.given for aligned in with_shared_columns(stimuli, test_stimuli))
        self.test_responses = as_responses(self.test_responses, "test_responses")
        require_paired(self.test_stimuli.shape, self.test_responses.shape)
        if self.test_responses.shape[1] != self.n_voxels:
            raise InputError(
                f"test_responses have shape {tuple(self.test_responses.shape)} but responses have shape "
                f"{tuple(self.responses.shape)}; both need the same voxels"
            )


def with_same_columns(subjects: Mapping[str, Dataset]) -> dict[str, Dataset]:
    """Put the named columns of every subject's stimuli in the first subject's order."""
    names = next(iter(subjects.values())).training.stimuli.column_names
    aligned = {}
    for name, dataset in subjects.items():
        stimuli = with_columns(dataset.training.stimuli, names, f"the stimuli of {name}").given
        aligned[name] = dataset if stimuli is dataset.stimuli else replace(dataset, stimuli=stimuli)
    return aligned


def _labels_by_name(labels: Labels, names: list[str] | None, subject: str) -> Labels:
    """Reorder a series of labels by its index, if that lists these names."""
    rows = rows_for(names, row_names_of(labels), subject)
    return labels if rows is None else np.asarray(labels)[rows]


def roi_labels(rois: object, n_voxels: int) -> np.ndarray:
    return np.array([label_text(label) for label in label_vector(rois, n_voxels, "rois", "voxels").tolist()])


def voxel_labels(n_voxels: int, rois: np.ndarray | None) -> dict[str, np.ndarray]:
    """Make the columns with which a table of voxels begins."""
    columns = {"voxel": np.arange(n_voxels)}
    return columns if rois is None else columns | {"roi": rois}


def regions_of(rois: np.ndarray | None) -> dict[str, np.ndarray]:
    """Map each ROI's name, in natural order, to the mask (n_voxels,) of its voxels."""
    return {} if rois is None else {name: rois == name for name in sorted(set(rois.tolist()), key=natural_key)}


def label_text(label: object) -> str:
    """Turn a region's label into text. MATLAB stores codes as floats, so 1.0 becomes "1"."""
    if isinstance(label, bytes):
        label = label.decode("utf-8", "replace")
    if isinstance(label, float) and label.is_integer():
        label = int(label)
    missing = label is None or label != label or not str(label).strip()
    return "unlabelled" if missing else str(label).strip()
