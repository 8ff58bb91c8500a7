"""Solving ridge for all voxels: one decomposition by the first process, then blocks of voxels shared among all.

Every ridge head poses a `RidgeProblem`. Its route follows from the sizes alone, and never from the memory at hand.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from brainenc.core.arrays import CPU, cast_like
from brainenc.core.blocks import in_blocks, on_first_process
from brainenc.core.devices import on_cpu_if_too_large
from brainenc.core.memory import budget
from brainenc.core.products import product
from brainenc.core.progress import track
from brainenc.heads.scaling import Scaled
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.dual import (
    FEWEST_FLOAT32_SAMPLES,
    RidgeFit,
    VoxelFits,
    best_fits,
    float32_spectrum,
    float64_spectrum,
    is_precise_enough,
    narrowed,
    penalty_grid,
    repays_float32,
    right_vectors_like,
)
from brainenc.solvers.ridge.held_out import Inverse
from brainenc.solvers.ridge.primal import PrincipalAxes, primal_fits
from brainenc.solvers.ridge.search import FEWEST_TO_WALK, Validation
from brainenc.solvers.ridge.spectrum import Spectrum
from brainenc.solvers.ridge.validation import Projection, for_voxels

STEPS_OF_A_WALK = 4  # exact errors that a voxel needs, on average


@dataclass(frozen=True)
class RidgeWeights:
    """The weights (n_features, n_voxels) are `basis.T @ rotation @ fits.coefficients`, without any factor that is None.

    With more features than samples the factors are smaller than their product, and cheaper to find and to apply.
    """

    fits: VoxelFits
    basis: Tensor | None = None
    rotation: Tensor | None = None


@dataclass(frozen=True)
class RidgeProblem:
    """Z-scored `responses` (n_trials, n_voxels), their candidate penalties, and how those are judged.

    `alphas` is the size of a degrees-of-freedom grid, an ascending grid (n_alphas, 1), or one penalty a voxel
    (1, n_voxels). Large float32 problems are solved in float32 as far as their conditioning allows.
    """

    responses: Scaled
    alphas: Tensor | int
    validation: Validation

    def solve(self, features: Scaled) -> RidgeWeights:
        """Fit scaled features (n_trials, n_features) by the cheapest route."""
        if self._is_cheaper_from_sums(features.shape[1]):
            return RidgeWeights(self._from_sums(features))
        return self.solve_with_spectrum(features, self.validation)[0]

    def solve_with_spectrum(self, features: Scaled, residuals: Validation | None) -> tuple[RidgeWeights, Spectrum]:
        """Fit by way of the decomposition, and return that too.

        It is rounded to float32 if that resolves the held-out `residuals`. Without them it stays exact, for gradients.
        """
        rows = features.rows(self.validation.repeats)
        if (fit := self._in_float32(rows)) is not None:
            return RidgeWeights(fit, rows, fit.spectrum.left), fit.spectrum
        spectrum = self._float64_spectrum(rows)
        right = self._right_vectors(rows, spectrum)
        if residuals is not None and (narrow := narrowed(spectrum, rows)) is not None:
            validations = [self.validation] + [residuals] * (residuals is not self.validation)
            if all(each.folds is None for each in validations) and not spectrum.n_unspanned:
                del spectrum  # nothing can go wrong, so make room
                return self._as_weights(rows, narrow, right), narrow
            weights = self._as_weights(rows, narrow, right)
            if all(each.is_resolved(narrow, weights.fits.alphas) for each in validations):
                return weights, narrow
            del weights, narrow  # to make room
        return self._as_weights(rows, spectrum, right), spectrum

    def solve_dual(self, rows: Tensor, kernel: Tensor | None) -> RidgeFit:
        """Find the dual coefficients, for centred features (n_rows, n_features) whose repeats are merged.

        Their `gram` may come as `kernel`.
        """
        if (fit := self._in_float32(rows, kernel)) is not None:
            return fit
        spectrum = self._float64_spectrum(rows)
        if (narrow := narrowed(spectrum, rows)) is not None:
            fit = self._fit_blocks(narrow)
            if self.validation.is_resolved(narrow, fit.alphas):
                return replace(fit, spectrum=spectrum)  # large coefficients would cancel along rounded axes
            del fit, narrow
        return self._fit_blocks(spectrum)

    def _is_cheaper_from_sums(self, n_features: int) -> bool:
        """Compare the multiplications for one voxel: by sums over the trials, and by the spectrum of the rows."""
        validation = self.validation
        n_rows = validation.repeats.n_rows
        if n_rows <= n_features or (validation.folds is None and validation.criterion != "gcv"):
            return False
        n_folds = len(validation.folds or ())
        by_sums = validation.repeats.n_trials * n_features + 3 * n_folds * n_features**2
        by_spectrum = 2.0 * n_rows * n_features
        if n_folds:
            by_spectrum += STEPS_OF_A_WALK * n_rows * (n_features + min(n_rows / n_folds, 2 * n_features))
        return by_sums < by_spectrum

    def _from_sums(self, features: Scaled) -> VoxelFits:
        """Solve from sums over batches of trials. The coefficients are the weights (n_features, n_voxels)."""
        n, n_features = features.shape
        n_voxels = self.responses.shape[1]
        parts = self.validation.folds or [torch.arange(n, device=CPU)]
        axes = on_first_process(lambda: PrincipalAxes.of(features, parts, track))
        grid = penalty_grid(axes.eigenvalues, self.validation.repeats.n_rows, self.alphas)
        exhaustive = self.validation.exhaustive or n < FEWEST_TO_WALK
        narrow = axes.like(features.first) if repays_float32(n, n_features, features.first.dtype) else None

        def fit(voxels: slice) -> VoxelFits:
            in_type_of = partial(primal_fits, features, self.responses, parts, grid=grid, exhaustive=exhaustive)
            if narrow is not None and narrow.resolve(fits := in_type_of(narrow, voxels=voxels)):
                return fits
            return in_type_of(axes, voxels=voxels)

        bytes_each = (narrow or axes).eigenvalues.element_size() * n_features * (3 * len(parts) + 5)
        return VoxelFits.joined(in_blocks(fit, n_voxels, bytes_each, "voxels"), n_voxels, grid)

    def _in_float32(self, rows: Tensor, kernel: Tensor | None = None) -> RidgeFit | None:
        """Solve a large, wide problem wholly in float32, unless its conditioning forbids."""
        if rows.dtype != torch.float32 or not FEWEST_FLOAT32_SAMPLES <= len(rows) <= rows.shape[1]:
            return None
        spectrum = on_first_process(lambda: float32_spectrum(rows, self.validation.repeats, self.alphas, kernel))
        if spectrum is None:
            return None
        fit = self._fit_blocks(spectrum)
        return fit if is_precise_enough(spectrum, fit.alphas) else None

    def _float64_spectrum(self, rows: Tensor) -> Spectrum:
        decompose = partial(float64_spectrum, repeats=self.validation.repeats)
        return on_first_process(lambda: on_cpu_if_too_large(decompose, rows, "the decomposition").beside(rows))

    def _right_vectors(self, rows: Tensor, spectrum: Spectrum) -> Tensor:
        """Compute V (n_features, rank): in float64 if it will be multiplied out, and else in the features' type."""
        prototype = spectrum.left if _is_multiplied_out(rows, spectrum) else rows
        return right_vectors_like(prototype, spectrum, rows, self.validation.repeats)

    def _as_weights(self, rows: Tensor, spectrum: Spectrum, right: Tensor) -> RidgeWeights:
        """Fit, with the weights along the orthonormal axes V. Large dual coefficients would cancel in float32."""
        singular = spectrum.eigenvalues[:, None].sqrt()
        if not _is_multiplied_out(rows, spectrum):
            return RidgeWeights(self._fit_blocks(spectrum, lambda dual: cast_like(dual.mul_(singular), rows)), right.T)
        right = cast_like(right, singular)
        return RidgeWeights(self._fit_blocks(spectrum, lambda dual: cast_like(product(right, dual * singular), rows)))

    def _fit_blocks(self, spectrum: Spectrum, finish: Callable[[Tensor], Tensor] | None = None) -> RidgeFit:
        """Fit the voxels block by block. `finish` turns a block's coefficients C into those that are kept."""
        validation = self.validation
        grid = penalty_grid(spectrum.eigenvalues, len(spectrum.left), self.alphas)
        inverses: dict[int, Inverse] = {}

        def fit(voxels: slice) -> VoxelFits:
            data, within = projected(cast_like(self.responses[:, voxels], grid), spectrum, validation.repeats)
            alphas = for_voxels(grid, voxels)
            errors = validation.errors(data, alphas, inverses)
            fits = best_fits(data, errors, alphas).of_trials(validation.repeats, within)
            return fits if finish is None else replace(fits, coefficients=finish(fits.coefficients))

        n, n_voxels = self.responses.shape
        bytes_each: float = 3 * n * grid.element_size()
        if validation.folds is not None:  # folds set up about as much for each block as `rank` voxels then cost
            bytes_each = min(bytes_each, budget() / max(2 * len(spectrum.eigenvalues), 1))
        fits = VoxelFits.joined(in_blocks(fit, n_voxels, bytes_each, "voxels"), n_voxels, grid)
        return RidgeFit(**vars(fits), spectrum=spectrum)


def projected(trials: Tensor, spectrum: Spectrum, repeats: Repeats) -> tuple[Projection, Tensor]:
    """Project centred responses (n_trials, n_voxels) on the spectrum. Also returns their squares within the repeats."""
    rows = repeats.merged(trials)
    return Projection.of(rows, spectrum), repeats.within(trials, rows)


def _is_multiplied_out(rows: Tensor, spectrum: Spectrum) -> bool:
    return rows.shape[1] < len(rows) or len(spectrum.eigenvalues) == 0
