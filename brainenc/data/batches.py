"""Passes over stimuli, a batch at a time, and the fingerprints by which each stimulus is known again."""

import hashlib
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor, require_finite, shared_tensor, to_numpy
from brainenc.core.blocks import in_blocks
from brainenc.core.memory import chunks
from brainenc.core.progress import track
from brainenc.data.stimuli import Stimuli, are_bytes

FEWEST_VALUES_FOR_THREADS = 1 << 15  # in one stimulus

T = TypeVar("T")


def batches(stimuli: Stimuli, description: str = "reading", bytes_each: int = 0) -> Iterator[tuple[slice, Tensor]]:
    """Yield rows and their stimuli as float tensors. `bytes_each` is what the caller will need for one stimulus."""
    for rows in track(chunks(len(stimuli), room_for_one(stimuli, bytes_each)), description):
        yield rows, as_tensor(stimuli[rows], "stimuli")


def map_batches(work: Callable[[slice, Tensor], T], stimuli: Stimuli) -> Iterator[tuple[slice, T]]:
    """Run `work` on batches as `read_compact` gives them. Yields the rows with its result.

    Each process reads only its own.
    """
    return in_blocks(
        lambda rows: work(rows, read_compact(stimuli, rows)), len(stimuli), room_for_one(stimuli), "reading"
    )


def room_for_one(stimuli: Stimuli, bytes_each: int = 0) -> int:
    """Reckon the bytes for one stimulus: eight float32 copies, for its conversion and a feature model's temporaries."""
    return max(bytes_each, 32 * math.prod(stimuli.shape[1:]))


def read_compact(stimuli: Stimuli, rows: slice) -> Tensor:
    """Read some stimuli without gradients: as bytes if they are stored so, and else as floats."""
    batch = stimuli.as_stored(rows)
    if not isinstance(batch, np.ndarray | Tensor) or not are_bytes(batch):
        return as_tensor(batch, "stimuli").detach()
    return batch if isinstance(batch, Tensor) else shared_tensor(batch, np.uint8)


def as_floats(batch: Tensor) -> Tensor:
    return as_tensor(batch, "stimuli")


def fingerprints(stimuli: Stimuli, name: str = "stimuli") -> np.ndarray:
    """Hash each stimulus to an int64 (n,), equal for equal float32 values. Raises for a stimulus with NaN or inf."""
    if stimuli.identities is not None:
        return stimuli.identities.copy()

    def of_batch(rows: slice, batch: Tensor) -> np.ndarray:
        require_finite(batch, name, rows.start)
        return np.array(batch_fingerprints(batch), np.int64)

    return np.concatenate([prints for _, prints in map_batches(of_batch, stimuli)])


def batch_fingerprints(batch: Tensor) -> list[int]:
    """Compute the `fingerprints` of stimuli that are at hand."""
    values = to_numpy(batch if are_bytes(batch) else batch.float())
    if math.prod(values.shape[1:]) < FEWEST_VALUES_FOR_THREADS:
        return list(map(_fingerprint, values))
    with ThreadPoolExecutor(torch.get_num_threads()) as pool:
        return list(pool.map(_fingerprint, values))


def _fingerprint(stimulus: np.ndarray) -> int:
    """Hash one stimulus. Model and result files store these values, so they must never change."""
    if stimulus.ndim == 3 and len(stimulus) == 3 and _is_grey(stimulus[:, ::16]) and _is_grey(stimulus):
        stimulus = stimulus[0]  # a grey image is the same stimulus among colour ones
    values = np.ravel(stimulus)
    content = values.astype(np.float32) if are_bytes(values) else values + np.float32(0)  # which turns -0.0 into 0.0
    return int.from_bytes(hashlib.sha1(content.data, usedforsecurity=False).digest()[:8], "little", signed=True)


def _is_grey(planes: np.ndarray) -> bool:
    return bool((planes[1:] == planes[0]).all())
