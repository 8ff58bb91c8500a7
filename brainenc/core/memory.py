"""Chunk sizes from a memory budget, and cheap large buffers."""

import ctypes
import math
import mmap
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from brainenc.core.disk import is_on_disk, on_disk, page_out
from brainenc.core.errors import InputError
from brainenc.core.resources import current_resources, using
from brainenc.core.tracing import is_on_host, is_traced

BUDGET = 256 << 20
"""Bytes of temporaries that one chunk may take, unless `resources` says otherwise."""

CACHE_BUDGET = 12 << 20
"""The same for memory-bound work on a CPU, which is fastest while its temporaries stay in cache."""

GPU_SHARE = 16  # one chunk takes at most this part of a GPU's free memory
GPU_BUDGETS = (32 << 20, 4 << 30)  # the least and the most

FEWER = "use fewer stimuli, voxels or features (smaller images, or a lower max_features)"


@cache
def installed() -> int:
    """Find the bytes of memory: the least of the machine's, the container's and the process's; 16 GiB if unknown."""
    sizes = []
    with suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", limit).read_text()))
    with suppress(ImportError):
        import resource  # Windows has none

        if (of_process := resource.getrlimit(resource.RLIMIT_DATA)[0]) != resource.RLIM_INFINITY:
            sizes.append(of_process)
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
    """Give the bytes that one chunk's temporaries may take."""
    if torch.compiler.is_compiling():  # it cannot read the resources in force
        return BUDGET
    return current_resources().memory or BUDGET


@contextmanager
def suited_to(device: torch.device) -> Iterator[None]:
    """Let the budget follow a GPU's free memory, unless the user has set it."""
    given = current_resources()
    if device.type != "cuda" or given.is_gpu:
        yield
        return
    # All processes must cut their work alike.
    with using(is_gpu=True, memory=given.memory or min(given.processes.each(lambda: _gpu_budget(device)))):
        yield


def _gpu_budget(device: torch.device) -> int:
    """Take a power of two, so that two runs on one card cut their work alike. The host stages chunks as large."""
    try:
        free, _ = torch.cuda.mem_get_info(device)
    except (RuntimeError, AssertionError):  # no driver answers
        return BUDGET
    free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    least, most = GPU_BUDGETS
    wanted = min(max(min(free // GPU_SHARE, installed() // 8), least), most)
    return 2 ** (wanted.bit_length() - 1)


def widened(limit: int) -> int:
    """Raise a limit on a batch, which was chosen for a CPU, as far as a GPU's budget exceeds a CPU's."""
    return limit * max(1, budget() // BUDGET) if current_resources().is_gpu else limit


def largest_array() -> int:
    """Give the bytes above which features stay on disk."""
    return current_resources().largest_array or installed() // 4


def items_that_fit(bytes_each: float, room: int | None = None) -> int:
    """Count how many items fit into `room`, by default the budget; at least one."""
    return max(1, int((room or budget()) // max(bytes_each, 1)))


def even_slices(count: int, n_slices: int) -> list[slice]:
    return [slice(i * count // n_slices, (i + 1) * count // n_slices) for i in range(n_slices)]


def chunks(count: int, bytes_each: float, room: int | None = None) -> list[slice]:
    """Cut `range(count)` into even slices, each within the budget but never empty. A traced call is never cut."""
    if is_traced():
        return [slice(None)]
    return even_slices(count, -(-count // items_that_fit(bytes_each, room)))


def cache_budget(device: torch.device) -> int:
    return min(CACHE_BUDGET, budget()) if device.type == "cpu" else budget()


def cache_chunks(count: int, bytes_each: float, device: torch.device) -> list[slice]:
    return chunks(count, bytes_each, cache_budget(device))


def by_rows(compute: Callable[[Tensor], Tensor], values: Tensor, bytes_each: float) -> Tensor:
    """Apply `compute` to as many rows of `values` at a time as suit the cache, and join the results. Differentiable."""
    if is_traced() or len(values) <= items_that_fit(bytes_each, cache_budget(values.device)):
        return compute(values)
    whole: Tensor | None = None
    for rows in cache_chunks(len(values), bytes_each, values.device):
        part = compute(values[rows])
        if whole is None:
            whole = empty((len(values), *part.shape[1:]), part)
        whole[rows] = part
    assert whole is not None
    return whole


def empty(shape: Sequence[int], prototype: Tensor) -> Tensor:
    """Make an uninitialised tensor.

    NumPy allocates it, since it asks Linux for huge pages, which makes the first write faster.
    """
    if not is_on_host(prototype):
        return prototype.new_empty(tuple(shape))
    size = int(np.prod(shape)) * prototype.element_size()
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64  # BLAS rounds differently at other alignments
    return (
        torch.from_numpy(raw[start : start + size]).view(prototype.dtype).view(*shape)
        if size
        else prototype.new_empty(shape)
    )


def roomy(shape: Sequence[int], prototype: Tensor, what: str = "features") -> Tensor:
    """Make an uninitialised tensor like `empty`, which lies on disk if it is a CPU's and over `largest_array`."""
    n_bytes = math.prod(shape) * prototype.element_size()
    if not is_on_host(prototype) or n_bytes <= largest_array():
        return empty(shape, prototype)
    try:
        return on_disk(shape, prototype.dtype)
    except (OSError, OverflowError) as error:
        raise InputError(
            f"{what} would take {n_bytes / 1e9:.3g} GB, too much for the memory, and for the disk too ({error}); set "
            f"TMPDIR to a folder with more room, or {FEWER}"
        ) from error


def gather(
    parts: Iterable[tuple[slice, Tensor]],
    n: int,
    what: str = "results",
    for_fit: bool = False,
    may_use_disk: bool = False,
) -> Tensor:
    """Join rows and their values into one tensor of n rows, without holding them twice.

    The first part tells the size, so what cannot fit is refused before the rest is computed. Features `for_fit` need
    room for a scaled copy too, unless they are fewer than the rows.
    """
    whole: Tensor | None = None
    for rows, part in parts:
        if whole is None:
            width = math.prod(part.shape[1:])
            described = f"{n:,} x {width:,} {what}"
            if part.is_cpu and not may_use_disk:
                require_fits(n * width * part.element_size(), described, FEWER, 0.5 if for_fit and width > n else 0.85)
            shape = (n, *part.shape[1:])
            whole = roomy(shape, part, described) if may_use_disk else empty(shape, part)
        whole[rows] = part
        if is_on_disk(whole):
            page_out(whole)
            trim_heap()  # or glibc keeps the room of batch after batch
    assert whole is not None
    return whole


def copy_columns(target: Tensor, source: Tensor) -> None:
    """Copy values (..., k) into some columns of a larger tensor. From a transposed matrix, torch's own copy is slow."""
    if source.is_contiguous() or not source.is_cpu:
        target.copy_(source)
        return
    for columns in cache_chunks(source.shape[-1], 2 * source[..., 0].nbytes, source.device):
        target[..., columns] = source[..., columns].contiguous()


def column_squares(values: Tensor) -> Tensor:
    """Compute each column's sum of squares, without a temporary as large as the matrix."""
    total = values.new_zeros(values.shape[1])
    for rows in cache_chunks(len(values), 2 * total.nbytes, values.device):
        total += values[rows].square().sum(0)
    return total


def return_freed(responses: Tensor) -> None:
    """Hand back what glibc keeps of freed memory, which can be a gigabyte after a fit to large responses."""
    if responses.nbytes > budget():  # after a small fit, the next would only have to ask for it again
        trim_heap()


def trim_heap() -> None:
    """Hand the memory that glibc keeps after it was freed back to the system. Elsewhere it does nothing."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def release(array: object) -> None:
    """Hand back what has been read of a large read-only memory map, which would count as this process's memory."""
    if isinstance(array, np.memmap) and array.mode == "r" and hasattr(mmap, "MADV_DONTNEED"):
        mapping = getattr(array, "_mmap", None)
        if mapping is not None and len(mapping) > budget():
            mapping.madvise(mmap.MADV_DONTNEED)
