"""Least squares for BOLD runs whose response is an amplitude for each stimulus times one HRF (Vu 2011, appendix).

A run's design X (n_volumes, k, n_basis) has a column for each of its k stimuli and each basis function of the HRF.
A voxel with amplitudes a and HRF coefficients c predicts X (a ⊗ c). Voxels come first in every tensor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import to_device, to_float64
from brainenc.core.devices import add_at
from brainenc.solvers.glm.autocorrelation import as_weights, whitened

NEGLIGIBLE_GAIN = 0.01  # of the noise variance; one free parameter gains 1 by chance
INNER_STEPS = 3
FINAL_STEPS = 200
RESIDUAL_LEFT = 1e-10  # of a solve's squared right-hand side


@dataclass(frozen=True)
class RunDesign:
    """`stimuli` (k,) numbers the run's stimuli, `columns` is X, and `nuisance` (n_volumes, p) is orthonormal."""

    stimuli: Tensor
    columns: Tensor
    nuisance: Tensor


@dataclass(frozen=True)
class WhitenedRun:
    """A run's normal equations under AR(1) noise, with the nuisance terms eliminated.

    `weights` (n_volumes, k * n_basis) turns a time series into its right-hand side, so the data are never whitened.
    """

    stimuli: Tensor
    weights: Tensor
    gram: Tensor

    @classmethod
    def of(cls, run: RunDesign, rho: float, prototype: Tensor) -> Self:
        nuisance = torch.linalg.qr(whitened(run.nuisance, rho)).Q
        design = whitened(run.columns.flatten(1), rho)
        design = design - nuisance @ (nuisance.T @ design)
        weights = as_weights(design, rho)
        return cls(
            run.stimuli.to(prototype.device), weights.to(prototype), to_device(design.T @ design, prototype.device)
        )

    def right_side(self, series: Tensor) -> Tensor:
        """Project series (n_volumes, n_voxels) on the run's design: (n_voxels, k, n_basis)."""
        return (series.T @ self.weights).view(series.shape[1], len(self.stimuli), -1)

    def coefficients(self, amplitudes: Tensor, hrf: Tensor) -> Tensor:
        return (amplitudes[:, self.stimuli, None] * hrf[:, None]).flatten(1)

    def pull(self, side: Tensor, amplitudes: Tensor, hrf: Tensor) -> Tensor:
        """Compute the run's residuals as they act on its amplitudes, (n_voxels, k)."""
        left = side - (self.coefficients(amplitudes, hrf) @ self.gram.to(side)).view_as(side)
        return (left * hrf[:, None]).sum(2)


def summed_gram(runs: Sequence[WhitenedRun], n_stimuli: int) -> Tensor:
    """Sum the runs' Gram matrices: (n_stimuli, n_basis, n_stimuli, n_basis)."""
    n_basis = len(runs[0].gram) // len(runs[0].stimuli)
    total = runs[0].gram.new_zeros(n_stimuli * n_basis, n_stimuli * n_basis)
    for run in runs:
        places = (run.stimuli[:, None] * n_basis + torch.arange(n_basis, device=total.device)).flatten()
        total[places[:, None], places] += run.gram
    return total.view(n_stimuli, n_basis, n_stimuli, n_basis)


def _summed_sides(runs: Sequence[WhitenedRun], sides: Sequence[Tensor], n_stimuli: int) -> Tensor:
    total = sides[0].new_zeros(len(sides[0]), n_stimuli, sides[0].shape[2])
    for run, side in zip(runs, sides, strict=True):
        total.index_add_(1, run.stimuli, side)
    return total


class FixedHrf:
    """With one basis function, all voxels share one inverse. A stimulus that no run shows gets 0."""

    def __init__(self, runs: Sequence[WhitenedRun], n_stimuli: int) -> None:
        self._runs = runs
        gram = to_float64(summed_gram(runs, n_stimuli)[:, 0, :, 0])
        gram.diagonal().add_(1e-12 * gram.diagonal().max())
        self._inverse = torch.cholesky_inverse(torch.linalg.cholesky(gram)).to(runs[0].weights)
        self.values_each = 4 * n_stimuli

    def fit(self, sides: Sequence[Tensor], noise: Tensor, max_steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Fit amplitudes (n_voxels, n_stimuli) and HRF weights (n_voxels, n_basis), and say which converged."""
        amplitudes = _summed_sides(self._runs, sides, len(self._inverse))[..., 0] @ self._inverse
        return amplitudes, amplitudes.new_ones(len(amplitudes), 1), torch.ones_like(noise, dtype=torch.bool)

    def bootstrap_variance(self, sides: Sequence[Tensor], amplitudes: Tensor, hrf: Tensor) -> Tensor:
        """Compute the amplitudes' variance over every way to flip the signs of whole runs' residuals.

        A refit moves by each run's signed influence, so the variance is the sum of their squares, without any draws.
        """
        variance = torch.zeros_like(amplitudes)
        for run, side in zip(self._runs, sides, strict=True):
            variance += (run.pull(side, amplitudes, hrf) @ self._inverse[run.stimuli]).square_()
        return variance

    def bootstrap_correction(self) -> Tensor:
        """Compute the true variance over the bootstrap's (n_stimuli,), which is n / (n - 1) for n like runs."""
        inverse = to_float64(self._inverse)
        absorbed = torch.zeros_like(inverse[0])
        for run in self._runs:
            stimuli = run.stimuli.to(inverse.device)
            reach = inverse[:, stimuli] @ to_float64(run.gram)
            absorbed += ((reach @ inverse[stimuli[:, None], stimuli]) * reach).sum(1)
        return (inverse.diagonal() / (inverse.diagonal() - absorbed)).to(self._inverse)


@dataclass(frozen=True)
class _Estimate:
    """Amplitudes (n_voxels, n_stimuli) and HRF coefficients (n_voxels, n_basis)."""

    amplitudes: Tensor
    hrf: Tensor

    @classmethod
    def with_unit_hrf(cls, amplitudes: Tensor, hrf: Tensor) -> Self:
        length = hrf.norm(dim=1, keepdim=True).clamp_min(torch.finfo(hrf.dtype).tiny)
        return cls(amplitudes * length, hrf / length)

    def beyond(self, before: Self, share: Tensor) -> Self:
        """Extrapolate by a `share` (n_voxels,) of the step from `before`."""
        amplitudes = self.amplitudes + share[:, None] * (self.amplitudes - before.amplitudes)
        hrf = self.hrf + share[:, None] * (self.hrf - before.hrf)
        return self.with_unit_hrf(amplitudes, hrf)

    def of_voxels(self, voxels: Tensor) -> Self:
        return type(self)(self.amplitudes[voxels], self.hrf[voxels])


class FittedHrf:
    """Alternates between amplitudes and HRF, from the coefficients `start`.

    In weak voxels that creeps along a valley. So each step starts a little ahead of the last one's end, for as long as
    the direction holds (Nesterov's momentum, with restarts), which halves the steps.

    Each voxel has its own equations for the amplitudes. They are kept as a block for each run, or as one block if
    that is smaller, and solved by conjugate gradients, so the cost grows with the runs and not with all stimuli cubed.
    """

    def __init__(self, runs: Sequence[WhitenedRun], n_stimuli: int, start: Tensor) -> None:
        prototype = runs[0].weights
        n_basis = len(start)
        width = max(len(run.stimuli) for run in runs)
        self._runs = runs
        self._n_stimuli = n_stimuli
        self._start = (start / start.norm()).to(prototype)
        # Hold one Gram matrix for all stimuli, or a block for each run, whichever is smaller.
        self._is_merged = n_stimuli**2 <= len(runs) * width**2
        if self._is_merged:
            grams = summed_gram(runs, n_stimuli)[None].to(prototype)
            self._index = torch.arange(n_stimuli, device=prototype.device)[None]
        else:
            grams = prototype.new_zeros(len(runs), width, n_basis, width, n_basis)
            self._index = runs[0].stimuli.new_zeros(len(runs), width)
            for gram, index, run in zip(grams, self._index, runs, strict=True):
                k = len(run.stimuli)
                gram[:k, :, :k] = run.gram.view(k, n_basis, k, n_basis)
                index[:k] = run.stimuli
        # The HRF enters through the products c_i c_j alone, so each pair of basis functions is kept once.
        self._pairs = torch.triu_indices(n_basis, n_basis, device=prototype.device)
        first, second = self._pairs
        by_pair = grams.permute(0, 2, 4, 1, 3)
        mirrored = by_pair[:, second, first] * (first != second)[:, None, None]
        self._products = (by_pair[:, first, second] + mirrored).contiguous()  # (n_blocks, n_pairs, width, width)
        n_blocks, n_pairs, width, _ = self._products.shape
        self.values_each = n_blocks * width * (width + n_pairs) + 4 * len(runs) * n_stimuli

    def fit(self, sides: Sequence[Tensor], noise: Tensor, max_steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Fit as `FixedHrf.fit` does.

        A voxel stops once a step gains little beside its `noise` variance (n_voxels,).
        """
        total = _summed_sides(self._runs, sides, self._n_stimuli)  # X'y, (n_voxels, n_stimuli, n_basis)
        amplitudes = torch.zeros_like(total[..., 0])  # a, (n_voxels, n_stimuli)
        hrf = self._start.repeat(len(total), 1)  # c, (n_voxels, n_basis)
        ahead = _Estimate(amplitudes.clone(), hrf.clone())
        n_in_line = torch.zeros_like(noise)  # steps that have kept their direction
        active = torch.arange(len(total), device=total.device)
        # Alternate between a and c, with Nesterov's momentum while the steps keep their direction.
        for step in range(max_steps):
            before = _Estimate(amplitudes[active], hrf[active])
            after, gain = self._alternate(ahead, total[active])
            amplitudes[active] = after.amplitudes
            hrf[active] = after.hrf

            if step > 0:  # the first starts without amplitudes, and so shows no direction
                keeps_direction = torch.linalg.vecdot(after.hrf - ahead.hrf, after.hrf - before.hrf) > 0
                n_in_line[active] = (n_in_line[active] + 1) * keeps_direction
            momentum = n_in_line[active] / (n_in_line[active] + 3)
            going = (gain > NEGLIGIBLE_GAIN * noise[active]).nonzero()[:, 0]
            ahead = after.beyond(before, momentum).of_voxels(going)
            active = active[going]
            if not len(active):
                break
        # Finish the amplitudes under the final HRF.
        amplitudes = self._solve(hrf, hrf[:, None] @ total.mT, amplitudes[:, None], FINAL_STEPS)[0][:, 0]
        return amplitudes, hrf, torch.ones_like(noise, dtype=torch.bool).index_fill_(0, active, False)

    def bootstrap_variance(self, sides: Sequence[Tensor], amplitudes: Tensor, hrf: Tensor) -> Tensor:
        """Compute `FixedHrf.bootstrap_variance`, with each voxel's HRF held as it was fitted."""
        pulls = amplitudes.new_zeros(len(amplitudes), len(sides), self._n_stimuli)
        for place, (run, side) in enumerate(zip(self._runs, sides, strict=True)):
            pulls[:, place, run.stimuli] = run.pull(side, amplitudes, hrf)
        return self._solve(hrf, pulls, torch.zeros_like(pulls), FINAL_STEPS)[0].square().sum(1)

    def _alternate(self, start: _Estimate, side: Tensor) -> tuple[_Estimate, Tensor]:
        """Improve the amplitudes, and then refit the HRF. Also returns the squared error (n_voxels,) that both save."""
        target = start.hrf[:, None] @ side.mT
        amplitudes, by_amplitudes = self._solve(start.hrf, target, start.amplitudes[:, None], INNER_STEPS)
        hrf, by_hrf = self._refit_hrf(amplitudes[:, 0], start.hrf, side)
        return _Estimate.with_unit_hrf(amplitudes[:, 0], hrf), by_amplitudes[:, 0] + by_hrf

    def _refit_hrf(self, amplitudes: Tensor, hrf: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """Find the best coefficients, and the squared error that they save. What the data leave open stays as it is."""
        by_block = amplitudes[:, self._index].transpose(0, 1).contiguous()  # (n_blocks, n_voxels, width)
        one_sided = (by_block @ self._products.flatten(1, 2).mT).unflatten(2, (-1, by_block.shape[2]))
        of_pairs = one_sided.mul_(by_block[:, :, None]).sum(3).sum(0)  # a'Ga for each pair's G
        first, second = self._pairs
        gram = hrf.new_zeros(*hrf.shape, hrf.shape[1])
        gram[:, first, second] = of_pairs / 2
        gram = gram + gram.mT
        slope = (amplitudes[:, None] @ side - hrf[:, None] @ gram)[:, 0]
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += 1e-5 * diagonal.mean(1, keepdim=True) + 1e-30
        step = torch.linalg.solve_ex(gram, slope).result
        return hrf + step, (step * slope).sum(1)

    def _solve(self, hrf: Tensor, target: Tensor, start: Tensor, max_steps: int) -> tuple[Tensor, Tensor]:
        """Solve for amplitudes by conjugate gradients, for targets (n_voxels, m, n_stimuli).

        Also returns the error saved.
        """
        first, second = self._pairs
        index = self._index
        n_blocks, width = index.shape
        # Each voxel's Gram matrix under its own HRF, in blocks.
        of_pairs = (hrf[:, first] * hrf[:, second]).expand(n_blocks, -1, -1)
        blocks = torch.bmm(of_pairs, self._products.flatten(2)).view(n_blocks, len(hrf), width, width)

        def times(values: Tensor) -> Tensor:
            if self._is_merged:
                return values @ blocks[0]
            by_block = values.gather(2, index.view(1, 1, -1).expand(*values.shape[:2], -1)).unflatten(2, index.shape)
            parts = by_block.permute(2, 0, 1, 3) @ blocks
            return add_at(torch.zeros_like(values), 2, index.flatten(), parts.permute(1, 2, 0, 3).flatten(2))

        # Its diagonal is the preconditioner.
        diagonals = blocks.diagonal(dim1=2, dim2=3).transpose(0, 1).flatten(1)
        diagonal = add_at(torch.zeros_like(target[:, 0]), 1, index.flatten(), diagonals)
        scale = torch.where(diagonal > 0, 1 / diagonal, 0)[:, None]
        enough = RESIDUAL_LEFT * (target.square() * scale).sum(2, keepdim=True)
        solution = start.clone()
        left = target - times(start)  # the residual, (n_voxels, m, n_stimuli)
        direction = left * scale
        gain = torch.zeros_like(enough)
        size = (left * direction).sum(2, keepdim=True)
        for step in range(max_steps):
            if step % 4 == 3 and bool((size <= enough).all()):
                break
            # Step to the minimum along the direction.
            image = times(direction)
            curvature = (direction * image).sum(2, keepdim=True)
            length = torch.where((size > enough) & (curvature > 0), size / curvature, 0)
            solution.addcmul_(direction, length)
            gain.addcmul_(size, length)
            scaled = left.addcmul_(image, length, value=-1) * scale
            # The next direction is conjugate to the earlier ones.
            before = size
            size = (left * scaled).sum(2, keepdim=True)
            direction = scaled.addcmul_(direction, torch.where(length > 0, size / before, 0))
        return solution, gain[..., 0]
