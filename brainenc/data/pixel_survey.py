"""What a set of images looks like on the whole, and other images brought to that look."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import Array, as_tensor, spaced_rows, to_numpy
from brainenc.core.memory import cache_chunks
from brainenc.data.batches import as_floats
from brainenc.data.frames import every_frame, grey_frames
from brainenc.data.images import image_size_of, luminance
from brainenc.data.likeness import NO_THUMBNAILS, thumbnails
from brainenc.data.stimuli import Stimuli, StimulusView

SAMPLED_IMAGES = 500
WHITE = 255
INSIDE = 0.75  # of the centre's spread; pixels that vary more lie within any aperture


@dataclass(frozen=True)
class ImageNotes:
    """What is measured once of each image.

    Attributes:
        luminance: (n, 4) its mean, RMS contrast, lowest and highest value.
        values: (n, 3) the mean, the lowest and the highest of all its values, colours apart.
        thumbnails: (n, 256).
    """

    luminance: np.ndarray
    values: np.ndarray
    thumbnails: np.ndarray

    @classmethod
    def of(cls, images: Tensor) -> Self:
        """Measure grey or RGB images, as bytes or floats."""
        parts = []
        for rows in cache_chunks(len(images), 8 * images[0].numel(), images.device):
            some = as_floats(images[rows])
            grey = luminance(some)
            of_luminance = PixelSurvey.statistics_of(grey)
            of_values = of_luminance[:, [0, 2, 3]]
            if some.numel() > grey.numel():
                stored = images[rows].flatten(1)
                extremes = [stored.amin(1).to(some), stored.amax(1).to(some)]
                of_values = to_numpy(torch.stack([some.flatten(1).mean(1), *extremes], 1))
            parts.append(cls(of_luminance, of_values, thumbnails(grey)))
        return cls.joined(parts)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def take(self, rows: Sequence[int]) -> Self:
        return type(self)(*(values[rows] for values in vars(self).values()))


@dataclass
class PixelSurvey:
    """Collects each image's mean, RMS contrast, lowest and highest luminance, from batches that pass by.

    If it `keeps_thumbnails`, it collects those too.
    """

    keeps_thumbnails: bool = False
    parts: list[np.ndarray] = field(default_factory=list)
    _thumbnails: list[np.ndarray] = field(default_factory=lambda: [NO_THUMBNAILS])

    def of_batch(self, batch: Tensor) -> tuple[np.ndarray, np.ndarray]:
        """Measure a batch, for `add`."""
        return self.statistics_of(batch), thumbnails(batch) if self.keeps_thumbnails else NO_THUMBNAILS

    def add(self, statistics: np.ndarray, small_images: np.ndarray) -> None:
        self.parts.append(statistics)
        self._thumbnails.append(small_images)

    @property
    def thumbnails(self) -> np.ndarray:
        return np.concatenate(self._thumbnails)

    @staticmethod
    def statistics_of(batch: Tensor) -> np.ndarray:
        frames = every_frame(grey_frames(batch.detach())[:, :1]) if batch.ndim > 3 else None
        pixels = (batch.detach() if frames is None else frames.maps[frames.present[:, 0]]).flatten(1)
        mean = pixels.mean(1)
        spread = torch.linalg.vector_norm(pixels - mean[:, None], dim=1) / pixels.shape[1] ** 0.5
        return to_numpy(torch.stack([mean, spread, pixels.amin(1), pixels.amax(1)], 1))

    def summary(self, shape: tuple[int, ...]) -> dict[str, Any] | None:
        """Summarise the luminance and contrast as JSON values, in the stimuli's own unit."""
        if not sum(map(len, self.parts)):
            return None
        mean, spread, lowest, highest = np.concatenate(self.parts).astype(np.float64).T
        extremes = {"mean": float(mean.mean()), "lowest": float(lowest.min()), "highest": float(highest.max())}
        return {
            "shape": list(shape[1:]),
            **extremes,
            "contrast_deciles": np.quantile(spread, np.arange(11) / 10).tolist(),
        }


def made_alike(images: Stimuli, training: Stimuli) -> StimulusView:
    """Turn image files (0 to 255) into grey images within the training images' range, behind the same aperture.

    The aperture is read off how much each pixel varies in a sample of the training images.
    """
    image_size_of(training.shape)
    rows = spaced_rows(len(training), SAMPLED_IMAGES)
    sample = luminance(as_tensor(StimulusView(training, rows)[:], "stimuli")).cpu()
    spread = sample.std(0)
    height, width = sample.shape[1:]
    centre = spread[height // 4 : height - height // 4, width // 4 : width - width // 4].median()
    window = (spread / (INSIDE * centre)).nan_to_num(1).clamp_max(1)
    background = sample.mean(0)[window < 0.1].mean() if (window < 0.1).any() else sample.mean()
    options: dict[str, Any] = {"extremes": sample.aminmax(), "window": window, "background": background}
    return StimulusView(images, transform=partial(_behind, **options))


def _behind(batch: Array, extremes: tuple[Tensor, Tensor], window: Tensor, background: Tensor) -> Tensor:
    lowest, highest = extremes
    scaled = lowest + luminance(as_tensor(batch, "candidates")) * ((highest - lowest) / WHITE)
    return background + window * (scaled - background)
