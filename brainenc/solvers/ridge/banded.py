"""Ridge with a penalty for each band b of features, ||y - Σ X_b w_b||² + Σ alpha_b ||w_b||² (Nunez-Elizalde 2019).

Penalties alpha / gamma_b give ordinary ridge on the kernel Σ gamma_b X_b X_b'. So each candidate mixture gamma costs
one decomposition for all voxels and all values of alpha, and each voxel keeps its best pair.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from brainenc.core.arrays import CPU, cast_like, to_float64
from brainenc.core.memory import chunks, empty
from brainenc.core.products import product
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.dual import RidgeFit, centred_float64
from brainenc.solvers.ridge.spectrum import gram

WEAKEST_BAND = 0.01  # in a mixture, as a share of the strongest


@dataclass(frozen=True)
class BandedSolution:
    """A band's weights are its rows of `coefficients`, or if it `is_dual`, its transposed features times them.

    `alphas` (n_bands, n_voxels) are inf for a band that a voxel leaves out. The rest are (n_voxels,).
    """

    coefficients: Tensor
    is_dual: list[bool]
    alphas: Tensor
    at_edge: Tensor
    degrees_of_freedom: Tensor
    noise_variance: Tensor
    cv_error: Tensor


def even_mixtures(n_bands: int, count: int) -> Tensor:
    """List float64 mixtures (n_mixtures, n_bands): all bands alike, each alone, and a spread of others.

    The strongest band of each has 1.
    """
    alone = torch.eye(n_bands, dtype=torch.float64, device=CPU)
    if n_bands == 1:
        return alone
    fixed = torch.cat([alone.new_ones(1, n_bands), alone])
    # Taking each time the candidate farthest from those already taken covers the space evenly.
    steps = torch.rand(4096, n_bands, dtype=torch.float64, device=CPU, generator=torch.Generator().manual_seed(0))
    pool = WEAKEST_BAND ** (steps - steps.amin(1, keepdim=True))
    places = (pool / pool.sum(1, keepdim=True)).sqrt()
    first_places = (fixed / fixed.sum(1, keepdim=True)).sqrt()
    distances = torch.cdist(places, first_places).amin(1)
    taken = [fixed]
    for _ in range(count - len(fixed)):
        farthest = distances.argmax()[None]
        distances = torch.minimum(distances, torch.cdist(places, places[farthest])[:, 0])
        taken.append(pool[farthest])
    return torch.cat(taken)


def solve_banded(
    bands: list[Tensor],
    repeats: Repeats,
    n_voxels: int,
    candidates: Iterable[list[float]],
    fit_ridge: Callable[[Tensor, Tensor | None], RidgeFit],
) -> BandedSolution:
    """Fit banded ridge to centred bands (n, width) with the rows of `repeats`, each weighed against its total variance.

    `fit_ridge` fits all voxels on some features, given their `gram` if that is known.
    """
    prototype = bands[0]
    n = len(prototype)
    # Weigh each band so that all have the total variance of the strongest.
    lengths = [to_float64(torch.linalg.vector_norm(band, dim=0)) for band in bands]
    squares = [float(torch.linalg.vector_norm(of_columns)) ** 2 for of_columns in lengths]
    balance = [max(squares) / total if total > 0 else 1 for total in squares]
    is_wide = sum(band.shape[1] for band in bands) >= n
    kernels = [gram(band) for band in bands] if is_wide and prototype.dtype == torch.float32 else None
    scaled = empty((n * sum(band.shape[1] for band in bands),), prototype)

    # Each voxel's best fit so far.
    exact = to_float64(prototype[0, :1])
    duals = prototype.new_zeros(n_voxels, n, device=CPU)  # inv(K + alpha I) y, which a small GPU has no room for
    penalties = exact.new_full((len(bands), n_voxels), torch.inf)
    gammas = torch.zeros_like(penalties)
    statistics = exact.new_full((3, n_voxels), torch.nan)  # degrees of freedom, noise variance, held-out error
    at_edge, needs_float64 = torch.zeros(2, n_voxels, dtype=torch.bool, device=exact.device)
    for mixture in candidates:
        # Ordinary ridge on the bands times √gamma_b.
        gamma = [share * factor for share, factor in zip(mixture, balance, strict=True)]
        used = [index for index, share in enumerate(gamma) if share > 0]
        widths = [bands[index].shape[1] for index in used]
        features = scaled[: n * sum(widths)].view(n, -1)
        for index, part in zip(used, features.split(widths, 1), strict=True):
            torch.mul(bands[index], math.sqrt(gamma[index]), out=part)
        fit = fit_ridge(features, None if kernels is None else _mixed(kernels, gamma))

        better = (~(to_float64(fit.cv_error) >= statistics[2])).nonzero()[:, 0]  # also where there is no fit yet
        # Keep this mixture's fit for the voxels that it predicts better.
        winners = better.to(fit.alphas.device)
        duals = duals.to(torch.promote_types(duals.dtype, fit.spectrum.left.dtype))
        for part in chunks(len(winners), 32 * n):
            of_winners = cast_like(fit.coefficients[:, winners[part]], fit.spectrum.left)
            duals[better[part].cpu()] = cast_like(product(of_winners.T, fit.spectrum.left.T), duals)
        gammas[:, better] = exact.new_tensor(gamma)[:, None]
        alphas = to_float64(fit.alphas[winners])
        penalties[:, better] = torch.where(gammas[:, better] > 0, alphas / gammas[:, better], torch.inf)
        of_fit = torch.stack([fit.degrees_of_freedom, fit.noise_variance, fit.cv_error])
        statistics[:, better] = to_float64(of_fit[:, winners])
        at_edge[better] = (fit.alphas[winners] == fit.grid[0, 0]).to(exact.device)
        needs_float64[better] = fit.spectrum.left.dtype != prototype.dtype
        del fit  # to make room for the next
    del kernels, scaled

    # Dual coefficients that needed float64 would cancel when applied in float32, so they are multiplied out.
    is_dual = [
        band.shape[1] > n and not bool((needs_float64 & (gamma > 0)).any())
        for band, gamma in zip(bands, gammas, strict=True)
    ]
    heights = [n if dual else band.shape[1] for band, dual in zip(bands, is_dual, strict=True)]
    coefficients = empty((sum(heights), n_voxels), prototype)
    for band, gamma_of_band, dual, out in zip(bands, gammas, is_dual, coefficients.split(heights), strict=True):
        _fill_coefficients(out, band, gamma_of_band, dual, duals, repeats)
    return BandedSolution(coefficients, is_dual, penalties, at_edge, *statistics)


def _mixed(kernels: list[Tensor], gamma: list[float]) -> Tensor:
    """Mix the bands' kernels: Σ gamma_b K_b."""
    total = gamma[0] * kernels[0]
    for kernel, share in zip(kernels[1:], gamma[1:], strict=True):
        total.add_(kernel, alpha=share)
    return total


def _fill_coefficients(
    out: Tensor, band: Tensor, gamma: Tensor, is_dual: bool, duals: Tensor, repeats: Repeats
) -> None:
    """Write a band's weights w_b = gamma_b X_b' duals into `out`, or if it `is_dual`, only gamma_b duals."""
    columns = None if is_dual else centred_float64(band, repeats).T
    for voxels in chunks(len(duals), 16 * max(band.shape)):
        weighted = duals[voxels].to(gamma.device).T * gamma[voxels]
        out[:, voxels] = cast_like(weighted if columns is None else columns @ weighted, out)
