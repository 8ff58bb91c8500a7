"""Solving ridge for all voxels: one decomposition by the first process, then blocks of voxels shared among all."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from brainenc.core.arrays import CPU, cast_like
from brainenc.core.blocks import in_blocks, on_first_process
from brainenc.core.memory import budget
from brainenc.core.products import product
from brainenc.core.progress import track
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.dual import (
    FEWEST_FLOAT32_SAMPLES,
    Matrix,
    RidgeFit,
    RidgeSolution,
    VoxelFits,
    best_fits,
    can_compare,
    float32_spectrum,
    float64_spectrum,
    is_precise_enough,
    narrowed,
    penalty_grid,
    right_vectors_like,
)
from brainenc.solvers.ridge.primal import primal_fits, principal_axes
from brainenc.solvers.ridge.search import Validation
from brainenc.solvers.ridge.spectrum import Spectrum
from brainenc.solvers.ridge.validation import Projection, for_voxels


def solve_ridge(
    features: Tensor, responses: Matrix, alphas: Tensor | int, validation: Validation, may_narrow: bool
) -> RidgeSolution:
    """Choose the penalties and solve, with the weights in a form that is safe to apply in the features' type.

    With `may_narrow`, a large spectrum that needed float64 may be applied in float32, which would spoil a gradient.
    """
    if (fit := _in_float32(features, responses, alphas, validation, None)) is not None:
        return RidgeSolution(**vars(fit), basis=features, rotation=fit.spectrum.left)
    # Large dual coefficients would cancel when applied in float32; an orthonormal basis has no such terms.
    spectrum = on_first_process(lambda: float64_spectrum(features, validation.repeats))
    as_weights = features.shape[1] < len(features) or len(spectrum.eigenvalues) == 0
    right = right_vectors_like(spectrum.left if as_weights else features, spectrum, features, validation.repeats)
    grid = penalty_grid(spectrum.eigenvalues, len(features), alphas)

    def fit_with(spectrum: Spectrum) -> RidgeSolution:
        def finish(coefficients: Tensor) -> Tensor:
            along_axes = coefficients.mul_(spectrum.eigenvalues[:, None].sqrt())
            return cast_like(product(right, along_axes.to(right)) if as_weights else along_axes, features)

        fit = _fit_blocks(spectrum, grid.to(spectrum.left), responses, validation, finish)
        return RidgeSolution(**vars(fit), basis=None if as_weights else right.T, rotation=None)

    if may_narrow and (narrow := narrowed(spectrum, features)) is not None:
        if validation.folds is None:
            del spectrum  # to make room
            return fit_with(narrow)
        if can_compare(narrow, (solution := fit_with(narrow)).alphas):
            return solution
    return fit_with(spectrum)


def choose_penalties(
    features: Tensor, kernel: Tensor | None, responses: Matrix, alphas: Tensor | int, validation: Validation
) -> RidgeFit:
    """Fit centred responses (n_trials, n_voxels) on centred features (n_rows, n_features).

    The rows are those of `validation.repeats`. Their `gram` may come as `kernel`.

    `alphas` is the size of a degrees-of-freedom grid, an ascending grid (n_alphas, 1), or one penalty a voxel
    (1, n_voxels). Large, wide float32 problems are solved in float32 as long as their conditioning allows; everything
    else is solved in float64.
    """
    if (fit := _in_float32(features, responses, alphas, validation, kernel)) is not None:
        return fit
    spectrum = on_first_process(lambda: float64_spectrum(features, validation.repeats))
    return _fit_blocks(spectrum, penalty_grid(spectrum.eigenvalues, len(features), alphas), responses, validation)


def solve_primal(features: Matrix, responses: Matrix, alphas: Tensor | int, folds: list[Tensor] | None) -> VoxelFits:
    """Solve ridge from sums over batches, by GCV or on `folds`.

    The coefficients are the weights (n_features, n_voxels).
    """
    n, n_features = features.shape
    parts = folds or [torch.arange(n, device=CPU)]
    axes = on_first_process(lambda: principal_axes(features, parts, folds is not None, track))
    grid = penalty_grid(axes[0].eigenvalues, n, alphas)
    fit = partial(primal_fits, features, responses, parts, axes, grid)
    blocks = in_blocks(fit, responses.shape[1], 8 * n_features * (len(parts) + 5), "voxels")
    return VoxelFits.joined(blocks, responses.shape[1], grid)


def projected(trials: Tensor, spectrum: Spectrum, repeats: Repeats) -> tuple[Projection, Tensor]:
    """Project centred responses (n_trials, n_voxels) on the spectrum. Also returns their squares within the repeats."""
    rows = repeats.merged(trials)
    return Projection.of(rows, spectrum), repeats.within(trials, rows)


def _in_float32(
    features: Tensor, responses: Matrix, alphas: Tensor | int, validation: Validation, kernel: Tensor | None
) -> RidgeFit | None:
    if features.dtype != torch.float32 or not FEWEST_FLOAT32_SAMPLES <= len(features) <= features.shape[1]:
        return None
    if (decomposed := on_first_process(lambda: float32_spectrum(features, validation.repeats, alphas, kernel))) is None:
        return None
    fit = _fit_blocks(*decomposed, responses, validation)
    return fit if is_precise_enough(fit.spectrum, fit.alphas) else None


def _fit_blocks(
    spectrum: Spectrum,
    grid: Tensor,
    responses: Matrix,
    validation: Validation,
    finish: Callable[[Tensor], Tensor] = lambda coefficients: coefficients,
) -> RidgeFit:
    def fit(voxels: slice) -> VoxelFits:
        data, within = projected(cast_like(responses[:, voxels], grid), spectrum, validation.repeats)
        alphas = for_voxels(grid, voxels)
        fits = best_fits(data, validation.errors(data, alphas), alphas).of_trials(validation.repeats, within)
        return replace(fits, coefficients=finish(fits.coefficients))

    n, n_voxels = responses.shape
    rank = len(spectrum.eigenvalues)
    bytes_each: float = 3 * n * grid.element_size()
    if validation.folds is not None:  # folds set up about as much for each block as `rank` voxels then cost
        bytes_each = min(bytes_each, budget() / max(2 * rank, 1))
    fits = VoxelFits.joined(in_blocks(fit, n_voxels, bytes_each, "voxels"), n_voxels, grid)
    return RidgeFit(**vars(fits), spectrum=spectrum)
