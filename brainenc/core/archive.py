"""Files of modules: HDF5 that holds arrays and JSON, and never a pickle. The layout is described in docs/files.md."""

import io
import json
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from torch import Tensor

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike, atomic, require_fetched
from brainenc.core.version import __version__

FORMAT_VERSION = 1
MODEL_FILE = "model.h5"
CODER_FILE = "coder.h5"


@dataclass(frozen=True)
class Archive:
    """`description` has an entry for "features", and for "head" unless a feature model was saved alone."""

    description: dict[str, Any]
    state: dict[str, Tensor]


class _PatientFile(io.FileIO):
    """Keeps the first failure to write for later, since HDF5 can crash the process after one."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = memoryview(data).cast("B")
        rest = whole
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


@contextmanager
def _signals_held() -> Iterator[None]:
    """Hold Ctrl-C and requests to end back until the block is over. HDF5 crashes if one is raised within its writes."""
    held: list[int] = []
    is_main = threading.current_thread() is threading.main_thread()  # no other thread gets signals
    try:
        with ExitStack() as restore:
            for name in ("SIGINT", "SIGTERM", "SIGHUP") if is_main else ():
                if (number := getattr(signal, name, None)) is not None and callable(signal.getsignal(number)):
                    restore.callback(signal.signal, number, signal.signal(number, lambda got, _: held.append(got)))
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@contextmanager
def new_hdf5(path: Path) -> Iterator[h5py.File]:
    """Create an HDF5 file. A full disk raises a plain OSError once it is closed."""
    with _signals_held(), _PatientFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w") as file:
                yield file
        finally:
            if raw.failure is not None:
                raise raw.failure


def store_checked(group: h5py.Group, name: str, array: np.ndarray) -> None:
    """Store an array with checksums, which HDF5 tests whenever it is read."""
    if not array.size or not array.ndim:
        group[name] = array
        return
    # A block of zeros passes Fletcher's test. Deflate's frame, here without compression, catches that.
    group.create_dataset(name, data=array, fletcher32=True, compression="gzip", compression_opts=0)


def stamp(file: h5py.File, kind: str, version: int) -> None:
    file.attrs.update(format=f"brainenc {kind}", format_version=version, brainenc_version=__version__)


def check_stamp(file: h5py.File, kind: str, newest: int) -> None:
    if file.attrs.get("format") != f"brainenc {kind}":
        raise InputError(f"{file.filename} is not a brainenc {kind} file")
    if file.attrs["format_version"] > newest:
        raise InputError(
            f"{file.filename} has format version {file.attrs['format_version']}, and this brainenc reads up to "
            f"{newest}; upgrade brainenc"
        )


def write(path: PathLike, content: Archive) -> None:
    try:
        description = json.dumps(content.description)
    except TypeError as error:
        raise InputError(f"model.info must hold only JSON values: {error}") from error
    with atomic(path) as temporary, new_hdf5(temporary) as file:
        stamp(file, "model", FORMAT_VERSION)
        file["description"] = description
        state = file.create_group("state")
        for name, tensor in content.state.items():
            if not isinstance(tensor, Tensor):
                raise InputError(f"the model's state {name!r} is not a tensor, so it cannot be saved")
            array = (tensor.float() if tensor.dtype == torch.bfloat16 else tensor).numpy(force=True)
            store_checked(state, name, array)


def _read(path: Path) -> Archive:
    require_fetched(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file; give a model file or a run folder")
    try:
        with h5py.File(path, "r") as file:
            check_stamp(file, "model", FORMAT_VERSION)
            state = {name: torch.from_numpy(np.asarray(stored[()])) for name, stored in file["state"].items()}
            return Archive(json.loads(file["description"][()]), state)
    except (OSError, KeyError, TypeError, RuntimeError, json.JSONDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is damaged, or is not a brainenc model file ({error})") from error


@contextmanager
def opened(path: PathLike, names: tuple[str, ...]) -> Iterator[Archive]:
    """Read a file, or the first of `names` in a folder. An error while building modules from it names the file."""
    file = Path(path).expanduser()
    if file.is_dir():
        file = next((file / name for name in names if (file / name).exists()), file / names[0])
    content = _read(file)
    try:
        yield content
    except InputError as error:
        raise InputError(f"{file}: {error}") from error
    except (KeyError, TypeError, RuntimeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{file} does not fit the modules that it is loaded into: {cause}") from error
