"""Ridge regression for the amplitude of every trial, under one HRF and one AR(1) coefficient.

The amplitudes are b = mean + deviations, and only the deviations are penalised. Each run's whitened design, without
its nuisance terms, is X = U sqrt(d) V'. All that the series y says of the amplitudes is in its coordinates z = U'y, and
a penalty keeps the share s = d / (d + penalty) of each. Trials come first in every tensor, all runs end to end.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like
from brainenc.solvers.glm.autocorrelation import as_weights, whitened

NEGLIGIBLE = 1e-8  # an eigenvalue, of the largest
TINY = 1e-12


@dataclass(frozen=True)
class Detrended:
    """Some voxels' runs (n_volumes, n_voxels), with the sums (n_voxels,) that give their energy under any whitening."""

    runs: Sequence[Tensor]
    squares: Tensor
    ends: Tensor
    lagged: Tensor

    @classmethod
    def of(cls, runs: Sequence[Tensor]) -> Self:
        squares, ends, lagged = runs[0].new_zeros(3, runs[0].shape[1])
        for run in runs:
            squares += run.square().sum(0)
            ends += run[0].square() + run[-1].square()
            lagged += (run[1:] * run[:-1]).sum(0)
        return cls(runs, squares, ends, lagged)

    def of_voxels(self, voxels: Tensor) -> Self:
        runs = [run[:, voxels] for run in self.runs]
        return type(self)(runs, self.squares[voxels], self.ends[voxels], self.lagged[voxels])

    def whitened_squares(self, rho: float) -> Tensor:
        return (1 + rho**2) * self.squares - rho**2 * self.ends - 2 * rho * self.lagged


class TrialRidge:
    """For each run, `designs` has (n_volumes, n_trials) and `nuisances` an orthonormal (n_volumes, p), in float64.

    `is_counted` (n_trials,) marks the trials whose amplitudes will be used. `penalties` (n_penalties,) are multiples
    of the mean of d. The work is done in the type of `prototype`.
    """

    def __init__(
        self,
        designs: Sequence[Tensor],
        nuisances: Sequence[Tensor],
        is_counted: Tensor,
        rho: float,
        penalties: Tensor,
        prototype: Tensor,
    ) -> None:
        self._rho = rho
        self._counts = [design.shape[1] for design in designs]
        self.n_free = sum(len(basis) - basis.shape[1] for basis in nuisances)
        self._weights = []  # from a series to its coordinates, and to those of the nuisance terms
        self._to_amplitudes = []  # V / sqrt(d)
        eigenvalues = []
        of_mean = []
        shares = []  # of each direction in the counted trials
        log_determinant = -len(designs) * math.log(1 - rho**2)
        for design, basis, counted in zip(designs, nuisances, is_counted.split(self._counts), strict=True):
            # Whiten the run, and project its nuisance terms out of the design X (n_volumes, n_trials).
            nuisance, triangle = torch.linalg.qr(whitened(basis, rho))
            log_determinant += 2 * float(triangle.diagonal().abs().log().sum())
            columns = whitened(design, rho)
            columns = columns - nuisance @ (nuisance.T @ columns)
            # X'X = V diag(d) V'. Directions that the design does not reach get d = 0.
            d, directions = torch.linalg.eigh(columns.T @ columns)
            d = torch.where(d > (NEGLIGIBLE * d[-1]).clamp_min(TINY), d, 0)
            to_amplitudes = directions * torch.where(d > 0, d.rsqrt(), 0)
            weights = as_weights(torch.cat([columns @ to_amplitudes, nuisance], 1), rho)
            self._weights.append(cast_like(weights.T.contiguous(), prototype))
            self._to_amplitudes.append(cast_like(to_amplitudes, prototype))
            eigenvalues.append(d)
            shares.append(directions[counted].square().sum(0) / counted.sum().clamp_min(1))
            of_mean.append(d.sqrt() * directions.sum(0))

        d = torch.cat(eigenvalues)
        m = torch.cat(of_mean)  # the coordinates of amplitudes that are all 1
        self.penalties = penalties
        penalty = penalties[:, None] * d.mean()
        kept = d / (d + penalty)  # s, (n_penalties, n_trials)
        precision_of_mean = ((1 - kept) @ m.square()).clamp_min(TINY)
        log_determinants = log_determinant + (d / penalty).log1p().sum(1) + precision_of_mean.log()
        # Rescale the shares so that shrinkage leaves the counted trials' mean gain at 1.
        parts = zip(kept.split(self._counts, 1), shares, strict=True)
        at_unit_gain = [part / (part @ share[:, None]).clamp_min(TINY) for part, share in parts]
        self._m = cast_like(m, prototype)
        self._lost = cast_like(1 - kept, prototype)
        self._kept_at_unit_gain = cast_like(torch.cat(at_unit_gain, 1), prototype)
        self._precision_of_mean = cast_like(precision_of_mean[:, None], prototype)
        self._log_determinants = cast_like(log_determinants[:, None], prototype)
        self._n_fitted = cast_like(kept.sum(1, keepdim=True) + 1, prototype)

    def project(self, series: Detrended) -> tuple[Tensor, Tensor]:
        """Compute z (n_trials, n_voxels), and the sum of squares (n_voxels,) that no amplitudes can explain."""
        unexplained = series.whitened_squares(self._rho)
        coordinates = []
        for weights, run, count in zip(self._weights, series.runs, self._counts, strict=True):
            projected = weights @ run
            coordinates.append(projected[:count])
            unexplained -= projected.square().sum(0)
        return torch.cat(coordinates), unexplained.clamp_min(0)

    def means(self, z: Tensor) -> Tensor:
        """Estimate the mean amplitude (n_penalties, n_voxels)."""
        return (self._lost * self._m) @ z / self._precision_of_mean

    def variance_of_mean(self, z: Tensor, numbers: Tensor) -> Tensor:
        """Estimate the mean's variance (n_voxels,) from how the runs disagree, under each voxel's penalty `numbers`."""
        weights = (self._lost * self._m / self._precision_of_mean).T[:, numbers]  # (n_trials, n_voxels)
        influences = weights * (z - torch.outer(self._m, (weights * z).sum(0)))
        of_runs = torch.stack([part.sum(0) for part in influences.split(self._counts)])
        return of_runs.square().sum(0) * len(of_runs) / max(len(of_runs) - 1, 1)

    def deviance(self, z: Tensor, unexplained: Tensor) -> Tensor:
        """Compute -2 log of the restricted likelihood (n_penalties, n_voxels), if the deviations are Gaussian."""
        penalised = unexplained + self._lost @ z.square() - self._precision_of_mean * self.means(z).square()
        return (self.n_free - 1) * penalised.clamp_min(0).log() + self._log_determinants

    def left_out_error(self, z: Tensor, unexplained: Tensor) -> Tensor:
        """Compute the generalised cross-validation error over volumes (n_penalties, n_voxels)."""
        means = self.means(z)
        lost = self._lost.square()
        missed = (
            lost @ z.square() - 2 * means * ((lost * self._m) @ z) + means.square() * (lost @ self._m.square())[:, None]
        )
        return (unexplained + missed) / (self.n_free - self._n_fitted).clamp_min(TINY).square()

    def evidence_of_mean(self, z: Tensor, unexplained: Tensor) -> Tensor:
        """Compute the squared t (n_voxels,) of a single amplitude for all trials."""
        explained = (self._m @ z).square() / self._m.square().sum().clamp_min(TINY)
        return self.n_free * explained / (unexplained + z.square().sum(0) - explained).clamp_min(1e-30)

    def least_squares(self, z: Tensor) -> Tensor:
        """Estimate the amplitudes (n_trials, n_voxels) without a penalty."""
        parts = zip(self._to_amplitudes, z.split(self._counts), strict=True)
        return torch.cat([to_amplitudes @ part for to_amplitudes, part in parts])

    def amplitudes(self, z: Tensor, mean: Tensor, number: int) -> Tensor:
        """Estimate the amplitudes (n_trials, n_voxels) under the penalty of this `number`, given its row of `means`.

        The deviations are scaled up so that a trial's own amplitude enters its estimate with a mean weight of 1.
        """
        deviations = torch.addr(z, self._m, mean, alpha=-1)
        return self.least_squares(deviations.mul_(self._kept_at_unit_gain[number, :, None])).add_(mean)
