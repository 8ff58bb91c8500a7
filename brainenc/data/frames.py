"""Stimuli that consist of several frames."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor, to_numpy
from brainenc.core.errors import InputError
from brainenc.core.memory import by_rows
from brainenc.core.tracing import is_traced
from brainenc.data.images import luminance
from brainenc.solvers.fields.cascade import Frames

ABSENT = -1e30
"""Fills the frames that a shorter stimulus lacks. NaN would look like a fault in the stimulus."""


def stack_frames(stimuli: Sequence[Any]) -> np.ndarray:
    """Put stimuli whose numbers of frames differ into one array.

    Models that average over frames skip the places that a shorter stimulus leaves empty.

    Args:
        stimuli: each (n_frames, height, width), or (height, width) for a single frame.

    Returns:
        (n, most_frames, 1, height, width).
    """
    each = [to_numpy(as_tensor(frames, f"stimulus {place}")) for place, frames in enumerate(stimuli)]
    each = [frames[None] if frames.ndim == 2 else frames for frames in each]
    if not each:
        raise InputError("stack_frames needs one or more stimuli")
    for place, frames in enumerate(each):
        if frames.ndim != 3 or frames.size == 0 or frames.shape[1:] != each[0].shape[1:]:
            raise InputError(
                f"stimulus {place} (counting from 0) has shape {frames.shape}; each needs (n_frames, height, width), "
                "with one height and width"
            )
    dtype = np.result_type(*{frames.dtype for frames in each})
    most_frames = max(map(len, each))
    stacked = np.full((len(each), most_frames, 1, *each[0].shape[1:]), ABSENT, dtype)
    for place, frames in enumerate(each):
        stacked[place, : len(frames), 0] = frames
    return stacked


def grey_frames(stimuli: Tensor) -> Tensor:
    """Turn any shape of `frame_size_of` into grey frames (n, n_frames, height, width).

    (n, 3, height, width) is colour.
    """
    if stimuli.ndim == 6:  # the histories of a stream in colour
        stimuli = stimuli[:, :, 0]
    if stimuli.ndim == 5:
        return luminance(stimuli.flatten(0, 1)).unflatten(0, stimuli.shape[:2])
    return stimuli if stimuli.ndim == 4 and stimuli.shape[1] != 3 else luminance(stimuli)[:, None]


def present_frames(frames: Tensor) -> Tensor:
    """Mark the frames (n, n_frames) of stimuli (n, n_frames, ...) that `stack_frames` did not leave empty."""
    return ~(frames[(slice(None),) * 2 + (0,) * (frames.ndim - 2)] < ABSENT / 2)


def value_range(batch: Tensor) -> tuple[float, float]:
    """Find the lowest and the highest value of some stimuli, without the places that are `ABSENT`."""
    lowest, highest = torch.aminmax(batch)
    if float(lowest) < ABSENT / 2:
        lowest = batch.masked_fill(batch < ABSENT / 2, torch.inf).min()
    return float(lowest), float(highest)


def every_frame(frames: Tensor) -> Frames:
    """Give each frame of stimuli (n, n_frames, ...) its own map, differentiably."""
    present = present_frames(frames)
    is_one_image = not is_traced() and frames.stride(1) == 0 and not frames.requires_grad
    kept = frames[:, :1] if is_one_image else frames
    kept = torch.where(present_frames(kept).view(*kept.shape[:2], *[1] * (frames.ndim - 2)), kept, 0)
    maps = kept.flatten(0, 1)
    index = torch.arange(maps.shape[0], device=frames.device).view(kept.shape[:2])
    return Frames(maps, index.expand_as(present).contiguous(), present)


def distinct_frames(batches: Iterable[Tensor]) -> Frames:
    """Collect batches of stimuli (n, n_frames, ...), with one map for each distinct frame."""
    numbers: dict[tuple[int, ...], int] = {}
    maps = []
    indices = []
    present = []
    for batch in batches:
        frames = batch.detach()
        index, fresh = number_frames(frames, numbers)
        maps.append(frames_at(frames, fresh))
        indices.append(index)
        present.append(present_frames(frames))
    return Frames(torch.cat(maps), torch.cat(indices), torch.cat(present))


def number_frames(frames: Tensor, numbers: dict[tuple[int, ...], int]) -> tuple[Tensor, Tensor]:
    """Give equal frames of stimuli (n, n_frames, ...) equal numbers, and add new ones to the known `numbers`.

    Returns each frame's number (n, n_frames), and the places of the new ones among all frames (n_new,).
    """
    index = []
    fresh = []
    for place, key in enumerate(map(tuple, _checksums(frames.flatten(0, 1)).tolist())):
        if key not in numbers:
            numbers[key] = len(numbers)
            fresh.append(place)
        index.append(numbers[key])
    as_indices = partial(torch.tensor, dtype=torch.long, device=frames.device)
    return as_indices(index).view(frames.shape[:2]), as_indices(fresh)


def frames_at(frames: Tensor, places: Tensor) -> Tensor:
    """Pick some of all frames of stimuli (n, n_frames, ...). Empty ones become zeros."""
    return every_frame(frames.flatten(0, 1)[places.to(frames.device), None]).maps


def _checksums(frames: Tensor) -> Tensor:
    """Sum each frame's bits under two sets of random weights, (n, 2), on the frames' own device.

    Integers wrap around, so the sums are exact. Two different frames agree in both with a chance below 2⁻⁶⁴.
    """
    bits = frames.reshape(len(frames), -1).contiguous().view(torch.int32)
    drawn = np.random.default_rng(0).integers(-(2**63), 2**63, (2, bits.shape[1]))
    weights = torch.from_numpy(drawn).to(bits.device)
    return by_rows(lambda some: (some.long()[:, None] * weights).sum(2), bits, 6 * bits[0].nbytes)
