"""Güçlü and van Gerven's (2014) penalty grid, laid out in effective degrees of freedom."""

import math
from itertools import pairwise

import torch
from torch import Tensor

from brainenc.core.arrays import to_float64

WIDEST_STEP = 5.0  # between neighbouring penalties, as a factor


def penalties_for(eigenvalues: Tensor, targets: Tensor) -> Tensor:
    """Solve their eq. 18, df = Σ s² / (s² + alpha), for `targets` degrees of freedom between 0 and the rank.

    Newton's method runs on 1 / df, which is concave and nearly linear in the penalty. From 0 it therefore rises to
    the root without overshooting, and in far fewer steps than on df itself.
    """
    alphas = torch.zeros_like(targets)
    for _ in range(20):
        for _ in range(10):
            shifted = eigenvalues + alphas[:, None]  # (n_targets, rank)
            kept = eigenvalues / shifted
            df = kept.sum(1)
            step = df * (df / targets - 1) / (kept / shifted).sum(1)  # Newton's step on 1 / df
            alphas = alphas + step
        if (step.abs() <= 1e-9 * alphas).all():
            break
    return alphas


def degrees_of_freedom_grid(eigenvalues: Tensor, n_samples: int, n_alphas: int) -> Tensor:
    """Choose at least `n_alphas` ascending penalties, from almost a full fit down to one degree of freedom.

    Steps are even in the log-odds of df / rank, so they are fine at both ends: noisy voxels need few degrees of
    freedom, and clean ones nearly all. A low rank gets a grid that goes below one degree. The top leaves 2 % of the
    samples' degrees unused, because GCV is erratic when its denominator rests on a handful of directions.
    """
    positive = to_float64(eigenvalues[eigenvalues > 0])
    rank = len(positive)
    if rank == 0:
        return eigenvalues.new_ones(1)
    most = min(0.999, 0.98 * (n_samples - 1) / rank)
    fewest = min(1 / rank, 0.01)
    ends = [math.log(share / (1 - share)) for share in (most, fewest)]
    log_odds = torch.linspace(ends[0], ends[1], n_alphas, dtype=positive.dtype, device=positive.device)
    return _fill_gaps(penalties_for(positive, rank * log_odds.sigmoid())).to(eigenvalues)


def _fill_gaps(alphas: Tensor) -> Tensor:
    """Add penalties in wide gaps. The degrees of freedom stand still there, yet the best penalty often lies in one."""
    filled = [alphas[:1]]
    for low, high in pairwise(alphas.log10().tolist()):
        n_steps = max(1, math.ceil((high - low) / math.log10(WIDEST_STEP)))
        filled.append(torch.logspace(low, high, n_steps + 1, dtype=alphas.dtype, device=alphas.device)[1:])
    return torch.cat(filled)
