"""Chunk sizes from a memory budget, and cheap large buffers."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

BUDGET = 256 << 20
"""Bytes of temporaries that one chunk may take."""

CACHE_BUDGET = 12 << 20
"""The same for memory-bound work on a CPU, which is fastest while its temporaries stay in cache."""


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
