"""Measurements of any format, in one file or several, as samples by places."""

import glob
import math
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, first_few
from brainenc.core.files import PathLike
from brainenc.core.memory import budget, chunks, require_fits
from brainenc.data.array_files import in_memory, open_array, split_source
from brainenc.data.brain_files import Opened, is_brain_file, open_brain_file
from brainenc.data.geometry import Geometry
from brainenc.data.image_folder import natural_key
from brainenc.data.matrix_files import read_matrix
from brainenc.data.tables import is_table

Sources = PathLike | Sequence[PathLike]

GLMSINGLE_BETAS = ("betasmd", "modelmd")  # from Python, and from MATLAB
GLMSINGLE_FILE = "TYPED_FITHRF_GLMDENOISE_RR"


def each_source(sources: Sources) -> list[PathLike]:
    """One source, a list, or a pattern with * or ?, whose matches come in natural order."""
    if not isinstance(sources, str | os.PathLike):
        if not isinstance(sources, Sequence) or not sources:
            raise InputError(f"give a file, a list of files or a pattern; got {sources!r:.60}")
        return [own for source in sources for own in each_source(source)]
    try:
        split_source(sources)
    except InputError:
        pattern, colon, variable = os.path.expanduser(sources).rpartition(":")
        for own, suffix in ((pattern + colon + variable, ""), (pattern, colon + variable)):
            if matches := glob.glob(own.replace("[", "[[]")):
                return [name + suffix for name in sorted(matches, key=natural_key)]
        raise
    return [sources]


def open_file(source: PathLike) -> Opened:
    path, variable = split_source(source)
    if path.is_dir():
        betas = [own for own in sorted(path.glob(f"{GLMSINGLE_FILE}.*")) if own.suffix in (".npy", ".hdf5", ".mat")]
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

    `shape` is (n_samples, n_places), and `lengths` has the samples of each file, or pair of files.
    """

    def __init__(self, files: Sequence[Opened]) -> None:
        self.files, self.name = list(files), first_few((own.path for own in files), 2)
        sides = {side: [own for own in files if _side(own) == side] for side in sorted(set(map(_side, files)))}
        self._sides = list(sides.values())
        lengths = [[_shape(own)[0] for own in side] for side in self._sides]
        if len(sides) > 1 and ("" in sides or lengths[0] != lengths[1]):
            raise InputError(
                f"{self.name}: both hemispheres need as many files and samples, and lh or rh in their names"
            )
        for first, *others in self._sides:
            for other in others:
                if not same_space(first.space, other.space) or _shape(first)[1] != _shape(other)[1]:
                    raise InputError(
                        f"{first.path} holds {_places(first)} and {other.path} {_places(other)}, or the two lie "
                        "differently; files that follow each other need the same voxels"
                    )
        widths = tuple(_shape(side[0])[1] for side in self._sides)
        self.lengths, self.shape, self.space = lengths[0], (sum(lengths[0]), sum(widths)), files[0].space
        if len(sides) > 1:
            self.space = Geometry.whole("surface", widths, hemispheres=tuple(sides))

    @classmethod
    def open(cls, sources: Sources) -> "Recording":
        return cls([open_file(source) for source in each_source(sources)])

    @property
    def can_turn(self) -> bool:
        """Whether the format leaves open which axis counts the samples."""
        return self.space is None or (self.space.kind == "volume" and self.space.affine is None)

    @property
    def turned_length(self) -> int:
        return sum(own.array.shape[1 if own.space is None else 0] for own in self.files)

    def turned(self) -> "Recording":
        """Read with samples on the last axis of a matrix, or on the first axis of volumes."""
        if not self.can_turn:
            raise InputError(f"{self.name}: this format says which axis counts the samples; leave transposing out")
        return Recording([_turned(own) for own in self.files])

    def part(self, index: int) -> "Recording":
        """One file, or pair of files."""
        return Recording([side[index] for side in self._sides])

    def mapped(self) -> np.ndarray | None:
        """All of it, left on disk, if it is one large array that is stored as it will be used."""
        array = self.files[0].array
        if len(self.files) > 1 or not isinstance(array, np.memmap) or array.ndim != 2 or array.nbytes <= budget():
            return None
        return array if array.flags.c_contiguous and array.dtype in (np.float32, np.float64) else None

    def read(self, places: np.ndarray | None = None) -> np.ndarray:
        """(n_samples, len(places)); float64 if a matrix is stored so, and float32 otherwise."""
        is_wide = self.space is None and any(own.array.dtype == np.float64 for own in self.files)
        dtype = np.dtype(np.float64 if is_wide else np.float32)
        shape = self.shape[0], self.shape[1] if places is None else len(places)
        require_fits(
            math.prod(shape) * dtype.itemsize, f"{shape[0]:,} x {shape[1]:,} values of {self.name}", "give a mask"
        )
        places = np.arange(shape[1]) if places is None else places
        values, first = np.empty(shape, dtype), 0
        for side in self._sides:
            width = _shape(side[0])[1]
            columns = np.flatnonzero((places >= first) & (places < first + width))
            for own, rows in zip(side, np.split(values, np.cumsum(self.lengths)[:-1]), strict=True):
                if len(columns):
                    fill = _fill_from_volumes if len(own.array.shape) == 4 else _fill_from_matrix
                    fill(own.array, places[columns] - first, rows, columns)
            first += width
        return values


def same_space(first: Geometry | None, second: Geometry | None) -> bool:
    return first is second if first is None or second is None else first.matches(second)


def _side(file: Opened) -> str:
    return "".join(file.space.hemispheres) if file.space else ""


def _shape(file: Opened) -> tuple[int, int]:
    shape = file.array.shape
    return (shape[3], math.prod(shape[:3])) if len(shape) == 4 else shape


def _places(file: Opened) -> str:
    return str(file.space or f"{_shape(file)[1]:,} columns")


def _turned(file: Opened) -> Opened:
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
        own = np.flatnonzero((places >= part.start) & (places < part.stop))
        if len(own):
            out[:, columns[own]] = array[:, part][:, places[own] - part.start]


def _fill_from_volumes(array: Any, places: np.ndarray, out: np.ndarray, columns: np.ndarray) -> None:
    """Reads slabs along the axis on which the file is stored, each only as wide as the places in it."""
    indices, axis = np.stack(np.unravel_index(places, array.shape[:3])), _slowest_axis(array)
    for part in chunks(array.shape[axis], 16 * math.prod(array.shape) // array.shape[axis]):
        own = slice(None) if axis == 3 else (indices[axis] >= part.start) & (indices[axis] < part.stop)
        inside, rows = indices[:, own], part if axis == 3 else slice(0, len(out))
        if inside.size:
            corner = inside.min(1)
            box = tuple(map(slice, corner.tolist(), (inside.max(1) + 1).tolist()))
            out[rows, columns[own]] = array[(*box, rows)][tuple(inside - corner[:, None])].T
