"""Solving ridge for all voxels: one decomposition by the first process, then blocks of voxels shared among all."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from brainenc.core.arrays import CPU, cast_like
from brainenc.core.blocks import in_blocks, on_first_process
from brainenc.core.memory import budget
from brainenc.core.progress import track
from brainenc.solvers.ridge.dual import (
    FEWEST_FLOAT32_SAMPLES,
    Criterion,
    Matrix,
    RidgeFit,
    RidgeSolution,
    VoxelFits,
    best_fits,
    centred_float64,
    float32_spectrum,
    float64_spectrum,
    is_precise_enough,
    penalty_grid,
)
from brainenc.solvers.ridge.primal import primal_fits, principal_axes
from brainenc.solvers.ridge.spectrum import Spectrum
from brainenc.solvers.ridge.validation import Projection, for_voxels, gcv_errors


def solve_ridge(features: Tensor, responses: Matrix, alphas: Tensor | int, criterion: Criterion) -> RidgeSolution:
    """`choose_penalties`, with the weights in a form that is safe to apply in the features' type."""
    if (fit := _in_float32(features, responses, alphas, criterion, None)) is not None:
        return RidgeSolution(**vars(fit), basis=features, rotation=fit.spectrum.left)
    # Large dual coefficients would cancel when applied in float32; an orthonormal basis has no such terms.
    spectrum = on_first_process(lambda: float64_spectrum(features))
    right = spectrum.right_vectors(centred_float64(features)) if spectrum.right is None else spectrum.right
    singular = spectrum.eigenvalues[:, None].sqrt()
    as_weights = features.shape[1] < len(features) or len(singular) == 0

    def finish(coefficients: Tensor) -> Tensor:
        along_axes = coefficients.mul_(singular)
        return cast_like(right @ along_axes if as_weights else along_axes, features)

    fit = _fit_blocks(spectrum, penalty_grid(spectrum.eigenvalues, len(features), alphas), responses, criterion, finish)
    return RidgeSolution(**vars(fit), basis=None if as_weights else right.T, rotation=None)


def choose_penalties(
    features: Tensor, kernel: Tensor | None, responses: Matrix, alphas: Tensor | int, criterion: Criterion
) -> RidgeFit:
    """Fit centred responses (n, n_voxels) on centred features (n, n_features), whose `gram` may come as `kernel`.

    `alphas` is the size of a degrees-of-freedom grid, an ascending grid (n_alphas, 1), or one penalty a voxel
    (1, n_voxels). Large, wide float32 problems are solved in float32 as long as their conditioning allows; everything
    else is solved in float64.
    """
    if (fit := _in_float32(features, responses, alphas, criterion, kernel)) is not None:
        return fit
    spectrum = on_first_process(lambda: float64_spectrum(features))
    return _fit_blocks(spectrum, penalty_grid(spectrum.eigenvalues, len(features), alphas), responses, criterion)


def solve_primal(features: Matrix, responses: Matrix, alphas: Tensor | int, folds: list[Tensor] | None) -> VoxelFits:
    """As `solve_ridge`, by GCV or on `folds`. The coefficients are the weights (n_features, n_voxels)."""
    n, n_features = features.shape
    parts = folds or [torch.arange(n, device=CPU)]
    axes = on_first_process(lambda: principal_axes(features, parts, folds is not None, track))
    grid = penalty_grid(axes[0].eigenvalues, n, alphas)
    fit = partial(primal_fits, features, responses, parts, axes, grid)
    blocks = in_blocks(fit, responses.shape[1], 8 * n_features * (len(parts) + 5), "voxels")
    return VoxelFits.joined(blocks, responses.shape[1], grid)


def _in_float32(
    features: Tensor, responses: Matrix, alphas: Tensor | int, criterion: Criterion, kernel: Tensor | None
) -> RidgeFit | None:
    if features.dtype != torch.float32 or not FEWEST_FLOAT32_SAMPLES <= len(features) <= features.shape[1]:
        return None
    if (decomposed := on_first_process(lambda: float32_spectrum(features, alphas, kernel))) is None:
        return None
    fit = _fit_blocks(*decomposed, responses, criterion)
    return fit if is_precise_enough(fit.spectrum, fit.alphas) else None


def _fit_blocks(
    spectrum: Spectrum,
    grid: Tensor,
    responses: Matrix,
    criterion: Criterion,
    finish: Callable[[Tensor], Tensor] = lambda coefficients: coefficients,
) -> RidgeFit:
    def fit(voxels: slice) -> VoxelFits:
        data = Projection.of(cast_like(responses[:, voxels], grid), spectrum)
        alphas = for_voxels(grid, voxels)
        fits = best_fits(data, criterion(data, alphas), alphas)
        return replace(fits, coefficients=finish(fits.coefficients))

    n, n_voxels = responses.shape
    rank = len(spectrum.eigenvalues)
    bytes_each: float = 3 * n * grid.element_size()
    if criterion is not gcv_errors:  # the others set up about as much for each block as `rank` voxels then cost
        bytes_each = min(bytes_each, budget() / max(2 * rank, 1))
    fits = VoxelFits.joined(in_blocks(fit, n_voxels, bytes_each, "voxels"), n_voxels, grid)
    return RidgeFit(**vars(fits), spectrum=spectrum)
