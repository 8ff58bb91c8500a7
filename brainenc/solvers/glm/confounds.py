"""The weights of confounds that may or may not have left a trace in a voxel.

Thirty confounds in a run of 200 volumes take much of the trials' signal with them. So here they are random effects:

    y = nuisance terms + X b + C g + noise,    b ~ N(0, σ² / λ),    g ~ N(0, σ² τ),    noise ~ AR(1) with rho,

for trials X and z-scored confounds C. Each voxel takes the rho, λ and τ of the highest restricted likelihood, and gets
the posterior mean of g. Without artefacts τ is 0 and nothing is lost; with strong ones g is the least-squares one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like
from brainenc.solvers.glm.autocorrelation import as_weights, whitened

RHOS = (0.0, 0.3, 0.6, 0.85)
PENALTIES = (0.003, 0.03, 0.2, 1.0, 30.0)  # λ, in the trials' mean eigenvalue
VARIANCES = (0.0, 1e-3, 4e-3, 0.016, 0.064, 0.25, 1.0, 10.0, 1000.0)  # τ


@dataclass(frozen=True)
class _Run:
    """One run under one rho, on m axes along which the trials and the noise are independent.

    Attributes:
        to_axes: (m, n_volumes) turns a series into its coordinates u, without the nuisance terms.
        precisions: (n_penalties, m) of u, relative to the noise's, if there were no confounds.
        to_evidence: (n_penalties, k, m) turns u into h, its products with the confounds' principal directions.
        directions: (n_penalties, k, k) those directions, among the confounds.
        gains: (n_penalties, n_variances, k) turn h into the posterior mean along them.
        log_determinants: (n_penalties, n_variances) of the series' covariance.
    """

    to_axes: Tensor
    precisions: Tensor
    to_evidence: Tensor
    directions: Tensor
    gains: Tensor
    log_determinants: Tensor

    @classmethod
    def of(cls, trials: Tensor, nuisance: Tensor, confounds: Tensor, rho: float, prototype: Tensor) -> Self:
        n_terms = nuisance.shape[1]
        basis, triangle = torch.linalg.qr(whitened(nuisance, rho), "complete")
        free = basis[:, n_terms:]  # (n_volumes, m)
        of_whitening = 2 * triangle.diagonal().abs().log().sum() - math.log(1 - rho**2)

        design = free.T @ whitened(trials, rho)
        eigenvalues, vectors = torch.linalg.eigh(design @ design.T)
        to_axes = as_weights(free @ vectors, rho).T
        unit = (eigenvalues.sum() / trials.shape[1]).clamp_min(1e-12)
        precisions = 1 / (1 + eigenvalues.clamp_min(0) / (unit * trials.new_tensor(PENALTIES)[:, None]))

        on_axes = to_axes @ confounds  # (m, k)
        weighted = precisions[:, :, None] * on_axes
        strengths, directions = torch.linalg.eigh(on_axes.T @ weighted)
        variances = trials.new_tensor(VARIANCES)[:, None]
        growth = 1 + variances * strengths.clamp_min(0)[:, None]  # (n_penalties, n_variances, k)
        log_determinants = of_whitening - precisions.log().sum(1, keepdim=True) + growth.log().sum(2)
        parts = (to_axes, precisions, (weighted @ directions).mT, directions, variances / growth, log_determinants)
        return cls(*(cast_like(part.contiguous(), prototype) for part in parts))


class ConfoundWeights:
    """Each list has a float64 matrix (n_volumes, any) for each run. The `nuisances` are orthonormal."""

    def __init__(
        self, trials: Sequence[Tensor], nuisances: Sequence[Tensor], confounds: Sequence[Tensor], prototype: Tensor
    ) -> None:
        runs = list(zip(trials, nuisances, confounds, strict=True))
        self._by_rho = [[_Run.of(*run, rho, prototype) for run in runs] for rho in RHOS]
        self._n_free = sum(len(basis) - basis.shape[1] for basis in nuisances)

    def __call__(self, series: Sequence[Tensor]) -> list[Tensor]:
        """Find g (k, n_voxels) for each run's series (n_volumes, n_voxels)."""
        n_voxels = series[0].shape[1]
        voxels = torch.arange(n_voxels, device=series[0].device)
        least = series[0].new_full((n_voxels,), torch.inf)
        weights = [series[0].new_zeros(run.directions.shape[1], n_voxels) for run in self._by_rho[0]]
        for runs in self._by_rho:
            # The weighted residual squares under every λ and τ, summed over the runs.
            squares = series[0].new_zeros(len(PENALTIES), len(VARIANCES), n_voxels)
            evidence = []
            for run, measured in zip(runs, series, strict=True):
                u = run.to_axes @ measured
                evidence.append(run.to_evidence @ u)  # (n_penalties, k, n_voxels)
                squares += (run.precisions @ u.square())[:, None] - run.gains @ evidence[-1].square()
            # Choose each voxel's λ and τ by the restricted likelihood.
            log_determinants = torch.stack([run.log_determinants for run in runs]).sum(0)
            deviances = self._n_free * squares.clamp_min(1e-30).log() + log_determinants[:, :, None]
            deviance, place = deviances.flatten(0, 1).min(0)
            penalty = place // len(VARIANCES)
            variance = place % len(VARIANCES)
            # The posterior mean of g, kept where this rho is the best so far.
            for number, (run, h) in enumerate(zip(runs, evidence, strict=True)):
                under_each_penalty = run.directions @ (run.gains[:, variance].mT * h)
                found = under_each_penalty[penalty, :, voxels].T
                weights[number] = torch.where(deviance < least, found, weights[number])
            least = torch.minimum(least, deviance)
        return weights
