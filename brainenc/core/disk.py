"""Tensors that lie in temporary files, for what is too large for the memory. The files go when the tensors do."""

import math
import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

SPARE_DISK = 2 << 30  # bytes that are left free for results
ALIGNMENT = 64  # bytes
STEP = 16 << 20  # bytes that one step of a pass reads

_MAPPINGS = WeakValueDictionary[int, mmap.mmap]()  # by address


def on_disk(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Make an uninitialised CPU tensor in the system's temporary folder. Raises an `OSError` if there is no room."""
    size = max(math.prod(shape), 1) * dtype.itemsize
    folder = tempfile.gettempdir()
    if (free := shutil.disk_usage(folder).free) < size + min(size, SPARE_DISK):
        raise OSError(f"{folder} has {free / 1e9:.3g} GB free")
    with tempfile.TemporaryFile(prefix="brainenc-") as file:
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):  # a disk that filled up later would end the process without a word
            os.posix_fallocate(file.fileno(), 0, size)
        mapping = mmap.mmap(file.fileno(), size)
    values = torch.from_numpy(np.frombuffer(mapping, np.uint8))
    _MAPPINGS[values.data_ptr()] = mapping
    return values.view(dtype)[: math.prod(shape)].view(*shape)


def is_on_disk(values: object) -> bool:
    """Tell whether a tensor is one that `on_disk` made, or a view of one."""
    return _mapping_of(values) is not None


def page_out(*tensors: object) -> None:
    """Hand back the memory that was used to read or write those of the tensors that lie on disk. Nothing is lost."""
    for values in tensors:
        if (mapping := _mapping_of(values)) is not None and hasattr(mmap, "MADV_DONTNEED"):
            mapping.madvise(mmap.MADV_DONTNEED)


def steps_through(values: Any, axis: int = 0) -> Iterator[slice]:
    """Yield slices of one axis: a single one for a tensor in memory, and small ones for a tensor on disk."""
    count = values.shape[axis]
    if not is_on_disk(values):
        yield slice(0, count)
        return
    step = max(1, STEP * count // max(values.nbytes, 1))
    for first in range(0, count, step):
        yield slice(first, min(first + step, count))
        page_out(values)


class Space:
    """Room for many tensors that are kept to save time: so many bytes of memory, and then the disk."""

    def __init__(self, memory: int) -> None:
        self._memory = memory
        self._files: list[Tensor] = []
        self._n_free = 0  # bytes at the end of the last file

    def keep(self, values: Tensor) -> Tensor | None:
        """Return a CPU tensor as it is, or a copy of it on disk; None if neither has room."""
        if values.nbytes <= self._memory:
            self._memory -= values.nbytes
            return values
        size = values.nbytes + -values.nbytes % ALIGNMENT
        if size > self._n_free:
            # Each file doubles the room, since a process may hold only so many open.
            try:
                self._files.append(on_disk([max(size, STEP, sum(map(len, self._files)))], torch.uint8))
            except OSError:
                return None
            self._n_free = len(self._files[-1])
        place = self._files[-1][-self._n_free :][: values.nbytes].view(values.dtype).view(values.shape)
        self._n_free -= size
        return place.copy_(values)

    def page_out(self) -> None:
        """Hand back the memory that was used to read or write the files."""
        page_out(*self._files)


def _mapping_of(values: object) -> mmap.mmap | None:
    if torch.compiler.is_compiling() or not _MAPPINGS or type(values) is not Tensor or not values.is_cpu:
        return None
    try:
        return _MAPPINGS.get(values.untyped_storage().data_ptr())
    except RuntimeError:  # one of torch.func's wrappers
        return None
