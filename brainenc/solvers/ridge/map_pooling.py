"""Feature vectors that are stacks of maps, and their means under Gaussian fields.

Lengths are fractions of the image's longer side. x grows rightward and y upward from its centre.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import centred_steps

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
        """For one stimulus's output (..., rows, columns), taken to cover the image; or for a vector."""
        if len(shape) < 2:
            return cls(torch.Size(shape).numel())
        return cls(torch.Size(shape[:-2]).numel(), shape[-2], shape[-1], 1 / max(shape[-2:]))

    @property
    def width(self) -> int:
        return self.channels * self.rows * self.columns

    def row_weights(self, y: Tensor, sigma: Tensor) -> Tensor:
        """(len(y), rows), each summing to 1."""
        return _gaussians(self.y - y, sigma, self.rows, self.cell)

    def column_weights(self, x: Tensor, sigma: Tensor) -> Tensor:
        return _gaussians(x - self.x, sigma, self.columns, self.cell)


def _gaussians(centres: Tensor, sigma: Tensor, count: int, cell: float) -> Tensor:
    places = centred_steps(count, centres) * cell
    weights = ((places - centres[:, None]) / sigma[..., None]).square().mul(-0.5).softmax(1)
    return weights * (weights > FAINTEST_WEIGHT)


def _spans(stacks: Sequence[MapStack]) -> Iterator[tuple[MapStack, slice, slice]]:
    """Each stack with its features and its channels."""
    feature = 0
    channel = 0
    for stack in stacks:
        yield stack, slice(feature, feature + stack.width), slice(channel, channel + stack.channels)
        feature += stack.width
        channel += stack.channels


class Lattice:
    """Fields of one size, centred on every pair of `y` and `x`, row by row."""

    def __init__(self, stacks: Sequence[MapStack], x: Tensor, y: Tensor, sigma: Tensor) -> None:
        self._parts = [
            (*span, span[0].row_weights(y, sigma), span[0].column_weights(x, sigma)) for span in _spans(stacks)
        ]
        self.shape = sum(stack.channels for stack in stacks), len(y), len(x)

    def pool(self, values: Tensor, buffer: Tensor) -> Tensor:
        """(n_features, m) -> (n_fields, n_channels, m), in the storage of a flat buffer."""
        n_channels, n_y, n_x = self.shape
        m = values.shape[1]
        pooled = buffer[: n_channels * n_y * n_x * m].view(n_channels, n_y, n_x, m)
        for stack, features, channels, down, across in self._parts:
            maps = values[features].view(stack.channels, stack.rows, -1)
            by_row = torch.bmm(down.expand(stack.channels, -1, -1), maps).view(-1, stack.columns, m)
            torch.bmm(across.expand(len(by_row), -1, -1), by_row, out=pooled[channels].view(-1, n_x, m))
        return pooled.flatten(1, 2).transpose(0, 1)


def _field_weights(stack: MapStack, fields: Tensor) -> Tensor:
    """Weights (rows * columns, n_voxels) of fields (3, n_voxels): x, y and sigma."""
    x, y, sigma = fields
    return (stack.row_weights(y, sigma).T[:, None] * stack.column_weights(x, sigma).T).flatten(0, 1)


def pool_each(stacks: Sequence[MapStack], features: Tensor, fields: Tensor) -> Tensor:
    """Features (n, n_features) under each voxel's own field: (n, n_channels, n_voxels)."""
    parts = [
        features[:, columns].reshape(len(features), stack.channels, -1) @ _field_weights(stack, fields)
        for stack, columns, _ in _spans(stacks)
    ]
    return torch.cat(parts, 1)


def spread(stacks: Sequence[MapStack], weights: Tensor, fields: Tensor) -> Tensor:
    """Weights of pooled channels (n_channels, n_voxels) as weights of the features (n_features, n_voxels)."""
    return torch.cat(
        [
            (weights[channels, None] * _field_weights(stack, fields)).flatten(0, 1)
            for stack, _, channels in _spans(stacks)
        ]
    )
