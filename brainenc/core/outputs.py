"""Folders of results, and the tables and arrays in them."""

import csv
import json
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brainenc.core import archive
from brainenc.core.errors import InputError
from brainenc.core.files import require_fetched, require_free, temporary_name

FORMAT_VERSION = 1
SIMULATED = "# The responses of this run are simulated.\n"
SUBFOLDERS = ("maps", "submission", "figures")


@contextmanager
def staged(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder to write into. Only once all its files are whole do they move to `folder`."""
    folder = folder.resolve()
    stage = temporary_name(folder / "run" if folder.is_dir() else folder)
    stage.mkdir(parents=True)
    try:
        yield stage
    except BaseException:
        shutil.rmtree(stage, ignore_errors=True)
        raise
    names = files_in(stage)
    try:
        require_free([folder / name for name in names], overwrite)
    except InputError as error:  # another process got there during the work
        raise InputError(f"{error}; this run's files are kept in {stage}") from error
    if not folder.exists():
        stage.rename(folder)
        return
    outdated = _listed_files(folder) - set(names) if "metrics.json" in names else set()
    for name in sorted(names, key=lambda name: name == "metrics.json"):  # other files are the user's, and stay
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (stage / name).replace(folder / name)
    for name in outdated:
        (folder / name).unlink()
    shutil.rmtree(stage)


def files_in(folder: Path, subfolders: Sequence[str] = (".",)) -> list[str]:
    paths = (path for subfolder in subfolders for path in (folder / subfolder).rglob("*"))
    return sorted(path.relative_to(folder).as_posix() for path in paths if path.is_file())


def _listed_files(folder: Path) -> set[str]:
    """List the maps, figures and submissions of the run in a folder, which would mislead beside a later run."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        listed = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))["files"]
        return set(listed) & set(files_in(folder, SUBFOLDERS))
    return set()


def write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_arrays(path: Path, kind: str, arrays: dict[str, Any], simulated: bool) -> None:
    with archive.new_hdf5(path) as file:
        archive.stamp(file, kind, FORMAT_VERSION)
        file.attrs["simulated"] = simulated
        for name, values in arrays.items():
            if values is None:
                continue
            array = np.asarray(values)
            if array.dtype.kind == "U":
                encoded = np.char.encode(array, "utf-8", "backslashreplace")
                length = max(encoded.itemsize, 1) if array.ndim else None  # only a fixed length gets a checksum
                array = encoded.astype(h5py.string_dtype(length=length))
            archive.store_checked(file, name, array)


@contextmanager
def opened_arrays(path: Path, kind: str, remedy: str) -> Iterator[h5py.File]:
    require_fetched(path)
    try:
        with h5py.File(path, "r") as file:
            archive.check_stamp(file, kind, FORMAT_VERSION)
            yield file
    except (OSError, KeyError, RuntimeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is missing or damaged; {remedy}") from error


def stored_array(stored: h5py.Dataset) -> np.ndarray:
    """Read back an array that `write_arrays` wrote."""
    return np.array(stored.asstr()[()], str) if h5py.check_string_dtype(stored.dtype) else stored[()]


def write_table(path: Path, columns: dict[str, Any], simulated: bool) -> None:
    if simulated:
        columns = columns | {"data": ["simulated"] * len(next(iter(columns.values())))}
    cells = [[cell_text(value) for value in np.asarray(column).tolist()] for column in columns.values()]
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(map(cell_text, columns))
        writer.writerows(zip(*cells, strict=True))


def cell_text(value: object) -> str:
    """Write a value for a table's cell."""
    if isinstance(value, float):
        return "NaN" if value != value else f"{value:.7g}"
    # A spreadsheet would run these as formulas, and may split cells at commas too. A negative ROI code is a number.
    text = re.sub(r"[\t\r\n]", " ", str(value))
    text = re.sub(r"([,;][\s\"]*)(?=[=+\-@])", r"\1'", text)
    return "'" + text if re.match(r"[\s\"]*[=+\-@]", text) and not re.fullmatch(r"-\d+(\.\d+)?", text) else text
