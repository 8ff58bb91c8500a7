"""Recognising an image that was seen before, also after it was resized, rescaled or compressed."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.arrays import to_numpy
from brainenc.core.devices import average_pooled
from brainenc.core.memory import chunks
from brainenc.data.batches import as_floats, fingerprints, map_batches
from brainenc.data.frames import grey_frames, present_frames
from brainenc.data.stimuli import Stimuli

SIDE = 16  # pixels of a thumbnail
ALIKE = 0.98  # the correlation between the edges in two thumbnails of one image
NO_THUMBNAILS = np.zeros((0, SIDE**2), np.int8)


def thumbnails(stimuli: Tensor) -> np.ndarray:
    """Shrink each image to int8 (n_images, 256) of full contrast. A condition gives one for each of its images."""
    frames = grey_frames(stimuli.detach())
    pooled = average_pooled(frames, 2 * SIDE)[present_frames(frames)][:, None].cpu()
    # The blur hides the differences between ways of resizing.
    small = functional.interpolate(pooled, SIDE, mode="bilinear", antialias=True).flatten(1)
    small = small - small.mean(1, keepdim=True)
    peak = small.abs().amax(1, keepdim=True)
    return to_numpy((127 * small / torch.where(peak > 0, peak, 1)).round()).astype(np.int8)


@dataclass(frozen=True)
class KnownStimuli:
    """The `fingerprints` (n,) of some stimuli, and the `thumbnails` (n_images, 256) of their images.

    `owners` (n_images,) gives the stimulus of each image, if the stimuli are to be looked up among others.
    """

    fingerprints: np.ndarray
    thumbnails: np.ndarray
    owners: np.ndarray | None = None

    @classmethod
    def of(cls, stimuli: Stimuli, are_images: bool) -> Self:
        if not are_images:
            return cls(fingerprints(stimuli), NO_THUMBNAILS)

        def of_batch(rows: slice, batch: Tensor) -> tuple[np.ndarray, np.ndarray]:
            batch = as_floats(batch)
            owners, _ = to_numpy(present_frames(grey_frames(batch))).nonzero()
            return thumbnails(batch), rows.start + owners

        small_images, owners = zip(*(found for _, found in map_batches(of_batch, stimuli)), strict=True)
        return cls(fingerprints(stimuli), np.concatenate(small_images), np.concatenate(owners))

    @classmethod
    def joined(cls, sets: Sequence[Self]) -> Self:
        every_fingerprint = np.concatenate([known.fingerprints.astype(np.int64) for known in sets])
        every_thumbnail = np.concatenate([known.thumbnails.reshape(-1, SIDE**2).astype(np.int8) for known in sets])
        return cls(np.unique(every_fingerprint), every_thumbnail)

    def holds(self, others: Self) -> np.ndarray:
        """Mark those of the `others` (n_others,) that are among these, or that hold an image of theirs."""
        is_known = np.isin(others.fingerprints, self.fingerprints)
        if not len(self.thumbnails) or others.owners is None:
            return is_known
        known = _edges(self.thumbnails)
        for rows in chunks(len(others.owners), 4 * len(known)):
            is_alike = (_edges(others.thumbnails[rows]) @ known.T).max(1) > ALIKE
            is_known[others.owners[rows][is_alike]] = True
        return is_known


def _edges(small_images: np.ndarray) -> np.ndarray:
    """Turn thumbnails into unit vectors of local differences. The pixels of different scenes correlate too well."""
    images = small_images.astype(np.float32).reshape(-1, SIDE, SIDE)
    rows = np.hstack([np.diff(images, axis=axis).reshape(len(images), -1) for axis in (1, 2)])
    return rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1)
