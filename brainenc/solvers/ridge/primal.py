"""Ridge with many more samples than features, from float64 sums over batches of rows.

X'X and X'y hold all that the fit, GCV and k-fold errors need, so nothing as tall as the samples is ever made. A fold's
training sums are the whole ones less its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core import memory
from brainenc.core.arrays import CPU, to_float64
from brainenc.core.blocks import in_blocks, on_first_process
from brainenc.core.devices import eigh
from brainenc.core.progress import track
from brainenc.solvers.ridge.dual import Matrix, VoxelFits, best_fits, penalty_grid
from brainenc.solvers.ridge.spectrum import above_rounding, gram
from brainenc.solvers.ridge.validation import for_voxels, gcv_errors


def suits_primal(n: int, n_features: int, n_folds: int) -> bool:
    """Whether a float64 copy of the features would exceed the budget, and the folds' matrices take less."""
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
        """The products and squares, with the means of `centre` taken from x and z."""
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
        """`dtype` is that in which the features were stored."""
        training = whole if fold is None else whole.combined(fold, -1)
        products, squares = training.about(training)
        eigenvalues, vectors = eigh(products)
        largest = eigenvalues[-1] if largest is None else largest
        real = eigenvalues > largest * whole.n * torch.finfo(torch.float64).eps
        real &= above_rounding(eigenvalues, vectors, squares, dtype)
        vectors = vectors[:, real]
        return cls(eigenvalues[real], vectors, None if fold is None else vectors.T @ fold.about(training)[0] @ vectors)

    def held_out_squares(self, whole: _Sums, fold: _Sums, alphas: Tensor) -> Tensor:
        """With weights w, a fold's squared error is y'y - 2 w'X'y + w'X'X w."""
        assert self.held_out is not None
        training = whole.combined(fold, -1)
        seen = self.vectors.T @ training.about(training)[0]
        products, squares = fold.about(training)
        products = self.vectors.T @ products
        errors = []
        for row in alphas:
            weights = seen / (self.eigenvalues[:, None] + row)
            errors.append(squares + torch.addmm(products, self.held_out, weights, beta=-2).mul_(weights).sum(0))
        return torch.stack(errors).clamp_min(0)


@dataclass(frozen=True)
class _Components:
    """The responses along the principal components, as `ridge_validation.Projected`."""

    n: int
    eigenvalues: Tensor
    inside: Tensor
    squares: Tensor

    def outside_squares(self) -> Tensor:
        return (self.squares - self.inside.square().sum(0)).clamp_min(0)


def solve_primal(features: Matrix, responses: Matrix, alphas: Tensor | int, folds: list[Tensor] | None) -> VoxelFits:
    """As `solve_ridge`, by GCV or on `folds`. The coefficients are the weights (n_features, n_voxels)."""
    n, n_features = features.shape
    prototype = features[:1, :]
    parts = folds or [torch.arange(n, device=CPU)]
    axes, *fold_axes = on_first_process(lambda: _decompose(features, parts, folds is not None))
    grid = penalty_grid(axes.eigenvalues, n, alphas)
    singular = axes.eigenvalues.sqrt()[:, None]

    def fit(voxels: slice) -> VoxelFits:
        sums = [_with_responses(features, responses, rows, voxels) for rows in parts]
        own = for_voxels(grid, voxels)
        whole = _total(sums)
        products, squares = whole.about(whole)
        data = _Components(n, axes.eigenvalues, (axes.vectors.T @ products).div_(singular), squares)
        if folds is None:
            errors = gcv_errors(data, own)
        else:
            pairs = track(list(zip(fold_axes, sums, strict=True)), "folds")
            errors = torch.stack([fold.held_out_squares(whole, part, own) for fold, part in pairs]).sum(0) / n
        fits = best_fits(data, errors, own)
        return fits.applied(lambda own: axes.vectors @ own.mul_(singular), prototype)

    blocks = in_blocks(fit, responses.shape[1], 8 * n_features * (len(parts) + 5), "voxels")
    return VoxelFits.joined(blocks, responses.shape[1], grid)


def _decompose(features: Matrix, parts: list[Tensor], as_folds: bool) -> list[_Axes]:
    """The axes of all rows, and then those of each fold's training set."""
    sums = [_with_itself(features, rows) for rows in parts]
    whole = _total(sums)
    dtype = features[:1, :].dtype
    axes = _Axes.of(whole, None, dtype)
    largest = axes.eigenvalues[-1] if len(axes.eigenvalues) else whole.x.new_tensor(torch.inf)
    return [axes, *(_Axes.of(whole, fold, dtype, largest) for fold in track(sums if as_folds else [], "folds"))]


def _batches(features: Matrix, rows: Tensor, more_columns: int) -> Iterator[tuple[Tensor, Tensor]]:
    for part in memory.chunks(len(rows), 16 * (features.shape[1] + more_columns)):
        yield rows[part], to_float64(features[rows[part], :])


def _with_itself(features: Matrix, rows: Tensor) -> _Sums:
    prototype = to_float64(features[:1, :])[0]
    sums = torch.zeros_like(prototype)
    lower = prototype.new_zeros(len(prototype), len(prototype))
    for _, x in _batches(features, rows, 0):
        sums += x.sum(0)
        lower += gram(x.T)
    products = lower.tril_() + lower.tril(-1).T
    return _Sums(len(rows), sums, sums, products, products.diagonal())


def _with_responses(features: Matrix, responses: Matrix, rows: Tensor, voxels: slice) -> _Sums:
    prototype = to_float64(features[:1, :])[0]
    width = voxels.stop - voxels.start
    sums = _Sums(
        len(rows), *(prototype.new_zeros(own) for own in ([len(prototype)], [width], [len(prototype), width], [width]))
    )
    for own, x in _batches(features, rows, width):
        y = to_float64(responses[own, voxels])
        sums.x.add_(x.sum(0))
        sums.z.add_(y.sum(0))
        sums.products.addmm_(x.T, y)
        sums.squares.add_(torch.linalg.vecdot(y, y, dim=0))
    return sums


def _total(parts: list[_Sums]) -> _Sums:
    total = parts[0]
    for part in parts[1:]:
        total = total.combined(part)
    return total
