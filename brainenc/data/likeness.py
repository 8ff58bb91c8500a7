"""Recognising an image that was seen before, also after it was resized, rescaled or compressed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.arrays import to_numpy
from brainenc.core.devices import average_pooled
from brainenc.core.memory import chunks
from brainenc.data.frames import every_frame, grey_frames
from brainenc.data.stimuli import fingerprints, map_batches

SIDE = 16  # pixels of a thumbnail
ALIKE = 0.98  # the correlation between the edges in two thumbnails of one image
NO_THUMBNAILS = np.zeros((0, SIDE**2), np.int8)


def thumbnails(images: Tensor) -> np.ndarray:
    """Shrink images to int8 (n, 256) of full contrast. A condition's images are averaged."""
    frames = every_frame(grey_frames(images.detach()))
    pooled = average_pooled(frames.maps, 2 * SIDE)[frames.index].sum(1, keepdim=True).cpu()
    # The blur hides the differences between ways of resizing.
    small = functional.interpolate(pooled, SIDE, mode="bilinear", antialias=True).flatten(1)
    small = small - small.mean(1, keepdim=True)
    peak = small.abs().amax(1, keepdim=True)
    return to_numpy((127 * small / torch.where(peak > 0, peak, 1)).round()).astype(np.int8)


@dataclass(frozen=True)
class KnownStimuli:
    """The `fingerprints` (n,) of some stimuli, and the `thumbnails` (n_images, 256) of those that are images."""

    fingerprints: np.ndarray
    thumbnails: np.ndarray

    @classmethod
    def of(cls, stimuli: Any, are_images: bool) -> Self:
        parts = [part for _, part in map_batches(lambda _, batch: thumbnails(batch), stimuli)] if are_images else []
        return cls(fingerprints(stimuli), np.concatenate([NO_THUMBNAILS, *parts]))

    @classmethod
    def joined(cls, sets: Sequence[Self]) -> Self:
        every_fingerprint = np.concatenate([known.fingerprints.astype(np.int64) for known in sets])
        every_thumbnail = np.concatenate([known.thumbnails.reshape(-1, SIDE**2).astype(np.int8) for known in sets])
        return cls(np.unique(every_fingerprint), every_thumbnail)

    def holds(self, others: Self) -> np.ndarray:
        """Mark those of the `others` (n_others,) that are among these."""
        is_known = np.isin(others.fingerprints, self.fingerprints)
        if not len(self.thumbnails) or not len(others.thumbnails):
            return is_known
        known = _edges(self.thumbnails)
        for rows in chunks(len(is_known), 4 * len(known)):
            is_known[rows] |= (_edges(others.thumbnails[rows]) @ known.T).max(1) > ALIKE
        return is_known


def _edges(small_images: np.ndarray) -> np.ndarray:
    """Turn thumbnails into unit vectors of local differences. The pixels of different scenes correlate too well."""
    images = small_images.astype(np.float32).reshape(-1, SIDE, SIDE)
    rows = np.hstack([np.diff(images, axis=axis).reshape(len(images), -1) for axis in (1, 2)])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1)
