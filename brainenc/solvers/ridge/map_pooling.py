"""The means of stacks of maps under Gaussian fields. Lengths are those of `MapStack`."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from brainenc.solvers.map_stack import MapStack


def _spans(stacks: Sequence[MapStack]) -> Iterator[tuple[MapStack, slice, slice]]:
    """Yield each stack with its features and its channels."""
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
        """Pool values (n_features, m) into (n_fields, n_channels, m), in the storage of a flat buffer."""
        n_channels, n_y, n_x = self.shape
        m = values.shape[1]
        pooled = buffer[: n_channels * n_y * n_x * m].view(n_channels, n_y, n_x, m)
        for stack, features, channels, down, across in self._parts:
            maps = values[features].view(stack.channels, stack.rows, -1)
            by_row = torch.bmm(down.expand(stack.channels, -1, -1), maps).view(-1, stack.columns, m)
            torch.bmm(across.expand(len(by_row), -1, -1), by_row, out=pooled[channels].view(-1, n_x, m))
        return pooled.flatten(1, 2).transpose(0, 1)


def _field_weights(stack: MapStack, fields: Tensor) -> Tensor:
    """Compute the weights (rows * columns, n_voxels) of fields (3, n_voxels): x, y and sigma."""
    x, y, sigma = fields
    return (stack.row_weights(y, sigma).T[:, None] * stack.column_weights(x, sigma).T).flatten(0, 1)


def pool_each(stacks: Sequence[MapStack], features: Tensor, fields: Tensor) -> Tensor:
    """Pool features (n, n_features) under each voxel's own field: (n, n_channels, n_voxels)."""
    parts = [
        features[:, columns].reshape(len(features), stack.channels, -1) @ _field_weights(stack, fields)
        for stack, columns, _ in _spans(stacks)
    ]
    return torch.cat(parts, 1)


def spread(stacks: Sequence[MapStack], weights: Tensor, fields: Tensor) -> Tensor:
    """Turn weights of pooled channels (n_channels, n_voxels) into weights of the features (n_features, n_voxels)."""
    return torch.cat(
        [
            (weights[channels, None] * _field_weights(stack, fields)).flatten(0, 1)
            for stack, _, channels in _spans(stacks)
        ]
    )
