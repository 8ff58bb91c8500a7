"""Arrays from npy, npz, HDF5 and MATLAB files, told apart by their content, and from tables."""

import math
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import DTypeLike

from brainenc.core.errors import InputError, first_few
from brainenc.core.files import PathLike, require_fetched
from brainenc.core.memory import require_fits
from brainenc.data.io.damage import reading
from brainenc.data.io.matlab_cells import ENTRY, read_cells
from brainenc.data.io.matrix_files import read_matrix
from brainenc.data.io.pickles import read_pickled
from brainenc.data.io.tables import Table, heading, is_table

MATLAB_BYTES = {"logical": 1, "int8": 1, "uint8": 1, "int16": 2, "uint16": 2, "single": 4}


def split_source(source: PathLike) -> tuple[Path, str | None]:
    """Split `file` or `file:variable` into an existing path and the variable. A file with a colon in its name wins."""
    whole = Path(source).expanduser()
    require_fetched(whole)
    if whole.exists():
        return whole, None
    file, colon, variable = str(source).rpartition(":")
    require_fetched(Path(file).expanduser())
    if colon and Path(file).expanduser().is_file():
        return Path(file).expanduser(), variable
    raise InputError(f"{source}: no such file or folder")


def open_array(source: PathLike, usual: Sequence[str] = ()) -> Any:
    """Open the array in `file` or `file:variable`, with MATLAB's axes in MATLAB's order.

    Numbers in npy, HDF5 and MAT 7.3 files stay on disk until they are indexed. Of several variables, one with a
    `usual` name needs no naming.
    """
    path, variable = split_source(source)
    if path.is_dir():
        raise InputError(f"{path} is a folder; give an npy, npz, HDF5 or MAT file")
    header = _header(path)
    if header.startswith(b"MATLAB") and (entry := ENTRY.fullmatch(variable or "")):
        (values,) = read_cells(path, entry[1], [int(entry[2]) - 1])
        return values
    with reading(path):
        if header.startswith(b"\x93NUMPY"):
            return _open_npy(path, variable, usual)
        if header.startswith(b"PK"):
            return _read_npz(path, variable, usual)
        if h5py.is_hdf5(path) or header[124:128] == b"\x00\x02IM":  # MAT 7.3, by its version field
            return _open_hdf5(path, variable, usual, matlab=header.startswith(b"MATLAB"))
        if header[126:128] in (b"IM", b"MI") and not is_table(path):
            return _read_mat5(path, variable, usual)
    if is_table(path):
        return read_matrix(path).values if variable is None else Table.read(path, [heading(variable)]).numbers(variable)
    raise InputError(
        f"{path} is not an npy, npz, HDF5 or MAT (version 5 or 7.3) file, nor named .csv, .tsv or .txt; save it as one"
    )


def read_array(source: PathLike) -> np.ndarray:
    """Read an array into memory, with MATLAB's axes in MATLAB's order.

    Args:
        source: `file` or `file:variable`: npy, npz, HDF5, MAT, or a table.

    Returns:
        The array, in its stored shape and type.
    """
    return in_memory(open_array(source), str(source))


def in_memory(array: Any, name: str) -> np.ndarray:
    if type(array) is np.ndarray:
        return array if array.flags.writeable else array.copy()
    require_fits(math.prod(array.shape) * array.dtype.itemsize, name)
    return np.array(array) if isinstance(array, np.ndarray) else np.asarray(array)


def is_matlab(source: PathLike) -> bool:
    return _header(split_source(source)[0]).startswith(b"MATLAB")


def read_dictionary(path: Path) -> dict[Any, Any]:
    """Read the dictionary that `np.save` pickled into a file."""
    with reading(path), path.open("rb") as file:
        content = read_pickled(path, file.tell()) if _npy_header(file)[1].hasobject else None
    if content is None or content.ndim or not isinstance(content[()], dict):
        raise InputError(f"{path} holds no dictionary")
    return content[()]


def _header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(128)


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    read = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype


def _open_npy(path: Path, variable: str | None, usual: Sequence[str]) -> np.ndarray:
    with path.open("rb") as file:
        content: Any = read_pickled(path, file.tell()) if _npy_header(file)[1].hasobject else None
    if content is not None and content.ndim == 0 and isinstance(content[()], dict):
        arrays = {str(key): value for key, value in content[()].items() if isinstance(value, np.ndarray | np.generic)}
        content = np.asarray(arrays[_choose(path, variable, arrays, usual)])
    elif variable is not None:
        raise InputError(f"{path} holds one unnamed array; leave out ':{variable}'")
    if content is None:
        return np.load(path, mmap_mode="r")
    if content.dtype.hasobject and not all(isinstance(entry, str) for entry in content.flat):
        raise InputError(f"{path} holds pickled objects other than text; save a plain array instead")
    return content.astype(str) if content.dtype.hasobject else content


def _read_npz(path: Path, variable: str | None, usual: Sequence[str]) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        if not names and archive.namelist():
            raise InputError(f"{path} is a zip file without arrays; if it is a spreadsheet, save it as CSV")
        name = _choose(path, variable, names, usual)
        with archive.open(f"{name}.npy") as file:
            shape, dtype = _npy_header(file)
            if dtype.hasobject:
                raise InputError(f"{path}:{name} holds pickled objects, which can run code; save a plain array instead")
            require_fits(math.prod(shape) * dtype.itemsize, f"{path}:{name}", "save it as npy or HDF5")
            file.seek(0)
            return np.lib.format.read_array(file)


class Hdf5Array:
    """An HDF5 data set that is read by rows. `axes` says which stored axis each of its own axes is."""

    def __init__(self, stored: h5py.Dataset, axes: list[int]) -> None:
        self._stored = stored
        self._axes = axes
        self.shape = tuple(stored.shape[axis] for axis in axes)
        self.dtype = stored.dtype

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def slowest_axis(self) -> int:
        """The one to read along: the outermost stored axis that the file's chunks do not span."""
        sides = self._stored.shape
        chunk = self._stored.chunks or (1,) * len(self.shape)
        return self._axes.index(next((axis for axis, side in enumerate(sides) if chunk[axis] < side), 0))

    def __getitem__(self, index: slice | np.ndarray | tuple[slice, ...]) -> np.ndarray:
        """Read rows, or a slice of each of the first axes."""
        wanted = dict(zip(self._axes, index if isinstance(index, tuple) else (index,), strict=False))
        stored_index = tuple(wanted.get(axis, slice(None)) for axis in range(len(self._axes)))
        try:
            return self._stored[stored_index].transpose(self._axes)
        except OSError as error:
            raise InputError(f"{self._stored.file.filename} is damaged ({error}); copy or export it again") from error

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def transpose(self, axes: list[int]) -> "Hdf5Array":
        return Hdf5Array(self._stored, [self._axes[axis] for axis in axes])


def _choose(path: Path, variable: str | None, available: Iterable[str], usual: Sequence[str]) -> str:
    names = list(available)
    if not names:
        raise InputError(f"{path} holds no arrays")
    obvious = names if len(names) == 1 else [name for name in usual if name in names]
    if variable is None and obvious:
        return obvious[0]
    if variable is None:
        raise InputError(f"{path} holds several arrays ({first_few(names, 12)}); name one, as in {path}:{names[0]}")
    if variable not in names:
        raise InputError(f"{path} has no array named {variable!r}; it holds {first_few(names, 12)}")
    return variable


def _open_hdf5(path: Path, variable: str | None, usual: Sequence[str], matlab: bool) -> Any:
    file = h5py.File(path, "r")  # stays open for as long as the data set is in use
    names: list[str] = []
    file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
    name = _choose(path, variable and variable.lstrip("/"), (name for name in names if not name.startswith("#")), usual)
    stored = file[name]
    if stored.shape is None or stored.attrs.get("MATLAB_empty", 0):
        raise InputError(f"{path}:{name} is empty")
    if "MATLAB_sparse" in stored.parent.attrs:
        raise InputError(f"{path}:{name} is part of a sparse matrix; save full(...) of it instead")
    kind = stored.attrs.get("MATLAB_class")
    if kind in (b"char", "char", b"cell", "cell") or h5py.check_string_dtype(stored.dtype):
        require_fits(100 * stored.size, f"{path}:{name}")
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
    """Decode the rows of a MAT 7.3 character matrix."""
    if stored.attrs.get("MATLAB_empty", 0):
        return [""]
    return [row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(stored[()].T)]


def _read_mat5(path: Path, variable: str | None, usual: Sequence[str]) -> np.ndarray:
    from scipy import io, sparse  # slow to load

    with reading(path, io.matlab.MatReadError):
        sizes = {name: math.prod(shape) * MATLAB_BYTES.get(kind, 8) for name, shape, kind in io.whosmat(path, False)}
        name = _choose(path, variable, sizes, usual)
        require_fits(sizes[name], f"{path}:{name}", "save it with -v7.3")
        value = io.loadmat(path, appendmat=False, variable_names=[name])[name]
    if sparse.issparse(value):
        return value.toarray()
    if value.dtype == object and all(entry.dtype.kind == "U" for entry in value.flat):
        return np.array([" ".join(entry) for entry in value.flat]).reshape(value.shape)
    if value.dtype.kind in "OV":
        raise InputError(f"{path}:{name} is a MATLAB struct or cell array; save a numeric array instead")
    return value
