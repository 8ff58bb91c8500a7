"""Arrays from npy, npz, HDF5 and MATLAB files. The format is told from the content, and nothing is unpickled."""

import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brainenc.core.errors import InputError, first_few
from brainenc.core.files import PathLike


def split_source(source: PathLike) -> tuple[Path, str | None]:
    """`file` or `file:variable` -> an existing path and the variable. A file with a colon in its name wins."""
    whole = Path(source).expanduser()
    if whole.exists():
        return whole, None
    file, colon, variable = str(source).rpartition(":")
    if colon and Path(file).expanduser().is_file():
        return Path(file).expanduser(), variable
    raise InputError(f"{source}: no such file or folder")


def open_array(source: PathLike) -> Any:
    """The array in `file` or `file:variable`, with MATLAB's axes in MATLAB's order.

    Numbers in npy, HDF5 and MAT 7.3 files stay on disk until they are indexed.
    """
    path, variable = split_source(source)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give an npy, npz, HDF5 or MAT file")
    with path.open("rb") as file:
        header = file.read(128)
    try:
        if header.startswith(b"\x93NUMPY"):
            if variable is not None:
                raise InputError(f"{path} holds one unnamed array; leave out ':{variable}'")
            return np.load(path, mmap_mode="r")
        if header.startswith(b"PK"):
            with path.open("rb") as file, np.load(file) as archive:
                return np.asarray(archive[_choose(path, variable, archive.files)])
        if h5py.is_hdf5(path) or header[124:128] == b"\x00\x02IM":  # MAT 7.3, by its version field
            return _open_hdf5(path, variable, matlab=header.startswith(b"MATLAB"))
        if header[126:128] in (b"IM", b"MI"):
            return _read_mat5(path, variable)
    except InputError:
        raise
    except (OSError, ValueError, TypeError, IndexError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "pickle" in str(error) or "Python objects" in str(error):
            raise InputError(f"{path} holds pickled objects, which can run code; save a plain array instead") from error
        raise InputError(f"{path} is damaged or incomplete ({error}); copy or export it again") from error
    raise InputError(f"{path} is not an npy, npz, HDF5 or MAT (version 5 or 7.3) file; save it as one of these")


def read_array(source: PathLike) -> np.ndarray:
    """As `open_array`, but read into memory."""
    return np.array(open_array(source))


class Hdf5Array:
    """An HDF5 data set that is read by rows. `axes` says which stored axis each of its own axes is."""

    def __init__(self, stored: h5py.Dataset, axes: list[int]) -> None:
        self._stored, self._axes = stored, axes
        self.shape = tuple(stored.shape[axis] for axis in axes)
        self.dtype = stored.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        try:
            return self._stored[(slice(None),) * self._axes[0] + (rows,)].transpose(self._axes)
        except OSError as error:
            raise InputError(f"{self._stored.file.filename} is damaged ({error}); copy or export it again") from error

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def transpose(self, axes: list[int]) -> "Hdf5Array":
        return Hdf5Array(self._stored, [self._axes[axis] for axis in axes])


def _choose(path: Path, variable: str | None, available: Iterable[str]) -> str:
    names = list(available)
    if not names:
        raise InputError(f"{path} holds no arrays")
    if variable is None and len(names) == 1:
        return names[0]
    if variable is None:
        raise InputError(f"{path} holds several arrays ({first_few(names, 12)}); name one, as in {path}:{names[0]}")
    if variable not in names:
        raise InputError(f"{path} has no array named {variable!r}; it holds {first_few(names, 12)}")
    return variable


def _open_hdf5(path: Path, variable: str | None, matlab: bool) -> Any:
    file = h5py.File(path, "r")  # stays open for as long as the data set is in use
    names: list[str] = []
    file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
    name = _choose(path, variable and variable.lstrip("/"), (name for name in names if not name.startswith("#")))
    stored = file[name]
    if stored.shape is None or stored.attrs.get("MATLAB_empty", 0):
        raise InputError(f"{path}:{name} is empty")
    if "MATLAB_sparse" in stored.parent.attrs:
        raise InputError(f"{path}:{name} is part of a sparse matrix; save full(...) of it instead")
    kind = stored.attrs.get("MATLAB_class")
    if kind in (b"char", "char"):
        return np.array(_matlab_text(stored))
    if kind in (b"cell", "cell"):
        entries = [file[reference] for reference in stored[()].T.flat]
        if any(entry.attrs.get("MATLAB_class") not in (b"char", "char") for entry in entries):
            raise InputError(f"{path}:{name} is a cell array of more than text; save a numeric array instead")
        return np.array([" ".join(_matlab_text(entry)) for entry in entries]).reshape(stored.shape[::-1])
    if h5py.check_string_dtype(stored.dtype):
        return np.array(stored.asstr("utf-8")[()], dtype=str)
    if stored.ndim == 0:
        return np.asarray(stored[()])
    # HDF5 shows every axis of a MATLAB array reversed.
    axes = list(range(stored.ndim))
    return Hdf5Array(stored, axes[::-1] if matlab or kind is not None else axes)


def _matlab_text(stored: h5py.Dataset) -> list[str]:
    """The rows of a MAT 7.3 character matrix."""
    if stored.attrs.get("MATLAB_empty", 0):
        return [""]
    return [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(stored[()].T)]


def _read_mat5(path: Path, variable: str | None) -> np.ndarray:
    from scipy import io, sparse  # slow to load

    try:
        name = _choose(path, variable, (entry[0] for entry in io.whosmat(path, appendmat=False)))
        value = io.loadmat(path, appendmat=False, variable_names=[name])[name]
    except io.matlab.MatReadError as error:
        raise ValueError(error) from error
    if sparse.issparse(value):
        return value.toarray()
    if value.dtype == object and all(entry.dtype.kind == "U" for entry in value.flat):
        return np.array([" ".join(entry) for entry in value.flat]).reshape(value.shape)
    if value.dtype.kind in "OV":
        raise InputError(f"{path}:{name} is a MATLAB struct or cell array; save a numeric array instead")
    return value
