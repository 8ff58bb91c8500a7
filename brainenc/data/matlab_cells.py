"""MATLAB cell arrays of numeric arrays."""

import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brainenc.core.errors import InputError


def read_cells(path: Path, variable: str, entries: Sequence[int]) -> Iterator[np.ndarray]:
    """Some entries, counted from 0, with MATLAB's axes in MATLAB's order. Version 7.3 is read an entry at a time."""
    from scipy import io  # slow to load

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path, "r") as file:
                cells = _checked(np.asarray(file[variable]).ravel(), path, variable, entries)
                for entry in entries:
                    stored = file[cells[entry]]
                    empty = stored.attrs.get("MATLAB_empty", 0)
                    yield _numeric(np.empty(0) if empty else stored[()].T, path, variable, entry)
        else:
            cells = io.loadmat(path, appendmat=False, variable_names=[variable])[variable].ravel(order="F")
            for entry in entries:
                yield _numeric(_checked(cells, path, variable, entries)[entry], path, variable, entry)
    except InputError:
        raise
    except KeyError as error:
        raise InputError(f"{path} has no variable named {variable!r}") from error
    except (
        OSError,
        ValueError,
        TypeError,
        IndexError,
        NotImplementedError,
        zlib.error,
        io.matlab.MatReadError,
    ) as error:
        raise InputError(f"{path} is damaged or incomplete ({error}); copy or download it again") from error


def _checked(cells: np.ndarray, path: Path, variable: str, entries: Sequence[int]) -> np.ndarray:
    if cells.dtype != object or len(cells) <= max(entries):
        raise InputError(f"{path}:{variable} must be a cell array with at least {max(entries) + 1} entries")
    return cells


def _numeric(value: Any, path: Path, variable: str, entry: int) -> np.ndarray:
    if value.dtype.kind not in "biuf" or value.size == 0:
        raise InputError(f"{path}: {variable}{{{entry + 1}}} is empty, or holds no numbers")
    return value
