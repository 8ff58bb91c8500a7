"""A run of features that is a stack of maps, and its place in the image.

Lengths are fractions of the image's longer side. x grows rightward and y upward from its centre.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import steps_like

FAINTEST_WEIGHT = 1e-9  # smaller ones would lead to subnormal numbers, which are slow


@dataclass(frozen=True)
class MapStack:
    """Consecutive features, ordered by channel, row from the top, and column. One without a place is a 1 x 1 map.

    `cell` is the distance between neighbours, and `x` and `y` are the middle of the maps.
    """

    channels: int
    rows: int = 1
    columns: int = 1
    cell: float = 1.0
    x: float = 0.0
    y: float = 0.0

    @classmethod
    def filling(cls, shape: Sequence[int]) -> Self:
        """Describe one stimulus's output (..., rows, columns) as maps over the image, or a vector as 1 x 1."""
        if len(shape) < 2:
            return cls(torch.Size(shape).numel())
        return cls(torch.Size(shape[:-2]).numel(), shape[-2], shape[-1], 1 / max(shape[-2:]))

    @property
    def width(self) -> int:
        return self.channels * self.rows * self.columns

    def row_weights(self, y: Tensor, sigma: Tensor) -> Tensor:
        """Weigh the rows by Gaussians at `y`: (len(y), rows), each summing to 1."""
        return gaussians(self.y - y, sigma, self.rows, self.cell, self.rows)

    def column_weights(self, x: Tensor, sigma: Tensor) -> Tensor:
        return gaussians(x - self.x, sigma, self.columns, self.cell, self.columns)


def gaussians(centres: Tensor, sigma: Tensor, count: Tensor | int, cell: Tensor | float, length: int) -> Tensor:
    """Weigh `count` places, a `cell` apart around 0, by a Gaussian at each of the `centres` (...,).

    Returns (..., length), each row summing to 1. Beyond its `count` it is 0.
    """
    steps = steps_like(length, centres)
    places = (steps - (count - 1) / 2) * cell
    exponents = -0.5 * ((places - centres[..., None]) / sigma[..., None]).square()
    weights = exponents.masked_fill(steps >= count, -torch.inf).softmax(-1)
    return weights * (weights > FAINTEST_WEIGHT)
