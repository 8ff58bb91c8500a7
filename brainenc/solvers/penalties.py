"""Güçlü and van Gerven's (2014) penalty grid, laid out in effective degrees of freedom."""

import math

import torch
from torch import Tensor

from brainenc.core.arrays import widen


def degrees_of_freedom(eigenvalues: Tensor, alphas: Tensor) -> Tensor:
    """Their eq. 18, the sum of s² / (s² + alpha), for each of `alphas` (n_alphas,)."""
    return (eigenvalues / (eigenvalues + alphas[:, None])).sum(1)


def penalties_for(eigenvalues: Tensor, targets: Tensor) -> Tensor:
    """Solve eq. 18 for the penalties that give `targets` degrees of freedom, each between 0 and the rank.

    Newton's method runs on 1 / df, which is concave and nearly linear in the penalty. From 0 it therefore rises to
    the root without overshooting, and in far fewer steps than on df itself.
    """
    alphas = torch.zeros_like(targets)
    for _ in range(20):
        for _ in range(10):
            shifted = eigenvalues + alphas[:, None]
            kept = eigenvalues / shifted
            df = kept.sum(1)
            step = df * (df / targets - 1) / (kept / shifted).sum(1)
            alphas = alphas + step
        if (step.abs() <= 1e-9 * alphas).all():
            break
    return alphas


def degrees_of_freedom_grid(eigenvalues: Tensor, n_samples: int, n_alphas: int) -> Tensor:
    """Ascending penalties (n_alphas,) from almost a full fit down to one degree of freedom.

    Steps are even in the log-odds of df / rank, so they are fine at both ends: noisy voxels need few degrees of
    freedom, and clean ones nearly all. A low rank gets a grid that goes below one degree. The top leaves 2 % of the
    samples' degrees unused, because GCV is erratic when its denominator rests on a handful of directions.
    """
    positive = widen(eigenvalues[eigenvalues > 0])
    rank = len(positive)
    if rank == 0:
        return eigenvalues.new_ones(1)
    most, fewest = min(0.999, 0.98 * (n_samples - 1) / rank), min(1 / rank, 0.01)
    ends = [math.log(share / (1 - share)) for share in (most, fewest)]
    log_odds = torch.linspace(ends[0], ends[1], n_alphas, dtype=positive.dtype, device=positive.device)
    return penalties_for(positive, rank * log_odds.sigmoid()).to(eigenvalues)
