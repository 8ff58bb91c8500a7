"""BdPy files, in which voxels, labels and run numbers are columns of one matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from brainenc.core.errors import InputError, first_few, flag
from brainenc.core.files import PathLike
from brainenc.data.brain.files import Opened
from brainenc.data.brain.recordings import Recording
from brainenc.data.dataset import Dataset, label_text
from brainenc.data.io.array_files import open_array, read_array, split_source
from brainenc.data.io.damage import reading
from brainenc.data.io.stimulus_files import ImageSize, named_stimuli
from brainenc.data.io.tables import DELIMITERS, NUMBER, Table, read_text, split_rows
from brainenc.data.levels import level_in_place
from brainenc.data.loaders.trials import STIMULUS, runs_as_groups
from brainenc.data.preparation import Preparation
from brainenc.data.splits import group_codes

MATRIX = ("dataset", "dataSet")
METADATA = ("metadata", "metaData")
STIMULUS_KEYS = ("stimulus_name", "stimulus_id", "image_index", "Label")
POSITIONS = tuple(f"voxel_{axis}" for axis in "xyzijk")
TRAINING = 1  # the codes of DataType in Generic Object Decoding
PERCEPTION_TEST = 2


@dataclass(frozen=True)
class BdpyFile:
    """`metadata` has a row (n_columns,) for each key: 1 in its columns, or a value a voxel, and NaN elsewhere."""

    path: Path
    matrix: Recording
    metadata: dict[str, np.ndarray]

    @classmethod
    def open(cls, source: PathLike) -> Self:
        path, _ = split_source(source)
        matrix = open_array(path, MATRIX)
        with reading(path):
            keys, values = _metadata(path)
        if len(matrix.shape) != 2 or values.shape != (len(keys), matrix.shape[1]):
            raise InputError(f"{path}: metadata of shape {values.shape} does not fit data of shape {matrix.shape}")
        return cls(path, Recording([Opened(path, matrix)]), dict(zip(keys, values, strict=True)))

    def columns(self, key: str) -> np.ndarray:
        if key not in self.metadata or not (self.metadata[key] == 1).any():
            raise InputError(f"{self.path} has no columns under {key!r}; its keys are {first_few(self.metadata, 30)}")
        return np.flatnonzero(self.metadata[key] == 1)

    def labels(self, key: str) -> np.ndarray:
        if len(columns := self.columns(key)) > 1:
            raise InputError(f"{self.path}: {key} has {len(columns)} columns, but labels need one; choose another key")
        return self.matrix.read(columns)[:, 0]

    def names(self, key: str) -> dict[float, str]:
        """Read the names that the file's vmap gives to the labels under a key."""
        if not h5py.is_hdf5(self.path):
            return {}
        with reading(self.path), h5py.File(self.path, "r") as file:
            return {float(number): label_text(name[()]) for number, name in file.get(f"vmap/{key}", {}).items()}


def load_bdpy(
    responses: PathLike,
    stimuli: PathLike,
    *,
    test_responses: PathLike | None = None,
    test_stimuli: PathLike | None = None,
    voxel_key: str = "VoxelData",
    stimulus_key: str | None = None,
    stimulus_table: PathLike | None = None,
    roi_keys: Sequence[str] | None = None,
    run_key: str | None = None,
    split_key: str | None = None,
    test_code: float = PERCEPTION_TEST,
    image_size: ImageSize = None,
    field_of_view: float | None = None,
    zscore_runs: bool = False,
    detrend: int | None = None,
) -> Dataset:
    """Load a BdPy file, .h5 or .mat, with its images. Key names differ between data sets, so each can be given.

    Args:
        responses: the file.
        stimuli: a folder of images, or an array whose rows the labels number.
        test_responses: a second file, for data sets that keep their test trials apart.
        test_stimuli: the same for the test trials; by default `stimuli`.
        voxel_key: selects the voxels, such as "ROI_V1".
        stimulus_key: labels each trial's stimulus; by default the first of `STIMULUS_KEYS` that is there.
        stimulus_table: each label and its image, where the file has no vmap that names the images: two columns, or
            among others those headed `label` and `file`.
        roi_keys: by default all that start with `ROI_`. A voxel in several gets the smallest.
        run_key: by default "Run", if that is there.
        split_key: by default "DataType", if that is there. Code 1 trains, `test_code` tests, and the rest is left out.
        test_code: the code of the test trials under `split_key`.
        image_size: pixels, as one side or (height, width), to which images are cropped and resampled.
        field_of_view: degrees across the images' longer side.
        zscore_runs, detrend: as for `load_arrays`.

    Returns:
        The data set, one row a trial.
    """
    file = BdpyFile.open(responses)
    voxels = file.columns(voxel_key)
    other = None if test_responses is None else BdpyFile.open(test_responses)
    positions = {key: file.metadata[key][voxels] for key in POSITIONS if key in file.metadata}
    rows = test_rows = np.arange(file.matrix.shape[0])
    if other is not None:
        test_rows = np.arange(other.matrix.shape[0])
        theirs = other.columns(voxel_key)
        known = ((positions[key], other.metadata[key][theirs]) for key in positions if key in other.metadata)
        if len(theirs) != len(voxels) or not all(np.array_equal(*pair, equal_nan=True) for pair in known):
            raise InputError(f"{file.path} and {other.path} differ in the voxels of {voxel_key}")
    elif key := _key(file, split_key, ("DataType",)):
        rows = np.flatnonzero(file.labels(key) == TRAINING)
        test_rows = np.flatnonzero(file.labels(key) == test_code)
        if not len(rows) or not len(test_rows) or test_code == TRAINING:
            codes = first_few(map(label_text, np.unique(file.labels(key)).tolist()))
            raise InputError(f"{file.path}: {key} holds {codes}, but needs {TRAINING} and another, data.test_code")
        other = file

    def trials(part: BdpyFile, rows: np.ndarray, source: PathLike) -> tuple[Any, np.ndarray, list[str], Any]:
        names = _stimulus_names(part, rows, stimulus_key, stimulus_table)
        values = part.matrix.read(part.columns(voxel_key))[rows].astype(np.float32)
        key = _key(part, run_key if part is file or run_key in part.metadata else None, ("Run",))
        runs = group_codes(part.labels(key)[rows], len(rows)) if key else None
        level_in_place(values, runs, flag("zscore_runs", zscore_runs), detrend)
        return named_stimuli(source, names, image_size), values, names, runs

    shown, values, names, runs = trials(file, rows, stimuli)
    test = (None,) * 4 if other is None else trials(other, test_rows, test_stimuli or stimuli)
    test_shown, test_values, test_names, test_runs = test
    return Dataset(
        shown,
        values,
        test_shown,
        test_values,
        rois=_rois(file, voxels, roi_keys),
        groups=None if runs is None else runs_as_groups(np.array(names), runs),
        runs=runs,
        test_runs=test_runs,
        preparation=Preparation(zscore_runs, detrend, image_size=image_size),
        name=file.path.stem,
        stimulus_names=names,
        test_stimulus_names=test_names,
        voxel_info={"file_column": voxels} | positions,
        field_of_view=field_of_view,
    )


def _metadata(path: Path) -> tuple[list[str], np.ndarray]:
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            name = next((name for name in METADATA if name in file), None)
        found = name and [read_array(f"{path}:{name}/{part}") for part in ("key", "value")]
    else:
        from scipy import io  # slow to load

        content = io.loadmat(path, appendmat=False, variable_names=METADATA, simplify_cells=True)
        found = next(([content[name]["key"], content[name]["value"]] for name in METADATA if name in content), None)
    if not found:
        raise InputError(f"{path} has no metadata, so it is not a BdPy file; try data=arrays")
    return [str(key).strip() for key in np.ravel(found[0])], np.atleast_2d(found[1]).astype(np.float64)


def _key(file: BdpyFile, given: str | None, usual: Sequence[str]) -> str | None:
    return given or next((key for key in usual if key in file.metadata), None)


def _stimulus_names(file: BdpyFile, rows: np.ndarray, key: str | None, listing: PathLike | None) -> list[str]:
    key = _key(file, key, STIMULUS_KEYS) or STIMULUS_KEYS[0]
    labels = file.labels(key)[rows].tolist()
    names = file.names(key)
    source = f"the vmap of {file.path}"
    if listing is not None:
        names = _listed_images(split_source(listing)[0], key)
        source = str(listing)
    if names and (unnamed := sorted({label_text(label) for label in labels if not names.get(label)})):
        raise InputError(f"{source} names no image for {key} {first_few(unnamed, 3)}")
    return [names.get(label) or label_text(label) for label in labels]


def _listed_images(path: Path, key: str) -> dict[float, str]:
    """Read the table that gives each label's image."""
    table = _without_header(path) or Table.read(path, STIMULUS)
    labels = table.numbers(table.find("label", "id", key) or "label")[:, 0].tolist()
    table.refuse([labels.index(label) < row for row, label in enumerate(labels)], "repeats a label; keep one")
    return dict(zip(labels, table.text(table.find(*STIMULUS) or "file"), strict=True))


def _without_header(path: Path) -> Table | None:
    """Read a table with one column of numbers and one of names, as Generic Object Decoding has."""
    text = read_text(path, western=True)
    for delimiter in DELIMITERS:
        rows = split_rows(path, text, delimiter)
        layouts = {tuple(bool(NUMBER.fullmatch(cell)) for cell in cells) for _, cells in rows}
        if layouts in ({(True, False)}, {(False, True)}):
            return Table(path, delimiter, ["label" if is_number else "file" for is_number in layouts.pop()], rows)
    return None


def _rois(file: BdpyFile, voxels: np.ndarray, keys: Sequence[str] | None) -> np.ndarray | None:
    usual = [key for key, row in file.metadata.items() if key.startswith("ROI_") and (row == 1).any()]
    members = {key: file.columns(key) for key in (usual if keys is None else np.ravel(keys).tolist())}
    rois = np.full(len(voxels), None, object)
    for key in sorted(members, key=lambda key: -len(members[key])):
        rois[np.isin(voxels, members[key])] = key.removeprefix("ROI_")
    return rois if members else None
