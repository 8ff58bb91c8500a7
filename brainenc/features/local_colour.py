"""The mean lightness and hue of each part of an image."""

from typing import Any

import torch
from torch import Tensor

from brainenc.core.devices import average_pooled
from brainenc.core.errors import whole_number
from brainenc.data.images import opponent_planes
from brainenc.features.base import ImageFeatures
from brainenc.solvers.map_stack import MapStack

FLOOR = 1e-3  # of the pixels' range; it keeps the square root's gradient finite


class LocalColour(ImageFeatures):
    """How light, dark, red, green, blue and yellow each cell of a grid is, which energies do not tell.

    Each of the `opponent_planes` is split into its positive and its negative part, averaged over each cell, and
    compressed by a square root. Luminance counts from the training mean. Outputs are ordered by those six channels, row
    and column.

    Args:
        grid: the cells along the image's shorter side, as far as it has pixels.
        image_size: pixels, one side or (height, width). By default it is taken from the training images.
    """

    def __init__(self, grid: int = 14, image_size: int | tuple[int, int] | None = None) -> None:
        super().__init__(image_size)
        self.grid = whole_number("grid", grid)

    def methods_text(self, voxel: str) -> str:
        return f"Features measured luminance and opponent colours on a grid of {self.grid} cells a side."

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"grid": self.grid}

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        return [MapStack.filling((6, *self._cells(shape)))]

    def forward(self, images: Tensor) -> Tensor:
        """Compute the features, differentiably.

        Args:
            images: (n, height, width) or (n, 1 or 3, height, width), on the training images' scale.

        Returns:
            (n, 6 * rows * columns).
        """
        images = self._images(images)
        background, span = self._pixel_scale(images)
        planes = opponent_planes(images - background) / span
        halves = torch.stack([planes, -planes], 2).flatten(1, 2).relu()
        return (average_pooled(halves, self._cells(images.shape)) + FLOOR).sqrt().flatten(1)

    def _cells(self, shape: tuple[int, ...]) -> tuple[int, int]:
        shorter = min(shape[-2:])
        side = min(self.grid, shorter)
        return shape[-2] * side // shorter, shape[-1] * side // shorter
