"""Ridge with more samples than features, from sums over batches of rows.

The weights are w = inv(X'X + alpha I) X'y (Güçlü and van Gerven 2014, eq. 15). X'X and X'y hold all that the fit, GCV
and k-fold errors need, so nothing as tall as the samples is ever made. A fold's training sums are the whole ones less
its own. X'X is always summed in float64. The work for each voxel is done in float32 where that is precise enough.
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
from brainenc.core.products import product
from brainenc.solvers.progress import Progress
from brainenc.solvers.ridge.dual import Matrix, VoxelFits, best_fits
from brainenc.solvers.ridge.primal_folds import FoldAxes, FoldProducts, fold_errors
from brainenc.solvers.ridge.spectrum import above_rounding, gram
from brainenc.solvers.ridge.validation import for_voxels, gcv_errors

WEAKEST_IN_FLOAT32 = 1e-6  # s² + alpha, as a share of the squares of the features that cancel in that direction
LEAST_NOISE_IN_FLOAT32 = 1e-3  # a voxel's unfitted share of variance, which is the difference of two sums


@dataclass(frozen=True)
class _Sums:
    """Over n rows of features x and of some z, which is x or the responses: Σx, Σz, z'x and Σz²."""

    n: int
    x: Tensor
    z: Tensor
    products: Tensor
    squares: Tensor

    def __add__(self, other: Self) -> Self:
        return type(self)(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __sub__(self, other: Self) -> Self:
        return type(self)(*(a - b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def about(self, centre: Self) -> tuple[Tensor, Tensor]:
        """Compute the products and squares, with the means of `centre` taken from x and z."""
        x = centre.x / centre.n
        z = centre.z / centre.n
        of_z = torch.stack([self.n * z - self.z, -z], 1)
        products = torch.addmm(self.products, of_z, torch.stack([x, self.x]))
        return products, self.squares + z * (self.n * z - 2 * self.z)


@dataclass(frozen=True)
class PrincipalAxes:
    """The features' s² (rank,) and V (n_features, rank), and the same for each fold's training set.

    Above the penalty `weakest_in_float32`, the rounding of float32 sums is harmless in all these directions.
    """

    eigenvalues: Tensor
    vectors: Tensor
    folds: list[FoldAxes]
    weakest_in_float32: float

    @classmethod
    def of(cls, features: Matrix, parts: list[Tensor], progress: Progress) -> Self:
        """Decompose X'X. If there are several `parts` of the rows, they are folds."""
        sums = [_with_itself(features, rows) for rows in parts]
        whole = reduce(_Sums.__add__, sums)
        dtype = features[:1, :].dtype
        scatter, squares = whole.about(whole)
        eigenvalues, vectors = eigh(scatter)
        noise = eigenvalues[-1] * whole.n * torch.finfo(torch.float64).eps

        def real_axes(eigenvalues: Tensor, vectors: Tensor, squares: Tensor) -> tuple[Tensor, Tensor]:
            """Drop the directions that are rounding error."""
            is_real = (eigenvalues > noise) & above_rounding(eigenvalues, vectors, squares, dtype)
            return eigenvalues[is_real], vectors[:, is_real]

        folds = []
        for fold in progress(sums if len(sums) > 1 else [], "folds"):
            training = whole - fold
            of_training, of_features = training.about(training)
            folds.append(FoldAxes.of(*real_axes(*eigh(of_training), of_features), fold.about(training)[0]))
        eigenvalues, vectors = real_axes(eigenvalues, vectors, squares)
        shortfalls = WEAKEST_IN_FLOAT32 * (squares @ vectors.square()) - eigenvalues
        return cls(eigenvalues, vectors, folds, float(shortfalls.max()) if len(shortfalls) else torch.inf)

    def resolve(self, fits: VoxelFits) -> bool:
        """Tell whether float32 has resolved the weights and the noise of z-scored voxels. Constant ones have none."""
        is_resolved = (fits.alphas > self.weakest_in_float32) & (fits.noise_variance > LEAST_NOISE_IN_FLOAT32)
        return bool((is_resolved | (fits.cv_error == 0) & (fits.coefficients[0] == 0)).all())

    def like(self, prototype: Tensor) -> Self:
        folds = [fold.like(prototype) for fold in self.folds]
        eigenvalues = cast_like(self.eigenvalues, prototype)
        return replace(self, eigenvalues=eigenvalues, vectors=cast_like(self.vectors, prototype), folds=folds)


@dataclass(frozen=True)
class _Components:
    """The responses along the principal components, as `validation.Projected`."""

    n: int
    eigenvalues: Tensor
    inside: Tensor
    unfitted: Tensor

    def outside_squares(self) -> Tensor:
        return self.unfitted


def primal_fits(
    features: Matrix,
    responses: Matrix,
    parts: list[Tensor],
    axes: PrincipalAxes,
    grid: Tensor,
    exhaustive: bool,
    voxels: slice,
) -> VoxelFits:
    """Fit a block of z-scored voxels in the type of the `axes`, which are those of the same `parts` of the rows."""
    n = features.shape[0]
    prototype = axes.eigenvalues
    alphas = cast_like(for_voxels(grid, voxels), prototype)
    singular = axes.eigenvalues.sqrt()[:, None]
    sums = [_with_responses(features, responses, rows, voxels, prototype) for rows in parts]
    whole = reduce(_Sums.__add__, sums)
    products, squares = whole.about(whole)  # y'X (n_voxels, n_features) and y'y, centred
    inside = product(axes.vectors.T, products.T).div_(singular)  # Z = U'y = V'X'y / s, (rank, n_voxels)
    unfitted = (squares - memory.column_squares(inside)).clamp_min(0)
    data = _Components(n, axes.eigenvalues, inside, unfitted)

    if axes.folds:
        folds = [_along_axes(fold, part, whole - part) for fold, part in zip(axes.folds, sums, strict=True)]
        errors = fold_errors(folds, alphas, exhaustive) / n
    else:
        errors = gcv_errors(data, alphas)
    fits = best_fits(data, errors, alphas)
    weights = product(axes.vectors, fits.coefficients.mul_(singular))  # w = V diag(s) C, (n_features, n_voxels)
    return replace(fits, coefficients=cast_like(weights, features[:1, :]))


def _along_axes(axes: FoldAxes, held_out: _Sums, training: _Sums) -> FoldProducts:
    """Rotate a fold's sums, and those of its training set, to that set's axes. Both are about the training means."""
    seen, _ = training.about(training)
    unseen, squares = held_out.about(training)
    return FoldProducts(axes, product(seen, axes.vectors), product(unseen, axes.vectors), squares)


def _batches(rows: Tensor, n_columns: int) -> Iterator[Tensor | slice]:
    """Cut ascending rows into batches. Consecutive ones come as a slice, which is read without gathering."""
    for part in memory.chunks(len(rows), 16 * n_columns):
        batch = rows[part]
        first = int(batch[0])
        is_consecutive = bool((batch.diff() == 1).all())
        yield slice(first, first + len(batch)) if is_consecutive else batch


def _with_itself(features: Matrix, rows: Tensor) -> _Sums:
    sums = torch.zeros_like(to_float64(features[:1, :])[0])
    lower = sums.new_zeros(len(sums), len(sums))
    for batch in _batches(rows, len(sums)):
        x = to_float64(features[batch, :])
        sums += x.sum(0)
        lower += gram(x.T)
    products = lower.tril_() + lower.tril(-1).T
    return _Sums(len(rows), sums, sums, products, products.diagonal())


def _with_responses(features: Matrix, responses: Matrix, rows: Tensor, voxels: slice, prototype: Tensor) -> _Sums:
    def of_batch(batch: Tensor | slice) -> _Sums:
        x = cast_like(features[batch, :], prototype)
        y = cast_like(responses[batch, voxels], prototype)
        return _Sums(len(x), x.sum(0), y.sum(0), product(y.T, x), memory.column_squares(y))

    return reduce(_Sums.__add__, map(of_batch, _batches(rows, features.shape[1] + voxels.stop - voxels.start)))
