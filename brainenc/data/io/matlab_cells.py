"""MATLAB cell arrays of numeric arrays."""

import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brainenc.core.errors import InputError
from brainenc.data.io.damage import reading

ENTRY = re.compile(r"(\w+)\{([1-9]\d*)\}")  # as in data{1}


def read_cells(path: Path, variable: str, entries: Sequence[int]) -> Iterator[np.ndarray]:
    """Read some entries of a cell array, counted from 0, with axes in MATLAB's order.

    Version 7.3 is read one at a time.
    """
    from scipy import io  # slow to load

    with reading(path, io.matlab.MatReadError):
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                cells = _checked(file, path, variable, entries)
                for entry in entries:
                    stored = file[cells[entry]]
                    empty = stored.attrs.get("MATLAB_empty", 0)
                    yield _numeric(np.empty(0) if empty else stored[()].T, path, variable, entry)
        else:
            cells = _checked(io.loadmat(path, appendmat=False, variable_names=[variable]), path, variable, entries)
            for entry in entries:
                yield _numeric(cells[entry], path, variable, entry)


def cell_arrays(path: Path) -> dict[str, int]:
    """Count the entries of each cell array in a MATLAB file."""
    from scipy import io  # slow to load

    with reading(path, io.matlab.MatReadError):
        if not h5py.is_hdf5(path):
            return {name: math.prod(shape) for name, shape, kind in io.whosmat(path, appendmat=False) if kind == "cell"}
        with h5py.File(path, "r") as file:
            return {name: stored.size for name, stored in file.items() if stored.attrs.get("MATLAB_class") == b"cell"}


def _checked(content: Any, path: Path, variable: str, entries: Sequence[int]) -> np.ndarray:
    if variable not in content:
        raise InputError(f"{path} has no variable named {variable!r}")
    cells = np.asarray(content[variable]).ravel("C" if isinstance(content, h5py.File) else "F")
    if cells.dtype != object or len(cells) <= max(entries):
        raise InputError(f"{path}:{variable} must be a cell array with at least {max(entries) + 1} entries")
    return cells


def _numeric(value: np.ndarray, path: Path, variable: str, entry: int) -> np.ndarray:
    if value.dtype.kind not in "biuf" or value.size == 0:
        raise InputError(f"{path}: {variable}{{{entry + 1}}} is empty, or holds no numbers")
    return value
