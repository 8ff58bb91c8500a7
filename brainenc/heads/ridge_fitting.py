"""Solving ridge for all voxels: one decomposition by the first process, then blocks of voxels shared among all.

Every ridge head poses a `RidgeProblem`. Its route follows from the sizes and the conditioning, and never from the
memory at hand.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from brainenc.core.arrays import CPU, cast_like
from brainenc.core.blocks import in_blocks, on_first_process
from brainenc.core.devices import on_cpu_if_too_large
from brainenc.core.products import product
from brainenc.core.progress import track
from brainenc.heads.ridge_blocks import ImpreciseError, Precision, Route
from brainenc.heads.scaling import Scaled
from brainenc.solvers.delayed_copies import FeatureMatrix
from brainenc.solvers.ridge.banded import VoxelBlocks
from brainenc.solvers.ridge.dual import (
    FEWEST_FLOAT32_SAMPLES,
    VoxelFits,
    float32_spectrum,
    float64_spectrum,
    is_precise_enough,
    narrowed,
    penalty_grid,
    repays_float32,
    right_vectors_like,
)
from brainenc.solvers.ridge.primal import PrincipalAxes, primal_fits
from brainenc.solvers.ridge.search import FEWEST_TO_WALK, STEPS_OF_A_WALK, Validation
from brainenc.solvers.ridge.spectrum import Spectrum, gram


@dataclass(frozen=True)
class RidgeWeights:
    """The weights (n_features, n_voxels) are `basis.T @ rotation @ fits.coefficients`, without any factor that is None.

    With more features than samples the factors are smaller than their product, and cheaper to find and to apply.
    """

    fits: VoxelFits
    basis: FeatureMatrix | None = None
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
        if (rough := self._float32_spectrum(rows)) is not None:
            with suppress(ImpreciseError):
                fits = self._route(rough, partial(is_precise_enough, rough)).fit_all()
                return RidgeWeights(fits, rows, rough.left_by_rows), rough
        del rough  # to make room
        spectrum = self._float64_spectrum(rows)
        right = self._right_vectors(rows, spectrum)
        validations = (
            [self.validation] if residuals is None or residuals is self.validation else [self.validation, residuals]
        )
        has_folds = any(each.folds is not None for each in validations)
        if residuals is not None and (narrow := narrowed(spectrum, rows, has_folds)) is not None:
            if all(each.is_always_resolved(narrow) for each in validations):
                del spectrum  # nothing can go wrong, so make room
                return self._as_weights(rows, narrow, right), narrow
            with suppress(ImpreciseError):
                return self._as_weights(rows, narrow, right, partial(_is_resolved, validations, narrow)), narrow
            del narrow
        return self._as_weights(rows, spectrum, right), spectrum

    def solve_dual(
        self, rows: FeatureMatrix, kernel: Callable[[], Tensor] | None
    ) -> Iterator[tuple[Spectrum, VoxelBlocks]]:
        """Fit each voxel by the cheapest route that resolves its penalty, without holding all the fits.

        Args:
            rows: centred features (n_rows, n_features) whose repeats are merged.
            kernel: gives their `gram`, if there is a cheap way to it.

        Yields:
            For each route its spectrum, and blocks of voxels with their fits. Those must be read before the next.
        """
        is_open = torch.ones(self.responses.shape[1], dtype=torch.bool, device=CPU)
        rough = self._float32_spectrum(rows, kernel)
        if rough is not None:
            yield rough, self._route(rough, partial(is_precise_enough, rough)).fit_open(is_open)
        del rough  # to make room
        if not is_open.any():
            return
        spectrum = self._float64_spectrum(rows)
        if (narrow := narrowed(spectrum, rows, self.validation.folds is not None)) is not None:
            yield spectrum, self._route(narrow, partial(self.validation.is_resolved, narrow)).fit_open(is_open)
        del narrow
        if is_open.any():
            yield spectrum, self._route(spectrum).fit_open(is_open)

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

    def _float32_spectrum(self, rows: FeatureMatrix, kernel: Callable[[], Tensor] | None = None) -> Spectrum | None:
        """Decompose a large, wide problem in float32, unless its conditioning forbids."""
        if rows.dtype != torch.float32 or not FEWEST_FLOAT32_SAMPLES <= len(rows) <= rows.shape[1]:
            return None
        make_kernel = kernel or partial(gram, rows)
        return on_first_process(lambda: float32_spectrum(make_kernel(), self.validation.repeats, self.alphas))

    def _float64_spectrum(self, rows: FeatureMatrix) -> Spectrum:
        decompose = partial(float64_spectrum, repeats=self.validation.repeats)
        return on_first_process(lambda: on_cpu_if_too_large(decompose, rows, "the decomposition").beside(rows[:0]))

    def _right_vectors(self, rows: FeatureMatrix, spectrum: Spectrum) -> Tensor:
        """Compute V (n_features, rank): in float64 if it will be multiplied out, and else in the features' type."""
        prototype = spectrum.left if _is_multiplied_out(rows, spectrum) else rows[:0]
        return right_vectors_like(prototype, spectrum, rows, self.validation.repeats)

    def _as_weights(
        self, rows: FeatureMatrix, spectrum: Spectrum, right: Tensor, is_precise: Precision | None = None
    ) -> RidgeWeights:
        """Fit, with the weights along the orthonormal axes V. Large dual coefficients would cancel in float32."""
        prototype = rows[:0]
        spanned = slice(len(spectrum.eigenvalues) - right.shape[1], None)  # the other directions have no weights
        singular = spectrum.eigenvalues[spanned, None].sqrt()
        axes = cast_like(right, singular) if _is_multiplied_out(rows, spectrum) else None

        def finish(coefficients: Tensor) -> Tensor:
            along_axes = coefficients[spanned].mul_(singular)
            return cast_like(along_axes if axes is None else product(axes, along_axes), prototype)

        fits = self._route(spectrum, is_precise).fit_all(finish)
        return RidgeWeights(fits, right.T if axes is None else None)

    def _route(self, spectrum: Spectrum, is_precise: Precision | None = None) -> Route:
        return Route(self.responses, self.alphas, self.validation, spectrum, is_precise)


def _is_resolved(validations: Sequence[Validation], spectrum: Spectrum, chosen: Tensor) -> bool:
    return all(validation.is_resolved(spectrum, chosen) for validation in validations)


def _is_multiplied_out(rows: FeatureMatrix, spectrum: Spectrum) -> bool:
    return rows.shape[1] < len(rows) or len(spectrum.eigenvalues) == 0
