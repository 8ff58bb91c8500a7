"""Chunk sizes from a memory budget, and cheap large buffers."""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from brainenc.core.errors import InputError

BUDGET = 256 << 20
"""Bytes of temporaries that one chunk may take."""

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


def require_fits(n_bytes: float, what: str, remedy: str = "use a part of it") -> None:
    """Raise, before anything is read, unless so many bytes fit into half of the memory."""
    if n_bytes > installed() / 2:
        raise InputError(
            f"{what} would take {min(n_bytes, 1e30) / 1e9:.3g} GB, more than half of this machine's "
            f"{installed() / 1e9:.3g} GB; {remedy}"
        )


def chunks(count: int, bytes_each: float, budget: int | None = None) -> list[slice]:
    """Even slices of `range(count)`, each within the budget but never empty."""
    most = max(1, int((budget or BUDGET) // max(bytes_each, 1)))
    n_chunks = -(-count // most)
    return [slice(i * count // n_chunks, (i + 1) * count // n_chunks) for i in range(n_chunks)]


def cache_budget(device: torch.device) -> int:
    return CACHE_BUDGET if device.type == "cpu" else BUDGET


def cache_chunks(count: int, bytes_each: float, device: torch.device) -> list[slice]:
    return chunks(count, bytes_each, cache_budget(device))


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """An uninitialised tensor. NumPy asks Linux for huge pages and torch does not, so the first write is faster."""
    if like.device.type != "cpu" or type(like) is not Tensor:
        return like.new_empty(tuple(shape))
    size = int(np.prod(shape)) * like.element_size()
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64  # BLAS rounds differently at other alignments
    return torch.from_numpy(raw[start : start + size]).view(like.dtype).view(*shape) if size else like.new_empty(shape)


def gather(parts: Iterable[tuple[slice, Tensor]], n: int) -> Tensor:
    """Rows and their values as one tensor of n rows, without holding them twice."""
    whole: Tensor | None = None
    for rows, part in parts:
        if whole is None:
            whole = empty((n, *part.shape[1:]), part)
        whole[rows] = part
    assert whole is not None
    return whole
