"""Passes over stimuli, a batch at a time, and the fingerprints by which each stimulus is known again."""

import hashlib
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
from torch import Tensor

from brainenc.core.arrays import as_tensor, require_finite, to_numpy
from brainenc.core.blocks import in_blocks
from brainenc.core.memory import chunks
from brainenc.core.progress import track
from brainenc.data.stimuli import Stimuli

T = TypeVar("T")


def batches(stimuli: Stimuli, description: str = "reading", bytes_each: int = 0) -> Iterator[tuple[slice, Tensor]]:
    """Yield rows and their stimuli as float tensors. `bytes_each` is what the caller will need for one stimulus."""
    for rows in track(chunks(len(stimuli), _room_for_one(stimuli, bytes_each)), description):
        yield rows, _read(stimuli, rows)


def map_batches(
    work: Callable[[slice, Tensor], T], stimuli: Stimuli, description: str = "reading", bytes_each: int = 0
) -> Iterator[tuple[slice, T]]:
    """Run `work` on each of the `batches`, and yield the rows with its result. Each process reads only its own."""
    room = _room_for_one(stimuli, bytes_each)
    return in_blocks(lambda rows: work(rows, _read(stimuli, rows)), len(stimuli), room, description)


def _room_for_one(stimuli: Stimuli, bytes_each: int) -> int:
    """Reckon the bytes for one stimulus: eight float32 copies, for its conversion and a feature model's temporaries."""
    return max(bytes_each, 32 * math.prod(stimuli.shape[1:]))


def _read(stimuli: Stimuli, rows: slice) -> Tensor:
    return as_tensor(stimuli[rows], "stimuli")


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
    return [_fingerprint(stimulus) for stimulus in to_numpy(batch.float())]


def _fingerprint(stimulus: np.ndarray) -> int:
    """Hash one stimulus. Model and result files store these values, so they must never change."""
    if stimulus.ndim == 3 and len(stimulus) == 3 and (stimulus == stimulus[0]).all():
        stimulus = stimulus[0]  # a grey image is the same stimulus among colour ones
    content = stimulus.ravel() + np.float32(0)  # turns -0.0 into 0.0
    return int.from_bytes(hashlib.sha1(content.data, usedforsecurity=False).digest()[:8], "little", signed=True)
