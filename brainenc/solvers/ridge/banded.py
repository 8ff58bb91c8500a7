"""Ridge with a penalty for each band b of features, ||y - Σ X_b w_b||² + Σ alpha_b ||w_b||² (Nunez-Elizalde 2019).

Penalties alpha / gamma_b give ordinary ridge on the kernel Σ gamma_b X_b X_b'. So each candidate mixture gamma costs
one decomposition for all voxels and all values of alpha, and each voxel keeps its best pair.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from brainenc.core.arrays import CPU, cast_like, to_float64
from brainenc.core.memory import chunks, column_squares, empty
from brainenc.core.products import product
from brainenc.solvers.delayed_copies import FeatureMatrix, side_by_side
from brainenc.solvers.ridge.dual import CONDITION_LIMIT_TO_PREDICT, VoxelFits, is_conditioned
from brainenc.solvers.ridge.spectrum import GRAM_PANEL_ROWS, Spectrum, column_blocks, copy_of, gram, weighted_rows
from brainenc.solvers.ridge.walk import batch_size

WEAKEST_BAND = 0.01  # in a mixture, as a share of the strongest


VoxelBlocks = Iterator[tuple[Tensor, VoxelFits]]
FitRidge = Callable[[FeatureMatrix, Callable[[], Tensor] | None], Iterable[tuple[Spectrum, VoxelBlocks]]]


@dataclass(frozen=True)
class BandedSolution:
    """A band's weights are w_b = gamma_b X_b' d, with the dual coefficients d = inv(K + alpha I) y of all bands.

    Attributes:
        is_dual: for each band, whether it is wider than the rows are many, so that d stands for its weights.
        weights: (n_features, n_voxels) those of the other bands, one below the other.
        duals: d (n_voxels, n); empty without such a band.
        weak_voxels: (n_weak,) those whose penalties are so weak that d would cancel in float32. Their d is 0.
        weak_weights: (n_features, n_weak) their weights for the dual bands.
        gammas, alphas: (n_bands, n_voxels) 0 and inf for a band that a voxel leaves out. The rest are (n_voxels,).
    """

    is_dual: list[bool]
    weights: Tensor
    duals: Tensor
    weak_voxels: Tensor
    weak_weights: Tensor
    gammas: Tensor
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
    bands: list[FeatureMatrix], n_voxels: int, candidates: Iterable[list[float]], fit_ridge: FitRidge
) -> BandedSolution:
    """Fit banded ridge to centred bands (n, width), each weighed against its total variance.

    `fit_ridge` fits all voxels on some features, given a cheap way to their `gram` if there is one.
    """
    is_wide = sum(band.shape[1] for band in bands) >= len(bands[0])
    kernels = list(map(_Kernel, bands)) if is_wide and bands[0].dtype == torch.float32 else None
    # Weigh each band so that all have the total variance of the strongest.
    squares = list(map(_sum_of_squares, bands)) if kernels is None else [kernel.trace for kernel in kernels]
    balance = [max(squares) / total if total > 0 else 1 for total in squares]

    best = _BestFits(bands, n_voxels)
    for mixture in candidates:
        # Ordinary ridge on the bands times √gamma_b.
        gamma = [share * factor for share, factor in zip(mixture, balance, strict=True)]
        used = [index for index, share in enumerate(gamma) if share > 0]
        features = side_by_side([bands[index] for index in used], [math.sqrt(gamma[index]) for index in used])
        best.improve(gamma, fit_ridge(features, None if kernels is None else partial(_mixed, kernels, gamma, features)))
        del features  # to make room for the next
    return best.solution()


class _BestFits:
    """Each voxel's best fit so far, in the notation of `BandedSolution`."""

    def __init__(self, bands: list[FeatureMatrix], n_voxels: int) -> None:
        n = len(bands[0])
        prototype = bands[0][:0]
        self._bands = bands
        self._is_dual = [band.shape[1] > n for band in bands]
        self._narrow = [index for index, is_dual in enumerate(self._is_dual) if not is_dual]
        self._weights = empty((sum(bands[index].shape[1] for index in self._narrow), n_voxels), prototype)
        self._duals = empty((n_voxels, n) if any(self._is_dual) else (0,), prototype)
        self._weak_duals: dict[int, Tensor] = {}  # by voxel, in float64 on the CPU
        self._gammas = to_float64(prototype).new_zeros(len(bands), n_voxels)
        self._alphas = self._gammas.new_zeros(n_voxels)
        self._at_edge = torch.zeros_like(self._alphas, dtype=torch.bool)
        self._statistics = self._gammas.new_full((3, n_voxels), torch.nan)  # degrees of freedom, noise, held-out error

    def improve(self, gamma: list[float], routes: Iterable[tuple[Spectrum, VoxelBlocks]]) -> None:
        """Keep one mixture's fits for the voxels that it predicts better."""
        for spectrum, blocks in routes:
            # w_b = gamma_b X_b'U C. In this order nothing cancels.
            of_bands = [gamma[index] * weighted_rows(self._bands[index], spectrum.left) for index in self._narrow]
            axes = torch.cat(of_bands) if of_bands else None
            left = cast_like(spectrum.left_by_rows, self._duals) if any(self._is_dual) else None
            del of_bands
            for voxels, fits in blocks:
                self._keep_better(voxels.to(self._alphas.device), fits, gamma, spectrum, axes, left)
                del fits  # to make room for the next block
            del spectrum, blocks, axes, left

    def solution(self) -> BandedSolution:
        weak = sorted(self._weak_duals)
        weak_voxels = torch.tensor(weak, dtype=torch.int64, device=self._duals.device)
        weak_weights = self._duals.new_empty(0)
        if weak:
            duals = torch.stack([self._weak_duals.pop(voxel) for voxel in weak], 1).to(self._gammas.device)
            wide = [index for index, is_dual in enumerate(self._is_dual) if is_dual]
            widths = [self._bands[index].shape[1] for index in wide]
            weak_weights = weighted_rows(side_by_side([self._bands[index] for index in wide]), duals)
            for index, of_band in zip(wide, weak_weights.split(widths), strict=True):
                of_band.mul_(cast_like(self._gammas[index, weak], of_band))
            self._duals[weak_voxels] = 0
        alphas = torch.where(self._gammas > 0, self._alphas / self._gammas, torch.inf)
        weights = self._weights, self._duals, weak_voxels, weak_weights
        return BandedSolution(self._is_dual, *weights, self._gammas, alphas, self._at_edge, *self._statistics)

    def _keep_better(
        self,
        voxels: Tensor,
        fits: VoxelFits,
        gamma: list[float],
        spectrum: Spectrum,
        axes: Tensor | None,
        left: Tensor | None,
    ) -> None:
        """Take the better ones of a block. `axes` and `left` turn their coefficients C into weights and into duals."""
        is_better = ~(to_float64(fits.cv_error) >= self._statistics[2, voxels])  # also where there is no fit yet
        better = is_better.nonzero()[:, 0]
        for some in chunks(len(better), 1, batch_size(spectrum)):
            winners = voxels[better[some]]
            won = fits.only(better[some].to(fits.alphas.device))
            self._gammas[:, winners] = self._gammas.new_tensor(gamma)[:, None]
            self._alphas[winners] = to_float64(won.alphas)
            self._at_edge[winners] = (won.alphas == won.grid[0, 0]).to(winners.device)
            of_winners = torch.stack([won.degrees_of_freedom, won.noise_variance, won.cv_error])
            self._statistics[:, winners] = to_float64(of_winners)

            spanned = won.coefficients[len(won.coefficients) - len(spectrum.eigenvalues) :]  # the rest has no weights
            coefficients = cast_like(spanned, self._weights)
            if axes is not None:
                self._weights[:, winners.to(axes.device)] = product(axes, coefficients)
            if left is not None:
                self._duals[winners.to(left.device)] = product(coefficients.T, left.T)
                self._note_weak(winners, won.alphas, spanned, spectrum)

    def _note_weak(self, voxels: Tensor, alphas: Tensor, coefficients: Tensor, spectrum: Spectrum) -> None:
        """Keep the float64 duals of those `voxels` that need them, and forget what was kept for the others."""
        if spectrum.left.dtype == self._duals.dtype and not self._weak_duals:
            return
        for voxel in voxels.tolist():
            self._weak_duals.pop(voxel, None)
        if spectrum.left.dtype != self._duals.dtype and len(spectrum.eigenvalues):
            is_weak = ~is_conditioned(spectrum, to_float64(alphas), CONDITION_LIMIT_TO_PREDICT)
            duals = product(to_float64(coefficients)[:, is_weak].T, spectrum.left.T).cpu()
            self._weak_duals.update(zip(voxels[is_weak].tolist(), map(torch.clone, duals), strict=True))


def _sum_of_squares(band: FeatureMatrix) -> float:
    return sum(float(to_float64(column_squares(copy_of(band, columns))).sum()) for columns in column_blocks(band))


class _Kernel:
    """A band's X_b X_b'. Only panels of its lower triangle are kept, in little over half the room."""

    def __init__(self, band: FeatureMatrix) -> None:
        kernel = gram(band)
        self.trace = float(to_float64(kernel.diagonal()).sum())
        self._panels = [(rows, kernel[rows, : rows.stop].clone()) for rows in chunks(len(kernel), 1, GRAM_PANEL_ROWS)]

    def add_to(self, total: Tensor, share: float) -> None:
        for rows, panel in self._panels:
            total[rows, : rows.stop].add_(panel, alpha=share)


def _mixed(kernels: list[_Kernel], gamma: list[float], features: FeatureMatrix) -> Tensor:
    """Compute the `gram` of a mixture's features as Σ gamma_b K_b."""
    total = features[:0].new_zeros(len(features), len(features))
    for kernel, share in zip(kernels, gamma, strict=True):
        kernel.add_to(total, share)
    return total
