"""Measurements of any format, in one file or several, as samples by places."""

import glob
import math
import os
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike
from brainenc.core.memory import budget, chunks, require_fits
from brainenc.data.bids.naming import pair_with_runs, run_entities
from brainenc.data.brain.files import Opened, hemisphere_of, is_brain_file, open_brain_file
from brainenc.data.geometry import Geometry
from brainenc.data.io.array_files import in_memory, is_matlab, open_array, split_source
from brainenc.data.io.image_folder import natural_key
from brainenc.data.io.matlab_cells import cell_arrays
from brainenc.data.io.matrix_files import read_matrix
from brainenc.data.io.tables import is_table
from brainenc.data.names import column_order

Sources = PathLike | Sequence[PathLike]

GLMSINGLE_BETAS = ("betasmd", "modelmd")  # from Python, and from MATLAB
GLMSINGLE_FILE = "TYPED_FITHRF_GLMDENOISE_RR"
SECOND_OF_A_PAIR = re.compile(r"\.(BRIK(\.gz)?|img)$")
RUN_NUMBER = re.compile(r"(?:run|ses|sess|session)[-_]?(\d+)", re.IGNORECASE)


def each_source(sources: Sources) -> list[PathLike]:
    """List the files of one source, a list, or a pattern with * or ?, whose matches come in natural order."""
    if not isinstance(sources, str | os.PathLike):
        if not isinstance(sources, Sequence) or not sources:
            raise InputError(f"give a file, a list of files or a pattern; got {sources!r:.60}")
        return [match for source in sources for match in each_source(source)]
    try:
        split_source(sources)
    except InputError:
        pattern, colon, variable = os.path.expanduser(sources).rpartition(":")
        for wildcard, suffix in ((pattern + colon + variable, ""), (pattern, colon + variable)):
            if matches := glob.glob(wildcard.replace("[", "[[]")):
                return [name + suffix for name in sorted(_one_of_each_pair(matches), key=natural_key)]
        raise
    return [sources]


def with_cells(sources: Sources, usual: str | None = None) -> list[PathLike]:
    """Do `each_source`, and list a MATLAB cell array of runs by its entries. The `usual` variable needs no naming."""
    listed: list[PathLike] = []
    for source in each_source(sources):
        path, variable = split_source(source)
        cells = cell_arrays(path) if path.is_file() and is_matlab(path) else {}
        name = variable or usual
        listed += [f"{path}:{name}{{{entry + 1}}}" for entry in range(cells[name])] if name in cells else [source]
    return listed


def _one_of_each_pair(names: list[str]) -> list[str]:
    """Keep only the header where AFNI or Analyze stores one data set in two files."""
    headers = {os.path.splitext(name)[0] for name in names if name.endswith((".HEAD", ".hdr"))}
    return [name for name in names if not (SECOND_OF_A_PAIR.search(name) and SECOND_OF_A_PAIR.sub("", name) in headers)]


def sides_of(sources: Sequence[PathLike]) -> list[str]:
    """Name the hemisphere of each plain array, if all are named after one and both occur.

    Left and right may be tasks.
    """
    sides = []
    for source in sources:
        path, variable = split_source(source)
        name = re.sub("left|right", "", f"{variable or ''}.{path.name}", flags=re.IGNORECASE)
        sides.append(hemisphere_of(Path(name.replace("/", "."))))
    return sides if set(sides) == {"lh", "rh"} else [""] * len(sides)


def open_file(source: PathLike) -> Opened:
    path, variable = split_source(source)
    if path.is_dir():
        betas = [file for file in sorted(path.glob(f"{GLMSINGLE_FILE}.*")) if file.suffix in (".npy", ".hdf5", ".mat")]
        if len(betas) != 1:
            raise InputError(f"{path} is a folder without GLMsingle's one {GLMSINGLE_FILE} file; name a file in it")
        return open_file(betas[0])
    if is_brain_file(path):
        if variable is not None:
            raise InputError(f"{path} holds one unnamed array; leave out ':{variable}'")
        return open_brain_file(path)
    if is_table(path) and variable is None:
        table = read_matrix(path)
        return Opened(path, table.values, row_names=table.row_names, column_names=table.column_names)
    array = open_array(source, GLMSINGLE_BETAS)
    shape = tuple(array.shape)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{source} must hold real numbers; got an array of type {array.dtype}")
    if not 1 <= len(shape) <= 4 or 0 in shape:
        raise InputError(f"{source} must have shape (n_stimuli, n_voxels), or (X, Y, Z, n_stimuli); got {shape}")
    if len(shape) == 4 and shape[1:3] == (1, 1):  # how GLMsingle returns a matrix
        return Opened(path, in_memory(array, str(source))[:, 0, 0].T)
    if len(shape) > 2:
        require_fits(16 * math.prod(shape[:3]), f"one volume of {source}")
        volumes = array if len(shape) == 4 else in_memory(array, str(source))[..., None]
        return Opened(path, volumes, Geometry.whole("volume", shape[:3]))
    return Opened(path, array if len(shape) == 2 else in_memory(array, str(source))[:, None])


class Recording:
    """Files end to end in time. Those of the two hemispheres lie side by side, the left first.

    `shape` is (n_samples, n_places). `lengths` has the samples of each file, or pair of files, and `widths` the places
    of each of the `hemispheres`. Columns with names are matched by name between files.
    """

    def __init__(self, files: Sequence[Opened]) -> None:
        self.files = list(files)
        self.name = first_few((file.path for file in files), 2)
        sides = {side: [file for file in files if _side(file) == side] for side in sorted(set(map(_side, files)))}
        if len(sides) == 2 and len(sides.get("lh", ())) == len(sides.get("rh", ())) > 1:
            left = [file.path for file in sides["lh"]]
            right = [file.path for file in sides["rh"]]
            sides["rh"] = [sides["rh"][number] for number in pair_with_runs(right, left, "the right hemisphere")]
        self._sides = list(sides.values())
        self.hemispheres = tuple(sides)
        lengths = [[_shape(file)[0] for file in side] for side in self._sides]
        hint = "; if voxels come first, set transposing to true" if files[0].space is None else ""
        if len(sides) > 1 and ("" in sides or lengths[0] != lengths[1]):
            raise InputError(
                f"{self.name}: both hemispheres need as many files and samples, and lh or rh in their names{hint}"
            )
        for first, *others in self._sides:
            for other in others:
                if not same_space(first.space, other.space) or _shape(first)[1] != _shape(other)[1]:
                    raise InputError(
                        f"{first.path} holds {_places(first)} and {other.path} {_places(other)}, or the two lie "
                        f"differently; files that follow each other need the same voxels{hint}"
                    )
        self.widths = tuple(_shape(side[0])[1] for side in self._sides)
        self.lengths = lengths[0]
        self.shape = (sum(self.lengths), sum(self.widths))
        self.space = files[0].space
        if len(sides) > 1 and self.space is not None:
            self.space = Geometry.whole("surface", self.widths, hemispheres=self.hemispheres)

    @classmethod
    def open(cls, sources: Sources, transpose: bool | None = None) -> "Recording":
        """Open files of responses. With `transpose`, they are `turned`."""
        listed = each_source(sources)
        distinct = {(os.path.abspath(path), variable) for path, variable in map(split_source, listed)}
        if len(distinct) < len(listed):
            warn(f"{first_few(listed, 3)}: a file is listed twice, so its noise counts as signal; list each once")
        files = [open_file(source) for source in listed]
        if all(file.space is None for file in files):
            files = [replace(file, side=side) for file, side in zip(files, sides_of(listed), strict=True)]
        return cls([_turned(file) for file in files] if transpose else files)

    @property
    def first_files(self) -> list[Opened]:
        """One for each of the `lengths`: of a pair, the left hemisphere's."""
        return self._sides[0]

    @property
    def paths(self) -> list[Path]:
        return [file.path for file in self.first_files]

    @property
    def row_names(self) -> list[str] | None:
        names = [name for file in self._sides[0] for name in file.row_names or ()]
        return names if len(names) == self.shape[0] else None

    @property
    def column_names(self) -> list[str] | None:
        names = [name for side in self._sides for name in side[0].column_names or ()]
        return names if len(names) == self.shape[1] and all(names) else None

    @property
    def run_starts(self) -> list[int]:
        """The files that begin a run. Each does, except where a run is stored as one file a volume."""
        if max(self.lengths) > 1:
            return list(range(len(self.lengths)))
        starts = [0] + [number for number, pair in enumerate(pairwise(self.paths), 1) if _starts_anew(*pair)]
        return starts if len(starts) < len(self.paths) else [0]

    @property
    def runs(self) -> np.ndarray:
        """(n_samples,) the run of each, by its file."""
        run_of_file = np.searchsorted(self.run_starts, np.arange(len(self.lengths)), "right") - 1
        return np.repeat(run_of_file, self.lengths)

    def in_order(self, numbers: Sequence[int]) -> "Recording":
        """Put the files, or pairs of files, in another order."""
        return Recording([side[number] for side in self._sides for number in numbers])

    @property
    def can_turn(self) -> bool:
        """Whether the format leaves open which axis counts the samples."""
        return self.space is None or (self.space.kind == "volume" and self.space.affine is None)

    @property
    def turned_length(self) -> int:
        return sum(file.array.shape[1 if file.space is None else 0] for file in self._sides[0])

    def turned(self) -> "Recording":
        """Read with samples on the last axis of a matrix, or on the first axis of volumes."""
        return Recording([_turned(file) for file in self.files])

    def mapped(self) -> np.ndarray | None:
        """Map the whole recording from disk, if it is one large array that is stored as it will be used."""
        array = self.files[0].array
        if len(self.files) > 1 or not isinstance(array, np.memmap) or array.ndim != 2 or array.nbytes <= budget():
            return None
        return array if array.flags.c_contiguous and array.dtype in (np.float32, np.float64) else None

    def read(self, places: np.ndarray | None = None) -> np.ndarray:
        """Read some voxels (n_samples, len(places)): in float64 if a matrix is stored so, and otherwise in float32."""
        is_wide = self.space is None and any(file.array.dtype == np.float64 for file in self.files)
        dtype = np.dtype(np.float64 if is_wide else np.float32)
        shape = self.shape[0], self.shape[1] if places is None else len(places)
        require_fits(
            math.prod(shape) * dtype.itemsize, f"{shape[0]:,} x {shape[1]:,} values of {self.name}", "give a mask"
        )
        places = np.arange(shape[1]) if places is None else places
        values = np.empty(shape, dtype)
        first = 0
        for side in self._sides:
            width = _shape(side[0])[1]
            columns = np.flatnonzero((places >= first) & (places < first + width))
            for file, rows in zip(side, np.split(values, np.cumsum(self.lengths)[:-1]), strict=True):
                order = column_order(file.column_names, side[0].column_names, f"the responses in {file.path}")
                stored = places[columns] - first if order is None else order[places[columns] - first]
                if len(columns):
                    fill = _fill_from_volumes if len(file.array.shape) == 4 else _fill_from_matrix
                    fill(file.array, stored, rows, columns)
            first += width
        return values


def same_space(first: Geometry | None, second: Geometry | None) -> bool:
    return first is second if first is None or second is None else first.matches(second)


def _side(file: Opened) -> str:
    return "".join(file.space.hemispheres) if file.space else file.side


def _starts_anew(before: Path, after: Path) -> bool:
    """Tell whether a new run starts between two volumes: their folder or run differs, or their count starts again."""
    labels = [(path.parent, run_entities(path), RUN_NUMBER.findall(path.name)) for path in (before, after)]
    if labels[0] != labels[1]:
        return True
    first = [int(number) for number in re.findall("\\d+", before.name)]
    second = [int(number) for number in re.findall("\\d+", after.name)]
    is_one_pattern = re.sub(r"\d+", "#", before.name) == re.sub(r"\d+", "#", after.name)
    return is_one_pattern and any(new <= 1 and old > new + 8 for old, new in zip(first, second, strict=True))


def _shape(file: Opened) -> tuple[int, int]:
    shape = file.array.shape
    return (shape[3], math.prod(shape[:3])) if len(shape) == 4 else shape


def _places(file: Opened) -> str:
    return str(file.space or f"{_shape(file)[1]:,} columns")


def _turned(file: Opened) -> Opened:
    if file.space is not None and (file.space.kind != "volume" or file.space.affine is not None):
        raise InputError(f"{file.path}: this format says which axis counts the samples; leave transposing out")
    if file.space is None:
        return replace(
            file, array=file.array.transpose([1, 0]), row_names=file.column_names, column_names=file.row_names
        )
    return replace(file, array=file.array.transpose([1, 2, 3, 0]), space=Geometry.whole("volume", file.array.shape[1:]))


def _slowest_axis(array: Any) -> int:
    return int(np.argmax(np.abs(array.strides))) if isinstance(array, np.ndarray) else array.slowest_axis


def _fill_from_matrix(array: Any, places: np.ndarray, out: np.ndarray, columns: np.ndarray) -> None:
    everything = np.array_equal(places, np.arange(array.shape[1])) and len(columns) == out.shape[1]
    if _slowest_axis(array) == 0:
        for rows in chunks(len(out), 16 * array.shape[1]):
            out[rows, slice(None) if everything else columns] = array[rows] if everything else array[rows][:, places]
        return
    for part in chunks(array.shape[1], 16 * len(out)):
        inside = np.flatnonzero((places >= part.start) & (places < part.stop))
        if len(inside):
            out[:, columns[inside]] = array[:, part][:, places[inside] - part.start]


def _fill_from_volumes(array: Any, places: np.ndarray, out: np.ndarray, columns: np.ndarray) -> None:
    """Read voxels from volumes, in slabs along the file's slowest axis, each only as wide as the places in it."""
    indices = np.stack(np.unravel_index(places, array.shape[:3]))
    axis = _slowest_axis(array)
    for part in chunks(array.shape[axis], 16 * math.prod(array.shape) // array.shape[axis]):
        in_slab = slice(None) if axis == 3 else (indices[axis] >= part.start) & (indices[axis] < part.stop)
        inside = indices[:, in_slab]
        rows = part if axis == 3 else slice(0, len(out))
        if inside.size:
            corner = inside.min(1)
            box = tuple(map(slice, corner.tolist(), (inside.max(1) + 1).tolist()))
            out[rows, columns[in_slab]] = array[(*box, rows)][tuple(inside - corner[:, None])].T
