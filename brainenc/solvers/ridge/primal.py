"""Ridge with many more samples than features, from float64 sums over batches of rows.

The weights are w = inv(X'X + alpha I) X'y (Güçlü and van Gerven 2014, eq. 15). X'X and X'y hold all that the fit, GCV
and k-fold errors need, so nothing as tall as the samples is ever made. A fold's training sums are the whole ones less
its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import torch
from torch import Tensor

from brainenc.core import memory
from brainenc.core.arrays import cast_like, to_float64
from brainenc.core.devices import eigh
from brainenc.solvers.progress import Progress
from brainenc.solvers.ridge.dual import Matrix, VoxelFits, best_fits
from brainenc.solvers.ridge.spectrum import above_rounding, gram
from brainenc.solvers.ridge.validation import for_voxels, gcv_errors


def suits_primal(n: int, n_features: int, n_folds: int) -> bool:
    """Tell whether a float64 copy of the features would exceed the budget, and the folds' matrices take less."""
    return 8 * n * n_features > memory.budget() and n >= max(2, n_folds) * n_features


@dataclass(frozen=True)
class _Sums:
    """Over n rows of features x and of some z, which is x or the responses: Σx, Σz, x'z and Σz²."""

    n: int
    x: Tensor
    z: Tensor
    products: Tensor
    squares: Tensor

    def combined(self, other: "_Sums", sign: int = 1) -> "_Sums":
        return _Sums(*(a + sign * b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def about(self, centre: "_Sums") -> tuple[Tensor, Tensor]:
        """Compute the products and squares, with the means of `centre` taken from x and z."""
        x = centre.x / centre.n
        z = centre.z / centre.n
        products = self.products.addr(x, self.n * z - self.z).addr_(self.x, z, alpha=-1)
        return products, self.squares + z * (self.n * z - 2 * self.z)


@dataclass(frozen=True)
class _Axes:
    """A training set's principal axes (n_features, rank), and along them the scatter of the rows that it left out."""

    eigenvalues: Tensor
    vectors: Tensor
    held_out: Tensor | None

    @classmethod
    def of(cls, whole: _Sums, fold: _Sums | None, dtype: torch.dtype, largest: Tensor | None = None) -> Self:
        """Decompose the training set's X'X: all rows, or those outside a `fold`.

        `dtype` is that of the stored features.
        """
        training = whole if fold is None else whole.combined(fold, -1)
        products, squares = training.about(training)
        eigenvalues, vectors = eigh(products)
        largest = eigenvalues[-1] if largest is None else largest
        real = eigenvalues > largest * whole.n * torch.finfo(torch.float64).eps
        real &= above_rounding(eigenvalues, vectors, squares, dtype)
        vectors = vectors[:, real]
        held_out = None if fold is None else vectors.T @ fold.about(training)[0] @ vectors
        return cls(eigenvalues[real], vectors, held_out)

    def held_out_squares(self, whole: _Sums, fold: _Sums, alphas: Tensor) -> Tensor:
        """Compute a fold's squared errors at each penalty, as y'y - 2 w'X'y + w'X'X w for the weights w."""
        assert self.held_out is not None
        training = whole.combined(fold, -1)
        seen = self.vectors.T @ training.about(training)[0]  # V'X'y of the training rows, (rank, n_voxels)
        products, squares = fold.about(training)  # X'y and y'y of the fold, about the training means
        products = self.vectors.T @ products
        errors = []
        for row in alphas:
            weights = seen / (self.eigenvalues[:, None] + row)  # V'w
            fitted_less_twice_measured = torch.addmm(products, self.held_out, weights, beta=-2)
            errors.append(squares + fitted_less_twice_measured.mul_(weights).sum(0))
        return torch.stack(errors).clamp_min(0)


@dataclass(frozen=True)
class _Components:
    """The responses along the principal components, as `validation.Projected`."""

    n: int
    eigenvalues: Tensor
    inside: Tensor
    squares: Tensor

    def outside_squares(self) -> Tensor:
        return (self.squares - self.inside.square().sum(0)).clamp_min(0)


def primal_fits(
    features: Matrix, responses: Matrix, parts: list[Tensor], all_axes: list[_Axes], grid: Tensor, voxels: slice
) -> VoxelFits:
    """Fit a block of voxels, given the `principal_axes` of the same `parts` of the rows."""
    n = features.shape[0]
    axes, *fold_axes = all_axes
    singular = axes.eigenvalues.sqrt()[:, None]
    sums = [_with_responses(features, responses, rows, voxels) for rows in parts]
    alphas = for_voxels(grid, voxels)
    whole = _total(sums)
    products, squares = whole.about(whole)  # X'y (n_features, n_voxels) and y'y, centred
    # Z = U'y = V'X'y / s, (rank, n_voxels).
    data = _Components(n, axes.eigenvalues, (axes.vectors.T @ products).div_(singular), squares)
    if fold_axes:
        by_fold = [fold.held_out_squares(whole, part, alphas) for fold, part in zip(fold_axes, sums, strict=True)]
        errors = torch.stack(by_fold).sum(0) / n
    else:
        errors = gcv_errors(data, alphas)
    fits = best_fits(data, errors, alphas)
    weights = axes.vectors @ fits.coefficients.mul_(singular)  # w = V diag(s) C, (n_features, n_voxels)
    return replace(fits, coefficients=cast_like(weights, features[:1, :]))


def principal_axes(features: Matrix, parts: list[Tensor], as_folds: bool, progress: Progress) -> list[_Axes]:
    """Find the axes of all rows, and then those of each fold's training set."""
    sums = [_with_itself(features, rows) for rows in parts]
    whole = _total(sums)
    dtype = features[:1, :].dtype
    axes = _Axes.of(whole, None, dtype)
    largest = axes.eigenvalues[-1] if len(axes.eigenvalues) else whole.x.new_tensor(torch.inf)
    return [axes, *(_Axes.of(whole, fold, dtype, largest) for fold in progress(sums if as_folds else [], "folds"))]


def _batches(features: Matrix, rows: Tensor, more_columns: int) -> Iterator[tuple[Tensor, Tensor]]:
    for part in memory.chunks(len(rows), 16 * (features.shape[1] + more_columns)):
        yield rows[part], to_float64(features[rows[part], :])


def _with_itself(features: Matrix, rows: Tensor) -> _Sums:
    sums = torch.zeros_like(to_float64(features[:1, :])[0])
    lower = sums.new_zeros(len(sums), len(sums))
    for _, x in _batches(features, rows, 0):
        sums += x.sum(0)
        lower += gram(x.T)
    products = lower.tril_() + lower.tril(-1).T
    return _Sums(len(rows), sums, sums, products, products.diagonal())


def _with_responses(features: Matrix, responses: Matrix, rows: Tensor, voxels: slice) -> _Sums:
    zeros = to_float64(features[:1, :]).new_zeros
    n_features = features.shape[1]
    width = voxels.stop - voxels.start
    sums = _Sums(len(rows), zeros(n_features), zeros(width), zeros(n_features, width), zeros(width))
    for batch, x in _batches(features, rows, width):
        y = to_float64(responses[batch, voxels])
        sums.x.add_(x.sum(0))
        sums.z.add_(y.sum(0))
        sums.products.addmm_(x.T, y)
        sums.squares.add_(torch.linalg.vecdot(y, y, dim=0))
    return sums


def _total(parts: list[_Sums]) -> _Sums:
    return reduce(_Sums.combined, parts)
