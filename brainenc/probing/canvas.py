"""The screen on which a fitted model is shown synthetic images."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import centred_steps, to_numpy
from brainenc.core.blocks import in_blocks
from brainenc.core.errors import InputError, positive_number
from brainenc.core.memory import gather
from brainenc.core.module import evaluating
from brainenc.data.time_series import lagged_rows
from brainenc.features import Delayed, ImageFeatures, Maps
from brainenc.features.base import feature_vectors
from brainenc.features.resampled import Resampled, resampled_in
from brainenc.model import EncodingModel

USUAL_CONTRAST = 0.2  # of the pixel range, for a model that does not know its training images' contrasts


@dataclass(frozen=True)
class Canvas:
    """Grey images (n, height, width) in the pixel unit of the model's training set.

    Attributes:
        background: what counts as blank; `lowest` and `highest` are the training set's extremes.
        contrast_deciles: (11,) of the training images' RMS contrast, as shares of that range; None if unknown.
        field_of_view: degrees across the longer side. Without it, lengths are fractions of that side.
        layout: the axes before height and width over which an image is repeated: colours, or the volumes of a history.
    """

    model: EncodingModel
    size: tuple[int, int]
    background: float
    lowest: float
    highest: float
    contrast_deciles: np.ndarray | None
    field_of_view: float | None
    layout: tuple[int, ...]

    @classmethod
    def of(cls, model: EncodingModel, field_of_view: float | None = None) -> Self:
        model.head.require_fitted()
        if films := resampled_in(model.features):
            darkest, brightest = films[0].extremes.tolist()
            *_, height, width = films[0].frame_shape
            degrees = _degrees(model, field_of_view)
            return cls(model, (height, width), (darkest + brightest) / 2, darkest, brightest, None, degrees, ())
        parts = list(model.features.modules())
        known = model.training_pixels or {}
        scaled = next((part for part in parts if isinstance(part, ImageFeatures) and part.is_fitted), None)
        size = model.image_size or (scaled and scaled.image_size) or known.get("shape", [])[-2:]
        is_aperture = any(isinstance(part, Maps) for part in parts)
        if not size or not (known or scaled or is_aperture):
            raise InputError(f"probing needs a model of images, and {type(model.features).__name__} was fitted to none")
        background = known.get("mean", 0)
        lowest = known.get("lowest", 0)
        highest = known.get("highest", 1)
        if scaled is not None:
            _, lowest, highest = scaled.pixel_statistics.tolist()
            background = scaled.background
        if highest <= lowest:
            raise InputError("the training images were blank, so there is nothing to probe")
        layout = tuple(known["shape"][:-2]) if known and not model.takes_images else ()
        if isinstance(model.features, Delayed):
            layout = layout or (len(model.features.delays), 1)
        elif tr := getattr(model.head, "tr", None):
            layout = lagged_rows(1, tr)[0].shape[1:]
        return cls(
            model,
            (size[0], size[1]),
            0.0 if is_aperture else background,
            lowest,
            highest,
            np.array(known["contrast_deciles"]) / (highest - lowest) if known else None,
            _degrees(model, field_of_view),
            layout,
        )

    @property
    def film(self) -> Resampled | None:
        """What tells the frames' timing, for a model of films."""
        return next(iter(resampled_in(self.model.features)), None)

    @property
    def span(self) -> float:
        return self.highest - self.lowest

    @property
    def room(self) -> float:
        """How far a pixel can go from the background in both directions, as a share of the range."""
        return min(self.background - self.lowest, self.highest - self.background) / self.span

    @property
    def has_contrast(self) -> bool:
        """False for a model of apertures, to which nothing is darker than blank."""
        return self.background > self.lowest

    @property
    def usual_contrast(self) -> float:
        """The training images' median RMS contrast, as a share of the range."""
        median = 0 if self.contrast_deciles is None else float(self.contrast_deciles[5])
        return median or USUAL_CONTRAST

    @property
    def side(self) -> float:
        """The longer side, in `unit`."""
        return self.field_of_view or 1.0

    @property
    def pixel(self) -> float:
        return self.side / max(self.size)

    @property
    def unit(self) -> str:
        return "degrees" if self.field_of_view else "image sides"

    @property
    def prototype(self) -> Tensor:
        """A tensor of the model's type, on its device."""
        return self.model.head.response_mean

    def coordinates(self) -> tuple[Tensor, Tensor]:
        """Give y (height,) of the rows and x (width,) of the columns, in `unit` from the centre."""
        height, width = self.size
        return -self.pixel * centred_steps(height, self.prototype), self.pixel * centred_steps(width, self.prototype)

    def images(self, patterns: Tensor) -> Tensor:
        """Turn deviations from the background, in shares of the range, into pixel values."""
        return self.background + self.span * patterns

    def within_range(self, patterns: Tensor) -> Tensor:
        return patterns.clamp((self.lowest - self.background) / self.span, (self.highest - self.background) / self.span)

    def respond(self, patterns: Tensor) -> Tensor:
        """Predict the responses (n, n_voxels) to `images(patterns)`, with gradients.

        A history shows its image throughout.
        """
        if (film := self.film) is not None:
            return self.respond_to_clips(patterns[:, None].expand(-1, film.timing.width, -1, -1))
        images = self.images(patterns).view(len(patterns), *[1] * len(self.layout), *self.size)
        with evaluating(self.model):
            return self.model(images.expand(-1, *self.layout, -1, -1))

    def respond_to_clips(self, patterns: Tensor) -> Tensor:
        """Predict the responses (n, n_voxels) to patterns (n, n_frames, height, width) that last all delays."""
        assert self.film is not None
        assert self.model.stimulus_shape is not None
        features = self.model.features
        shape = (len(patterns), *self.model.stimulus_shape)
        rows = self.images(patterns)[:, :, None].expand(-1, -1, self.film.frame_shape[0], -1, -1)
        if len(shape[3:] if isinstance(features, Delayed) else shape[1:]) == 1:  # further spaces follow, and stay at 0
            rows = torch.nn.functional.pad(rows.flatten(1), (0, shape[-1] - rows[0].numel()))
        with evaluating(self.model):
            if not isinstance(features, Delayed):
                return self.model.head(features(rows))
            return self.model.head(features.held(feature_vectors(features.features, rows), shape))

    @torch.no_grad()
    def evoked(
        self, count: int, draw: Callable[[slice], Tensor], description: str, voxels: Tensor | None = None
    ) -> Tensor:
        """Predict the responses (count, n_voxels) to patterns, less that to a blank.

        `draw` makes the patterns, some at a time.
        """
        blank = self.respond(self.prototype.new_zeros(1, *self.size))
        kept = slice(None) if voxels is None else voxels
        parts = in_blocks(lambda rows: (self.respond(draw(rows)) - blank)[:, kept], count, self.bytes_each, description)
        return gather(parts, count)

    @property
    def bytes_each(self) -> int:
        n_frames = 1 if self.film is None else self.film.timing.width
        return 64 * n_frames * math.prod((*self.layout, *self.size)) + 4 * self.prototype.nbytes

    def voxel_indices(self, voxels: object) -> Tensor:
        """Check a choice of voxels, and return their columns (n,). None means all."""
        count = self.model.head.n_voxels
        columns = np.arange(count) if voxels is None else np.atleast_1d(to_numpy(voxels))
        if (
            columns.ndim != 1
            or not columns.size
            or columns.dtype.kind not in "iu"
            or columns.min() < 0
            or columns.max() >= count
        ):
            raise InputError(f"voxels must be one or more columns from 0 to {count - 1}; got {voxels!r:.60}")
        return torch.from_numpy(columns.astype(np.int64)).to(self.prototype.device)


def _degrees(model: EncodingModel, given: float | None) -> float | None:
    if given is not None:
        return positive_number("field_of_view", given)
    known = (getattr(part, "field_of_view", None) for part in model.modules())
    return next((degrees for degrees in known if degrees), model.info.get("field_of_view"))
