"""Ridge regression, ||y - Xb||² + alpha ||b||², with each voxel's penalty chosen by cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from brainenc.core.arrays import widen
from brainenc.solvers.penalties import degrees_of_freedom_grid
from brainenc.solvers.ridge_validation import Projection, residual_sums
from brainenc.solvers.spectrum import Spectrum, dual_spectrum, exact_spectrum, gram

# Float32 predictions are off by up to about eps times the condition number (s²_max + alpha) / (s²_min + alpha).
CONDITION_LIMIT_TO_COMPARE = 1e6  # for every penalty of the grid
CONDITION_LIMIT_TO_PREDICT = 1e4  # for every penalty that a voxel chose
SINGULAR_LIMIT_TO_PREDICT = 1e3  # the same if rows repeat: their differences leak into the fit
FEWEST_FLOAT32_SAMPLES = 400  # below this, float64 costs too little to forgo

Criterion = Callable[[Projection, Tensor], Tensor]


@dataclass(frozen=True)
class RidgeFit:
    """Each voxel's choice. The dual coefficients (n, n_voxels) are `spectrum.left @ coefficients`."""

    spectrum: Spectrum
    coefficients: Tensor
    grid: Tensor
    alphas: Tensor
    degrees_of_freedom: Tensor
    noise_variance: Tensor
    cv_error: Tensor


@dataclass(frozen=True)
class RidgeSolution(RidgeFit):
    """The weights (n_features, n_voxels) are `basis.T @ rotation @ coefficients`, without any factor that is None.

    With more features than samples the factors are smaller than their product, and cheaper to find and to apply.
    """

    basis: Tensor | None
    rotation: Tensor | None


def solve_ridge(features: Tensor, responses: Tensor, alphas: Tensor | int, criterion: Criterion) -> RidgeSolution:
    """`choose_penalties`, with the weights in a form that is safe to apply in the features' type."""
    fit = choose_penalties(features, responses, alphas, criterion)
    spectrum, coefficients = fit.spectrum, fit.coefficients
    if coefficients.dtype == torch.float32:
        return RidgeSolution(**vars(fit), basis=features, rotation=spectrum.left)
    # Large dual coefficients would cancel when applied in float32; an orthonormal basis has no such terms.
    right = spectrum.right_vectors(_widened(features)) if spectrum.right is None else spectrum.right
    coefficients *= spectrum.eigenvalues[:, None].sqrt()
    if features.shape[1] < len(features) or len(spectrum.eigenvalues) == 0:
        return RidgeSolution(**vars(replace(fit, coefficients=right @ coefficients)), basis=None, rotation=None)
    return RidgeSolution(**vars(fit), basis=right.T, rotation=None)


def choose_penalties(
    features: Tensor, responses: Tensor, alphas: Tensor | int, criterion: Criterion, kernel: Tensor | None = None
) -> RidgeFit:
    """Fit centred responses (n, n_voxels) on centred features (n, n_features), whose `gram` may come as `kernel`.

    `alphas` is the size of a degrees-of-freedom grid, an ascending grid (n_alphas, 1), or one penalty a voxel
    (1, n_voxels). `criterion` is one of the error functions in `ridge_validation`. Large, wide float32 problems are
    solved in float32 as long as their conditioning allows; everything else is solved in float64.
    """
    if (quick := _float32_spectrum(features, alphas, kernel)) is not None:
        fit = _choose(*quick, responses, criterion)
        if _precise_enough(fit.spectrum, fit.alphas):
            return fit
    spectrum = exact_spectrum(_widened(features))
    return _choose(spectrum, _grid(spectrum, alphas), responses, criterion)


def _widened(features: Tensor) -> Tensor:
    wide = widen(features)
    return wide - wide.mean(0)


def _choose(spectrum: Spectrum, grid: Tensor, responses: Tensor, criterion: Criterion) -> RidgeFit:
    data = Projection.of(responses.to(grid.device).to(grid.dtype), spectrum)
    errors = criterion(data, grid).nan_to_num(nan=torch.inf, posinf=torch.inf)
    cv_error, rank_from_top = errors.flip(0).min(0)  # ties go to the stronger penalty
    chosen = grid.flip(0).expand_as(errors).gather(0, rank_from_top[None])
    squares, residual_degrees = (values[0] for values in residual_sums(data, chosen))
    for voxels in data.voxel_chunks():
        data.inside[:, voxels] /= spectrum.eigenvalues[:, None] + chosen[:, voxels]
    degrees = (len(responses) - 1 - residual_degrees).clamp_min(0)
    return RidgeFit(spectrum, data.inside, grid, chosen[0], degrees, squares / residual_degrees, cv_error)


def _grid(spectrum: Spectrum, alphas: Tensor | int) -> Tensor:
    if isinstance(alphas, int):
        return degrees_of_freedom_grid(spectrum.eigenvalues, len(spectrum.left), alphas)[:, None]
    return alphas.to(spectrum.eigenvalues)


def _float32_spectrum(features: Tensor, alphas: Tensor | int, kernel: Tensor | None) -> tuple[Spectrum, Tensor] | None:
    """The dual spectrum and the penalties, if float32 is precise enough for every one of them."""
    if features.dtype != torch.float32 or not FEWEST_FLOAT32_SAMPLES <= len(features) <= features.shape[1]:
        return None
    try:
        spectrum = dual_spectrum(gram(features) if kernel is None else kernel)
    except torch.linalg.LinAlgError:
        return None
    if not 1e-15 < float(spectrum.eigenvalues[-1]) < 1e15:  # also false for NaN
        return None
    grid = _grid(spectrum, alphas)
    return (spectrum, grid) if _within_limit(spectrum, grid, CONDITION_LIMIT_TO_COMPARE) else None


def _precise_enough(spectrum: Spectrum, chosen: Tensor) -> bool:
    regular = _within_limit(spectrum, torch.zeros_like(chosen), CONDITION_LIMIT_TO_COMPARE)
    return _within_limit(spectrum, chosen, CONDITION_LIMIT_TO_PREDICT if regular else SINGULAR_LIMIT_TO_PREDICT)


def _within_limit(spectrum: Spectrum, alphas: Tensor, limit: float) -> bool:
    return bool((spectrum.eigenvalues[0] + alphas.min()) * limit > spectrum.eigenvalues[-1] + alphas.min())
