"""Chunk sizes from a memory budget, and cheap large buffers."""

import ctypes
import math
import mmap
import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.errors import InputError
from brainenc.core.resources import current_resources

BUDGET = 256 << 20
"""Bytes of temporaries that one chunk may take, unless `resources` says otherwise."""

CACHE_BUDGET = 12 << 20
"""The same for memory-bound work on a CPU, which is fastest while its temporaries stay in cache."""


@cache
def installed() -> int:
    """Bytes of memory: the machine's, or the container's if that is less. 16 GiB where the system does not say."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", limit).read_text()))
    return min(sizes, default=16 << 30)


def require_fits(n_bytes: float, what: str, remedy: str = "use a part of it", share: float = 0.5) -> None:
    """Raise, before anything is read, unless so many bytes fit into a share of the memory."""
    if n_bytes > share * installed():
        part = "half" if share == 0.5 else f"{share:.0%}"
        raise InputError(
            f"{what} would take {min(n_bytes, 1e30) / 1e9:.3g} GB, more than {part} of this machine's "
            f"{installed() / 1e9:.3g} GB; {remedy}"
        )


def budget() -> int:
    return current_resources().memory or BUDGET


def items_that_fit(bytes_each: float, room: int | None = None) -> int:
    """How many items fit into `room`, by default the budget; at least one."""
    return max(1, int((room or budget()) // max(bytes_each, 1)))


def even_slices(count: int, n_slices: int) -> list[slice]:
    return [slice(i * count // n_slices, (i + 1) * count // n_slices) for i in range(n_slices)]


def chunks(count: int, bytes_each: float, room: int | None = None) -> list[slice]:
    """Even slices of `range(count)`, each within the budget but never empty."""
    return even_slices(count, -(-count // items_that_fit(bytes_each, room)))


def cache_budget(device: torch.device) -> int:
    return min(CACHE_BUDGET, budget()) if device.type == "cpu" else budget()


def cache_chunks(count: int, bytes_each: float, device: torch.device) -> list[slice]:
    return chunks(count, bytes_each, cache_budget(device))


def empty(shape: Sequence[int], prototype: Tensor) -> Tensor:
    """An uninitialised tensor. NumPy asks Linux for huge pages and torch does not, so the first write is faster."""
    if prototype.device.type != "cpu" or type(prototype) is not Tensor:
        return prototype.new_empty(tuple(shape))
    size = int(np.prod(shape)) * prototype.element_size()
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64  # BLAS rounds differently at other alignments
    return (
        torch.from_numpy(raw[start : start + size]).view(prototype.dtype).view(*shape)
        if size
        else prototype.new_empty(shape)
    )


def gather(parts: Iterable[tuple[slice, Tensor]], n: int, what: str = "results", for_fit: bool = False) -> Tensor:
    """Join rows and their values into one tensor of n rows, without holding them twice.

    The first part tells the size, so what cannot fit is refused before the rest is computed. Features `for_fit` need
    room for a scaled copy too, unless they are fewer than the rows.
    """
    whole: Tensor | None = None
    for rows, part in parts:
        if whole is None:
            width = math.prod(part.shape[1:])
            if part.is_cpu:
                share = 0.5 if for_fit and width > n else 0.85
                remedy = "use fewer stimuli, voxels or features (smaller images, or a lower max_features)"
                require_fits(n * width * part.element_size(), f"{n:,} x {width:,} {what}", remedy, share)
            whole = empty((n, *part.shape[1:]), part)
        whole[rows] = part
    assert whole is not None
    return whole


def column_squares(values: Tensor) -> Tensor:
    """Each column's sum of squares, without a temporary as large as the matrix."""
    total = values.new_zeros(values.shape[1])
    for rows in cache_chunks(len(values), 2 * total.nbytes, values.device):
        total += values[rows].square().sum(0)
    return total


def return_freed(responses: Tensor) -> None:
    """Hand back what glibc keeps of freed memory, which can be a gigabyte after a fit to large responses."""
    if responses.nbytes <= budget():  # the next fit would only have to ask for it again
        return
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def release(array: Any) -> None:
    """Hand back what has been read of a large read-only memory map, which would count as this process's memory."""
    if isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        mapping = getattr(array, "_mmap", None)
        if mapping is not None and len(mapping) > budget():
            mapping.madvise(mmap.MADV_DONTNEED)
