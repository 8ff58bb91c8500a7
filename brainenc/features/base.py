"""What every feature model offers, and the pixel handling that image models share."""

from typing import Any, Self

import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor, require_finite
from brainenc.core.errors import InputError, height_and_width, warn
from brainenc.core.module import StorableModule
from brainenc.data.stimuli import as_stimuli, batches, image_size_of, luminance


def require_image_size(shape: tuple[int, ...], size: tuple[int, int] | None, owner: str) -> None:
    if size is not None and image_size_of(shape) != size:
        raise InputError(
            f"the images are {shape[-2]} x {shape[-1]} px but this {owner} takes {size[0]} x {size[1]}; resize them "
            "(data.image_size when fitting, resize=true afterwards)"
        )


class FeatureModel(StorableModule):
    """Stimuli (n, ...) -> features (n, n_features), on the stimuli's device."""

    @property
    def is_fitted(self) -> bool:
        """Whether `fit` has nothing left to learn."""
        return True

    def fit(self, stimuli: Any) -> Self:
        """Learn whatever the model takes from training stimuli, without responses."""
        return self

    def prepare(self, shape: tuple[int, ...]) -> None:
        """Do the part of `fit` that needs only the stimuli's shape, so that cross-validation can share it."""

    def check_shape(self, shape: tuple[int, ...]) -> None:
        """Raise if stimuli of this shape cannot be used. Cheap, so that it can come before long work."""

    def check_range(self, lowest: float, highest: float) -> None:
        """Warn if new stimuli with these extremes seem to be on another scale than the training set."""


class ImageFeatures(FeatureModel):
    """A feature model of luminance images (n, height, width) or (n, channels, height, width).

    `fit` fixes the image size, if none was given, and the pixel scale: the training set's mean is subtracted and its
    range becomes 1. Until then pixels are used as they come.
    """

    pixel_statistics: Tensor
    """The mean, lowest and highest luminance of the training set; empty before `fit`."""

    def __init__(self, image_size: int | tuple[int, int] | None = None) -> None:
        super().__init__()
        self.image_size: tuple[int, int] | None = None
        self._reserve("pixel_statistics")
        if image_size is not None:
            self.image_size = height_and_width("image_size", image_size)

    def settings(self) -> dict[str, Any]:
        return {"image_size": self.image_size and list(self.image_size)}

    @property
    def is_fitted(self) -> bool:
        return self.pixel_statistics.numel() > 0

    def fit(self, stimuli: Any) -> Self:
        stimuli = as_stimuli(stimuli)
        self.check_shape(stimuli.shape)
        statistics = self._measure_pixels(stimuli)
        if self.image_size is None:
            self._adopt_size(image_size_of(stimuli.shape))
        self.pixel_statistics = statistics
        return self

    def check_shape(self, shape: tuple[int, ...]) -> None:
        image_size_of(shape)
        require_image_size(shape, self.image_size, type(self).__name__)

    def check_range(self, lowest: float, highest: float) -> None:
        if not self.is_fitted:
            return
        _, low, high = self.pixel_statistics.tolist()
        span = high - low
        far_outside = lowest < low - 4 * span or highest > high + 4 * span
        unit_range_for_bytes = span > 32 and -1 <= lowest < highest <= 1
        if far_outside or unit_range_for_bytes:
            warn(
                f"pixel values run from {lowest:.4g} to {highest:.4g}, but from {low:.4g} to {high:.4g} in training; "
                "the predictions are wrong unless both are on one scale"
            )

    def _adopt_size(self, size: tuple[int, int]) -> None:
        self.image_size = size

    def _measure_pixels(self, stimuli: Any) -> Tensor:
        total, lowest, highest = 0.0, torch.inf, -torch.inf
        for rows, batch in batches(stimuli):
            require_finite(batch, "stimuli", rows.start)
            grey = luminance(batch.detach())
            total += float(grey.mean((1, 2)).cpu().double().sum())
            low, high = torch.aminmax(grey)
            lowest, highest = min(lowest, float(low)), max(highest, float(high))
        return self.pixel_statistics.new_tensor([total / len(stimuli), lowest, highest])

    def _images(self, images: Any) -> Tensor:
        """A checked batch of images."""
        batch = as_tensor(images, "images")
        self.check_shape(batch.shape)
        return batch

    def _pixel_scale(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The luminance that counts as 0, and the difference that counts as 1."""
        if not self.is_fitted:
            return like.new_zeros(()), like.new_ones(())
        return self._scale_of(self.pixel_statistics.to(like))

    @staticmethod
    def _scale_of(statistics: Tensor) -> tuple[Tensor, Tensor]:
        mean, lowest, highest = statistics
        return mean, torch.where(highest > lowest, highest - lowest, 1)
