"""Ridge regression, ||y - Xb||² + alpha ||b||², with each voxel's penalty chosen by cross-validation."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from brainenc.core.arrays import to_float64
from brainenc.core.blocks import in_blocks, on_first_process
from brainenc.core.memory import budget, empty
from brainenc.solvers.ridge.penalties import degrees_of_freedom_grid
from brainenc.solvers.ridge.spectrum import Spectrum, dual_spectrum, exact_spectrum, gram, without_rounding
from brainenc.solvers.ridge.validation import Projected, Projection, for_voxels, gcv_errors, residual_sums, voxel_chunks

# Float32 predictions are off by up to about eps times the condition number (s²_max + alpha) / (s²_min + alpha).
CONDITION_LIMIT_TO_COMPARE = 1e6  # for every penalty of the grid
CONDITION_LIMIT_TO_PREDICT = 1e4  # for every penalty that a voxel chose
SINGULAR_LIMIT_TO_PREDICT = 1e3  # the same if rows repeat: their differences leak into the fit
FEWEST_FLOAT32_SAMPLES = 400  # below this, float64 costs too little to forgo

Criterion = Callable[[Projection, Tensor], Tensor]


class Matrix(Protocol):
    """A tensor, or anything that computes the rows and columns that it is asked for."""

    @property
    def shape(self) -> torch.Size: ...
    def __getitem__(self, index: tuple[Any, Any], /) -> Tensor: ...


@dataclass(frozen=True)
class VoxelFits:
    """Each voxel's choice from `grid`: a column of `coefficients`, and one of each of the other values."""

    coefficients: Tensor
    grid: Tensor
    alphas: Tensor
    degrees_of_freedom: Tensor
    noise_variance: Tensor
    cv_error: Tensor

    def applied(self, change: Callable[[Tensor], Tensor], prototype: Tensor) -> "VoxelFits":
        """With changed coefficients, of this type and device."""
        return replace(self, coefficients=change(self.coefficients).to(prototype.dtype).to(prototype.device))

    @staticmethod
    def joined(blocks: Iterable[tuple[slice, "VoxelFits"]], n_voxels: int, grid: Tensor) -> "VoxelFits":
        whole: dict[str, Tensor] = {}
        for voxels, part in blocks:
            if voxels.stop - voxels.start == n_voxels:
                return part
            for name in vars(part).keys() - {"grid"}:
                values = getattr(part, name)
                if name not in whole:
                    whole[name] = empty((*values.shape[:-1], n_voxels), values)
                whole[name][..., voxels] = values
        return VoxelFits(grid=grid, **whole)


@dataclass(frozen=True)
class RidgeFit(VoxelFits):
    """The dual coefficients (n, n_voxels) are `spectrum.left @ coefficients`."""

    spectrum: Spectrum


@dataclass(frozen=True)
class RidgeSolution(RidgeFit):
    """The weights (n_features, n_voxels) are `basis.T @ rotation @ coefficients`, without any factor that is None.

    With more features than samples the factors are smaller than their product, and cheaper to find and to apply.
    """

    basis: Tensor | None
    rotation: Tensor | None


def solve_ridge(features: Tensor, responses: Matrix, alphas: Tensor | int, criterion: Criterion) -> RidgeSolution:
    """`choose_penalties`, with the weights in a form that is safe to apply in the features' type."""
    if (fit := _in_float32(features, responses, alphas, criterion, None)) is not None:
        return RidgeSolution(**vars(fit), basis=features, rotation=fit.spectrum.left)
    # Large dual coefficients would cancel when applied in float32; an orthonormal basis has no such terms.
    spectrum = on_first_process(lambda: _float64_spectrum(features))
    right = spectrum.right_vectors(_widened(features)) if spectrum.right is None else spectrum.right
    singular = spectrum.eigenvalues[:, None].sqrt()
    as_weights = features.shape[1] < len(features) or len(singular) == 0

    def finish(fits: VoxelFits) -> VoxelFits:
        return fits.applied(lambda own: right @ own.mul_(singular) if as_weights else own.mul_(singular), features)

    fit = _choose(spectrum, penalty_grid(spectrum.eigenvalues, len(features), alphas), responses, criterion, finish)
    return RidgeSolution(**vars(fit), basis=None if as_weights else right.T, rotation=None)


def choose_penalties(
    features: Tensor, responses: Matrix, alphas: Tensor | int, criterion: Criterion, kernel: Tensor | None = None
) -> RidgeFit:
    """Fit centred responses (n, n_voxels) on centred features (n, n_features), whose `gram` may come as `kernel`.

    `alphas` is the size of a degrees-of-freedom grid, an ascending grid (n_alphas, 1), or one penalty a voxel
    (1, n_voxels). `criterion` is one of the error functions in `ridge_validation`. Large, wide float32 problems are
    solved in float32 as long as their conditioning allows; everything else is solved in float64.
    """
    if (fit := _in_float32(features, responses, alphas, criterion, kernel)) is not None:
        return fit
    spectrum = on_first_process(lambda: _float64_spectrum(features))
    return _choose(spectrum, penalty_grid(spectrum.eigenvalues, len(features), alphas), responses, criterion)


def best_fits(data: Projected, errors: Tensor, grid: Tensor) -> VoxelFits:
    """Each voxel's fit at the penalty with the least error. Its coefficients overwrite `data.inside`."""
    errors = errors.nan_to_num(nan=torch.inf, posinf=torch.inf)
    cv_error, rank_from_top = errors.flip(0).min(0)  # ties go to the stronger penalty
    chosen = grid.flip(0).expand_as(errors).gather(0, rank_from_top[None])
    squares, residual_degrees = (values[0] for values in residual_sums(data, chosen))
    for voxels in voxel_chunks(data):
        data.inside[:, voxels].div_(data.eigenvalues[:, None] + chosen[:, voxels])
    degrees = (data.n - 1 - residual_degrees).clamp_min(0)
    return VoxelFits(data.inside, grid, chosen[0], degrees, squares / residual_degrees, cv_error)


def penalty_grid(eigenvalues: Tensor, n: int, alphas: Tensor | int) -> Tensor:
    if isinstance(alphas, int):
        return degrees_of_freedom_grid(eigenvalues, n, alphas)[:, None]
    return alphas.to(eigenvalues)


def _float64_spectrum(features: Tensor) -> Spectrum:
    wide = _widened(features)
    return without_rounding(exact_spectrum(wide), wide, features.dtype)


def _widened(features: Tensor) -> Tensor:
    wide = to_float64(features)
    return wide - wide.mean(0) if wide is features else wide.sub_(wide.mean(0))


def _choose(
    spectrum: Spectrum,
    grid: Tensor,
    responses: Matrix,
    criterion: Criterion,
    finish: Callable[[VoxelFits], VoxelFits] = lambda fits: fits,
) -> RidgeFit:
    def fit(voxels: slice) -> VoxelFits:
        data = Projection.of(responses[:, voxels].to(grid.device).to(grid.dtype), spectrum)
        own = for_voxels(grid, voxels)
        return finish(best_fits(data, criterion(data, own), own))

    n, n_voxels = responses.shape
    rank = len(spectrum.eigenvalues)
    bytes_each: float = 3 * n * grid.element_size()
    if criterion is not gcv_errors:  # the others set up about as much for each block as `rank` voxels then cost
        bytes_each = min(bytes_each, budget() / max(2 * rank, 1))
    fits = VoxelFits.joined(in_blocks(fit, n_voxels, bytes_each, "voxels"), n_voxels, grid)
    return RidgeFit(**vars(fits), spectrum=spectrum)


def _in_float32(
    features: Tensor, responses: Matrix, alphas: Tensor | int, criterion: Criterion, kernel: Tensor | None
) -> RidgeFit | None:
    if features.dtype != torch.float32 or not FEWEST_FLOAT32_SAMPLES <= len(features) <= features.shape[1]:
        return None
    if (quick := on_first_process(lambda: _float32_spectrum(features, alphas, kernel))) is None:
        return None
    fit = _choose(*quick, responses, criterion)
    return fit if _precise_enough(fit.spectrum, fit.alphas) else None


def _float32_spectrum(features: Tensor, alphas: Tensor | int, kernel: Tensor | None) -> tuple[Spectrum, Tensor] | None:
    """The dual spectrum and the penalties, if float32 is precise enough for every one of them."""
    try:
        spectrum = dual_spectrum(gram(features) if kernel is None else kernel)
    except (torch.linalg.LinAlgError, NotImplementedError):  # MPS has no eigh
        return None
    if not 1e-15 < float(spectrum.eigenvalues[-1]) < 1e15:  # also false for NaN
        return None
    grid = penalty_grid(spectrum.eigenvalues, len(features), alphas)
    return (spectrum, grid) if _within_limit(spectrum, grid, CONDITION_LIMIT_TO_COMPARE) else None


def _precise_enough(spectrum: Spectrum, chosen: Tensor) -> bool:
    regular = _within_limit(spectrum, torch.zeros_like(chosen), CONDITION_LIMIT_TO_COMPARE)
    return _within_limit(spectrum, chosen, CONDITION_LIMIT_TO_PREDICT if regular else SINGULAR_LIMIT_TO_PREDICT)


def _within_limit(spectrum: Spectrum, alphas: Tensor, limit: float) -> bool:
    return bool((spectrum.eigenvalues[0] + alphas.min()) * limit > spectrum.eigenvalues[-1] + alphas.min())
