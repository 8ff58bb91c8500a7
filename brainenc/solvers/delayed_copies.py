"""A matrix of delayed features that holds each volume's features once. The copies are made only when it is indexed.

With the features F (n_volumes, n_features), the entry in row i and column c is

    X[i, c] = weights[i] (F[volumes[i, delays[c]], features[c]] - offsets[c]) / scales[c].

A `FeatureMatrix` is such a matrix or a tensor.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.memory import cache_chunks, empty
from brainenc.core.products import product
from brainenc.core.tracing import is_traced

OF_COLUMNS = ("delays", "features", "offsets", "scales")
INDEXING_BYTES = 16  # of temporaries, for each entry that is made


@dataclass(frozen=True)
class DelayedCopies:
    """F is `vectors`. `volumes` is (n, n_delays), `weights` is (n,), and the rest have one value a column."""

    vectors: Tensor
    volumes: Tensor
    weights: Tensor
    delays: Tensor
    features: Tensor
    offsets: Tensor
    scales: Tensor

    @classmethod
    def gathered(cls, parts: Iterable[tuple[slice, Tensor]], volumes: np.ndarray, widths: Sequence[int]) -> Self:
        """Keep one of each copy in batches of rows.

        Args:
            parts: slices of the rows in order, each with its delayed features (n_rows, n_columns).
            volumes: (n, n_delays) a number for each copy. Those with one number are equal.
            widths: of the runs of features that come once for each delay, before the next run begins.
        """
        n_delays = volumes.shape[1]
        delays, features = _column_layout(widths, n_delays)
        _, first_copies, inverse = np.unique(volumes, return_index=True, return_inverse=True)
        codes = inverse.reshape(volumes.shape)
        is_first = np.arange(volumes.size).reshape(volumes.shape) == first_copies[codes]

        vectors: Tensor | None = None
        for rows, part in parts:
            if vectors is None:
                vectors = empty((len(first_copies), sum(widths)), part)
            for delay in range(n_delays):
                new = np.flatnonzero(is_first[rows, delay])
                of_delay = part.index_select(0, _beside(new, part))[:, _beside(np.flatnonzero(delays == delay), part)]
                vectors[_beside(codes[rows][new, delay], part)] = of_delay
        assert vectors is not None

        # Sums of products with F would cancel if it kept a baseline.
        baseline = vectors.mean(0)
        offsets = -baseline[_beside(features, vectors)]
        return cls(
            vectors=vectors.sub_(baseline),
            volumes=_beside(codes, vectors),
            weights=vectors.new_ones(len(codes)),
            delays=_beside(delays, vectors),
            features=_beside(features, vectors),
            offsets=offsets,
            scales=torch.ones_like(offsets),
        )

    @property
    def shape(self) -> torch.Size:
        return torch.Size((len(self.volumes), len(self.features)))

    @property
    def dtype(self) -> torch.dtype:
        return self.vectors.dtype

    @property
    def device(self) -> torch.device:
        return self.vectors.device

    @property
    def is_cpu(self) -> bool:
        return self.vectors.is_cpu

    def cpu(self) -> Self:
        return type(self)(*(values.cpu() for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.volumes)

    def __getitem__(self, index: Any) -> Tensor:
        """Make the entries of some rows, or of some rows and columns. Each is a slice or a tensor of indices."""
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        part = self.take(rows)._columns(columns)
        values = empty(part.shape, self.vectors)
        for some in cache_chunks(len(part), INDEXING_BYTES * part.shape[1], self.device):
            places = (part.volumes[some] * self.vectors.shape[1]).index_select(1, part.delays).add_(part.features)
            torch.index_select(self.vectors.flatten(), 0, places.flatten(), out=values[some].view(-1))
            values[some].sub_(part.offsets).div_(part.scales).mul_(part.weights[some, None])
        return values

    def take(self, rows: Tensor | slice) -> Self:
        return replace(self, volumes=self.volumes[rows], weights=self.weights[rows])

    def split(self, widths: Sequence[int], dim: int) -> list[Self]:
        """Cut the columns into runs, as a tensor does."""
        assert dim == 1
        return [self._columns(slice(end - width, end)) for width, end in zip(widths, accumulate(widths), strict=True)]

    def standardised(self, first: Tensor, shift: Tensor, scale: Tensor) -> Self:
        """Take a mean off the columns in two steps, and divide them by a `scale`. Each is (n_columns,)."""
        offsets = self.offsets + first * self.scales + shift * self.scales
        return replace(self, offsets=offsets, scales=self.scales * scale)

    def inner_products(self, x: Tensor) -> Tensor:
        """Compute x X' (k, n) for rows x (k, n_columns), differentiably, from x's products with F."""
        n_delays = self.volumes.shape[1]
        first, last = (0, self.vectors.shape[1] - 1) if is_traced() else map(int, self.features.aminmax())
        vectors = self.vectors[:, first : last + 1].to(x)
        scaled = x / self.scales.to(x)
        places = (self.delays * vectors.shape[1] + self.features - first).to(x.device)
        by_delay = x.new_zeros(x.shape[0], n_delays * vectors.shape[1]).index_copy(1, places, scaled)
        with_vectors = product(by_delay.reshape(-1, vectors.shape[1]), vectors.T)
        with_vectors = with_vectors.reshape(x.shape[0], n_delays, len(vectors))
        total = -(scaled @ self.offsets.to(x))[:, None]
        for delay, volumes in enumerate(self.volumes.to(x.device).T):
            total = total + with_vectors[:, delay].index_select(1, volumes)
        return total * self.weights.to(x)

    def _columns(self, columns: Tensor | slice) -> Self:
        return replace(self, **{name: getattr(self, name)[columns] for name in OF_COLUMNS})


FeatureMatrix = Tensor | DelayedCopies


def side_by_side(bands: Sequence[FeatureMatrix], gains: Sequence[float] | None = None) -> FeatureMatrix:
    """Join runs of columns that were split from one matrix, each times its gain."""
    gains = gains or [1] * len(bands)
    widths = [band.shape[1] for band in bands]
    if isinstance(bands[0], Tensor):
        joined = empty((len(bands[0]), sum(widths)), bands[0])
        for band, gain, part in zip(bands, gains, joined.split(widths, 1), strict=True):
            torch.mul(band[:], gain, out=part)
        return joined
    columns = {name: torch.cat([getattr(band, name) for band in bands]) for name in OF_COLUMNS}
    for scales, gain in zip(columns["scales"].split(widths), gains, strict=True):
        scales.div_(gain)
    return replace(bands[0], **columns)


def inner_products(x: Tensor, rows: FeatureMatrix) -> Tensor:
    """Compute `x @ rows.T` (k, n) in the type of x (k, n_columns), differentiably."""
    return product(x, rows.to(x).T) if isinstance(rows, Tensor) else rows.inner_products(x)


def _column_layout(widths: Sequence[int], n_delays: int) -> tuple[np.ndarray, np.ndarray]:
    """List each column's delay and feature, for runs of features that each come once for every delay."""
    runs = np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1])
    delays = np.concatenate([np.repeat(np.arange(n_delays), len(run)) for run in runs])
    features = np.concatenate([np.tile(run, n_delays) for run in runs])
    return delays, features


def _beside(indices: np.ndarray, values: Tensor) -> Tensor:
    return torch.from_numpy(indices).to(values.device, torch.int64)
