"""Exact held-out residuals of ridge, e_f = inv(R_ff) (Ry)_f, in the notation of `validation`."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import to_numpy
from brainenc.core.memory import chunks, even_slices
from brainenc.core.products import product
from brainenc.solvers.ridge.spectrum import Spectrum
from brainenc.solvers.ridge.validation import Projection, picked, unfitted_share

SMALLEST_PENALTY = 1e-10  # of the largest eigenvalue; below it R_ff may be singular
FEWEST_TO_GO_ALONE = 256  # samples in a fold

Inverse = Callable[[Tensor], Tensor]


class Singles:
    """Leave-one-out, or with `pooled` GCV, which gives every sample the mean of R's diagonal."""

    def __init__(self, spectrum: Spectrum, pooled: bool) -> None:
        self._left = spectrum.left
        self._pooled = pooled
        self.inverse_bytes = spectrum.constant.nbytes
        self.leverage = spectrum.left.square()
        unspanned = 1 - spectrum.constant[:, 0].square() - self.leverage.sum(1)
        self.unspanned = unspanned * (spectrum.n_unspanned > 0)

    def inverse(self, share: Tensor, recurring: bool = False) -> Inverse:
        """Make the function that applies every inv(R_ff) to the rows of a matrix (n, k).

        `share` are the unfitted shares g (rank,). `recurring` says that few values of k come often.
        """
        divisors = self.divisors(share[:, None])
        return lambda values: values / divisors

    def divisors(self, shares: Tensor) -> Tensor:
        """Compute the `diagonals`, or for GCV their means (1, k)."""
        diagonals = self.diagonals(shares)
        return diagonals.mean(0, keepdim=True) if self._pooled else diagonals

    def diagonals(self, shares: Tensor) -> Tensor:
        """Compute R's diagonal (n, k) for each column of unfitted shares (rank, k)."""
        return self.leverage @ shares + self.unspanned[:, None]

    def keeps_more_than(self, least: float, share: Tensor) -> bool:
        """Tell whether every eigenvalue of every R_ff is above `least`."""
        return bool(self.diagonals(share[:, None]).min() > least)

    def coupling(self, adjoint: Tensor, residuals: Tensor) -> Tensor:
        """Compute (B + B')U, summed over the voxels of q and e (n, k)."""
        diagonal = 2 * (adjoint * residuals).sum(1, keepdim=True)
        return (diagonal.mean() if self._pooled else diagonal) * self._left


class Folds:
    """Like `Singles`, for folds of sample indices that together name every sample once."""

    def __init__(self, spectrum: Spectrum, folds: list[Tensor]) -> None:
        by_size = defaultdict(list)
        for fold in folds:
            by_size[len(fold)].append(fold)
        self._spectrum = spectrum
        self._batches = []  # of folds of one size, each with its samples and their rows of U
        self._spans = []
        for alike in map(torch.stack, by_size.values()):
            # Long folds go one by one, unless they follow each other: a single one is mostly a view of any matrix.
            bytes_each = 2 * alike.shape[1] * spectrum.left[0].nbytes
            is_apart = alike.shape[1] >= FEWEST_TO_GO_ALONE and _span_of(alike) is None
            for part in even_slices(len(alike), len(alike)) if is_apart else chunks(len(alike), bytes_each):
                samples = alike[part].to(spectrum.left.device)
                span = _span_of(alike[part])
                left = spectrum.left_by_rows
                self._batches.append(
                    (samples, left[samples] if span is None else left[span].unflatten(0, samples.shape))
                )
                self._spans.append(span)
        self.inverse_bytes = sum(_inverse_bytes(rows) for _, rows in self._batches)

    def inverse(self, share: Tensor, recurring: bool = False) -> Inverse:
        inverses = [self._batch_inverse(samples, rows, share, recurring) for samples, rows in self._batches]

        def apply(values: Tensor) -> Tensor:
            if len(inverses) == 1 and self._spans[0] is not None:
                return inverses[0](values.unflatten(0, self._batches[0][0].shape)).flatten(0, 1)
            solved = torch.empty_like(values)
            for (samples, _), span, inverse in zip(self._batches, self._spans, inverses, strict=True):
                if span is None:
                    solved[samples] = inverse(values[samples])
                else:
                    solved[span] = inverse(values[span].unflatten(0, samples.shape)).flatten(0, 1)
            return solved

        return apply

    def keeps_more_than(self, least: float, share: Tensor) -> bool:
        for samples, rows in self._batches:
            _, kept = self._kept(samples, rows, share)
            kept.diagonal(dim1=1, dim2=2).sub_(least)
            if torch.linalg.cholesky_ex(kept).info.any():
                return False
        return True

    def coupling(self, adjoint: Tensor, residuals: Tensor) -> Tensor:
        coupled = torch.empty_like(self._spectrum.left)
        for samples, rows in self._batches:
            q = adjoint[samples]
            e = residuals[samples]
            if samples.shape[1] <= min(q.shape[2], rows.shape[2]):
                blocks = q @ e.mT
                coupled[samples] = (blocks + blocks.mT) @ rows
            else:
                coupled[samples] = q @ (e.mT @ rows) + e @ (q.mT @ rows)
        return coupled

    def _batch_inverse(self, samples: Tensor, rows: Tensor, share: Tensor, recurring: bool) -> Inverse:
        if self._spectrum.n_unspanned == 0:
            inverse = _inverted(product(rows * share, rows.mT, recurring=True))  # R_ff = U_f diag(g) U_f'
            return partial(product, inverse, recurring=recurring)
        factor, kept = self._kept(samples, rows, share)
        inverse = _inverted(kept)
        if factor.shape[1] > factor.shape[2]:  # Woodbury's form
            return lambda values: values + factor @ (inverse @ (factor.mT @ values))
        return partial(product, inverse, recurring=recurring)

    def _kept(self, samples: Tensor, rows: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """Compute Q (n_folds, size, rank + 1) and R_ff = I - QQ', or for long folds the smaller I - Q'Q."""
        factor = torch.cat([rows * (1 - share).sqrt(), self._spectrum.constant[samples]], 2)
        is_long = factor.shape[1] > factor.shape[2]
        fitted = product(factor.mT, factor, recurring=True) if is_long else product(factor, factor.mT, recurring=True)
        return factor, torch.eye(fitted.shape[1], dtype=rows.dtype, device=rows.device) - fitted


def _span_of(samples: Tensor) -> slice | None:
    """Turn consecutive samples (n_folds, size), on the CPU, into a slice, which needs no gathering."""
    numbers = to_numpy(samples).ravel()
    return slice(int(numbers[0]), int(numbers[-1]) + 1) if (np.diff(numbers) == 1).all() else None


def _inverse_bytes(rows: Tensor) -> int:
    """Count the bytes of the inverses of a batch of folds: a square each, or for long folds their rows of Q."""
    n_folds, size, rank = rows.shape
    return n_folds * size * min(size, 2 * rank + 2) * rows.element_size()


def _inverted(matrices: Tensor) -> Tensor:
    """Invert a batch of matrices that are positive definite, unless rounding has spoilt that."""
    lower, failures = torch.linalg.cholesky_ex(matrices)
    inverse = torch.linalg.inv_ex(matrices).inverse if failures.any() else torch.cholesky_inverse(lower)
    return inverse.contiguous()  # LAPACK's order slows the products


def held_out_residuals(data: Projection, alphas: Tensor, scheme: Singles | Folds) -> Tensor:
    """Compute the held-out residuals e (n_voxels, n), a voxel a row, at each voxel's own penalty."""
    left = data.spectrum.left
    residuals = left.new_empty(len(alphas), len(left))
    if isinstance(scheme, Singles):  # R_ii is cheap, so voxels need no sorting by penalty
        distinct, places = alphas.unique(return_inverse=True)
        shares = unfitted_share(data.eigenvalues, distinct)
        diagonals = scheme.divisors(shares)
        for some in chunks(len(alphas), 6 * len(left) * alphas.element_size()):
            chosen = torch.arange(some.start, some.stop, device=left.device)
            training = training_residuals(data, chosen, shares.T[places[some]])
            residuals[some] = training.T / diagonals.T[places[some]]
        return residuals
    for _, share, batches in by_penalty(data.spectrum, alphas, torch.ones_like(alphas, dtype=torch.bool)):
        inverse = scheme.inverse(share)
        for voxels in batches:
            residuals[voxels] = inverse(training_residuals(data, voxels, share)).T
    return residuals


def training_residuals(data: Projection, voxels: Tensor, share: Tensor, recurring: bool = False) -> Tensor:
    """Compute the training residuals Ry (n, len(voxels)), given the unfitted shares g (rank,) or each voxel's."""
    unfitted = data.inside.T.index_select(0, voxels).mul_(share)
    residuals = product(data.spectrum.left_by_rows, unfitted.T, recurring)
    return residuals if data.outside is None else residuals.add_(picked(data.outside, voxels))


def safe_penalty(spectrum: Spectrum) -> Tensor | float:
    """Find the least penalty at which every R_ff can be inverted."""
    return SMALLEST_PENALTY * spectrum.eigenvalues[-1] if len(spectrum.eigenvalues) else 1


def by_penalty(spectrum: Spectrum, alphas: Tensor, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor, list[Tensor]]]:
    """Yield each distinct penalty of the wanted voxels, with its unfitted shares (rank,) and batches of its voxels."""
    eigenvalues = spectrum.eigenvalues
    voxels = wanted.nonzero()[:, 0]
    ordered, order = alphas[voxels].sort(stable=True)
    distinct, counts = torch.unique_consecutive(ordered, return_counts=True)
    for alpha, alike in zip(distinct, voxels[order].split(counts.tolist()), strict=False):
        batches = chunks(len(alike), 6 * len(spectrum.left) * alphas.element_size())
        yield alpha, unfitted_share(eigenvalues, alpha)[:, 0], [alike[batch] for batch in batches]
