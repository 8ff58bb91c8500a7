"""Least squares for BOLD runs whose response is an amplitude for each stimulus times one HRF (Vu 2011, appendix).

A run's design X (n_volumes, k, n_basis) has a column for each of its k stimuli and each basis function of the HRF.
A voxel with amplitudes a and HRF coefficients c predicts X (a ⊗ c).

Voxels with the same AR(1) coefficient, a level, share their equations. Several levels are solved in one batch, and so
are several sets of runs: all of them, and those that each fold keeps. Tensors are (n_levels, n_voxels, ...), with the
sets before those if they have any.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import to_device, to_float64
from brainenc.solvers.glm.autocorrelation import as_weights, whitened

RunSets = Sequence[Sequence[int]]
"""The runs of each fit, by their places. The first set has all runs."""


@dataclass(frozen=True)
class RunDesign:
    """`stimuli` (k,) numbers the run's stimuli, `columns` is X, and `nuisance` (n_volumes, p) is orthonormal."""

    stimuli: Tensor
    columns: Tensor
    nuisance: Tensor


@dataclass(frozen=True)
class WhitenedRun:
    """A run's normal equations under AR(1) noise, with the nuisance terms eliminated.

    `weights` (n_levels, n_volumes, k * n_basis) turns a time series into its right-hand side, so the data are never
    whitened. `gram` is (n_levels, k * n_basis, k * n_basis).
    """

    stimuli: Tensor
    weights: Tensor
    gram: Tensor

    @classmethod
    def of(cls, run: RunDesign, rhos: Sequence[float], prototype: Tensor) -> Self:
        weights = []
        grams = []
        for rho in rhos:
            nuisance = torch.linalg.qr(whitened(run.nuisance, rho)).Q
            design = whitened(run.columns.flatten(1), rho)
            design = design - nuisance @ (nuisance.T @ design)
            weights.append(as_weights(design, rho))
            grams.append(design.T @ design)
        device = prototype.device
        return cls(run.stimuli.to(device), torch.stack(weights).to(prototype), to_device(torch.stack(grams), device))

    def right_side(self, series: Tensor) -> Tensor:
        """Project series (n_levels, n_voxels, n_volumes) on the run's design: (n_levels, n_voxels, k, n_basis)."""
        return (series @ self.weights).unflatten(2, (len(self.stimuli), -1))

    def coefficients(self, amplitudes: Tensor, hrf: Tensor) -> Tensor:
        """Compute a ⊗ c, (n_levels, n_voxels, k * n_basis)."""
        return (amplitudes.index_select(2, self.stimuli)[..., None] * hrf[:, :, None]).flatten(2)

    def pull(self, side: Tensor, amplitudes: Tensor, hrf: Tensor) -> Tensor:
        """Compute the run's residuals as they act on its amplitudes, (n_levels, n_voxels, k)."""
        left = torch.baddbmm(side.flatten(2), self.coefficients(amplitudes, hrf), self.gram.to(side), alpha=-1)
        return left.view_as(side).mul_(hrf[:, :, None]).sum(3)


def summed_gram(runs: Sequence[WhitenedRun], n_stimuli: int) -> Tensor:
    """Sum the runs' Gram matrices: (n_levels, n_stimuli, n_basis, n_stimuli, n_basis)."""
    n_levels, width, _ = runs[0].gram.shape
    n_basis = width // len(runs[0].stimuli)
    total = runs[0].gram.new_zeros(n_levels, n_stimuli * n_basis, n_stimuli * n_basis)
    functions = torch.arange(n_basis, device=total.device)
    for run in runs:
        places = torch.add(functions, run.stimuli[:, None], alpha=n_basis).flatten()
        total[:, places[:, None], places] += run.gram
    return total.view(n_levels, n_stimuli, n_basis, n_stimuli, n_basis)


def summed_sides(runs: Sequence[WhitenedRun], sides: Sequence[Tensor], sets: RunSets, n_stimuli: int) -> Tensor:
    """Sum X'y over each set's runs: (n_sets, n_levels, n_voxels, n_stimuli, n_basis)."""
    n_levels, n_voxels, _, n_basis = sides[0].shape
    totals = sides[0].new_zeros(len(sets), n_levels, n_voxels, n_stimuli, n_basis)
    for total, places in zip(totals, sets, strict=True):
        for place in places:
            total.index_add_(2, runs[place].stimuli, sides[place])
    return totals


class FixedHrf:
    """With one basis function, all voxels of a level share one inverse. A stimulus that no run shows gets 0."""

    def __init__(self, runs: Sequence[WhitenedRun], sets: RunSets, n_stimuli: int) -> None:
        self._runs = runs
        self._sets = sets
        self._n_stimuli = n_stimuli
        self._inverses = [self._inverse_of([runs[place] for place in places]) for places in sets]

    @staticmethod
    def sizes(widths: Sequence[int], n_stimuli: int) -> tuple[int, int]:
        """Count the values that a set takes for each level and for each voxel. `widths` are the runs' k."""
        return n_stimuli**2, 3 * n_stimuli

    def fit(self, sides: Sequence[Tensor], negligible: Tensor, max_steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Fit amplitudes (n_sets, n_levels, n_voxels, n_stimuli) and HRF coefficients, and say which converged."""
        totals = summed_sides(self._runs, sides, self._sets, self._n_stimuli)[..., 0]
        amplitudes = torch.stack([total @ inverse for total, inverse in zip(totals, self._inverses, strict=True)])
        return amplitudes, torch.ones_like(amplitudes[..., :1]), torch.ones_like(amplitudes[..., 0], dtype=torch.bool)

    def bootstrap_variance(self, pulls: Sequence[Tensor], hrf: Tensor) -> Tensor:
        """Compute the amplitudes' variance over every way to flip the signs of whole runs' residuals.

        A refit moves by each run's signed influence, so the variance is the sum of their squares, without any draws.
        """
        variance = hrf.new_zeros(*hrf.shape[:2], self._n_stimuli)
        for run, pull in zip(self._runs, pulls, strict=True):
            influence = pull @ self._inverses[0][:, run.stimuli]
            variance.addcmul_(influence, influence)
        return variance

    def bootstrap_correction(self) -> Tensor:
        """Compute the true variance over the bootstrap's (n_stimuli,), which is n / (n - 1) for n like runs."""
        inverse = to_float64(self._inverses[0][0])
        absorbed = torch.zeros_like(inverse[0])
        for run in self._runs:
            stimuli = run.stimuli.to(inverse.device)
            reach = inverse[:, stimuli] @ to_float64(run.gram[0])
            absorbed += ((reach @ inverse[stimuli[:, None], stimuli]) * reach).sum(1)
        return (inverse.diagonal() / (inverse.diagonal() - absorbed)).to(self._inverses[0])

    def _inverse_of(self, runs: Sequence[WhitenedRun]) -> Tensor:
        gram = to_float64(summed_gram(runs, self._n_stimuli)[:, :, 0, :, 0])
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal.add_(diagonal.amax(1, keepdim=True), alpha=1e-12)
        return torch.cholesky_inverse(torch.linalg.cholesky(gram)).to(runs[0].weights)
