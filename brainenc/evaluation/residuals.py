"""What a model leaves unexplained, against what it predicts (Vu et al. 2011, figures 3, 4, 7 and 8)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, to_float64
from brainenc.core.errors import InputError
from brainenc.core.memory import cache_chunks

SPAN = 0.5  # of the samples, in each local line
N_POINTS = 21
FEWEST_SAMPLES = 10


@dataclass(frozen=True)
class ResidualTrends:
    """Each voxel's fitted values are z-scored, and its residuals divided by their standard deviation.

    Attributes:
        fitted, residuals: (n, n_voxels).
        at, curves: (n_points, n_voxels), a LOESS curve at quantiles of the fitted values.
        curvature: (n_voxels,), the curve's root mean square distance from a straight line. Shrinkage gives any
            penalised fit a linear trend, so only this part shows a missed nonlinearity. NaN if the fit is flat.
    """

    fitted: Tensor
    residuals: Tensor
    at: Tensor
    curves: Tensor
    curvature: Tensor


def residual_trends(responses: Any, fitted: Any) -> ResidualTrends:
    """Smooth each voxel's residuals against its fitted values.

    Args:
        responses, fitted: each (n, n_voxels), in one unit.

    Returns:
        The curves, and how much they bend.
    """
    y = to_float64(as_responses(responses))
    x = to_float64(as_responses(fitted, "fitted"))
    if x.shape != y.shape:
        raise InputError(f"responses have shape {tuple(y.shape)} but the fitted values have shape {tuple(x.shape)}")
    residuals = y.to(x) - x
    x = x - x[0]
    x = (x - x.mean(0)) / x.std(0, correction=0)
    residuals = residuals / residuals.std(0, correction=0)
    at, curves = x.new_full((2, N_POINTS, x.shape[1]), torch.nan)
    usable = ((x + residuals).isfinite().all(0) & (len(x) >= FEWEST_SAMPLES)).nonzero()[:, 0]
    ranks = ((torch.arange(N_POINTS, device=x.device) + 0.5) * len(x) / N_POINTS).long()
    for part in cache_chunks(len(usable), 24 * N_POINTS * len(x), x.device):
        voxels = usable[part]
        ordered, order = x.T[voxels].sort(1)
        at[:, voxels] = ordered[:, ranks].T
        curves[:, voxels] = _loess(ordered, residuals.T[voxels].gather(1, order), ordered[:, ranks]).T
    centred = at - at.mean(0)
    level = curves - curves.mean(0)
    bend = level - centred * (centred * level).sum(0) / centred.square().sum(0)
    return ResidualTrends(x, residuals, at, curves, bend.square().mean(0).sqrt())


def _loess(x: Tensor, y: Tensor, at: Tensor) -> Tensor:
    """Fit local lines with tricube weights (Cleveland and Devlin 1988) to samples (m, n) in ascending order of x."""
    offsets = x[:, None] - at[:, :, None]
    k = round(SPAN * x.shape[1])
    reach = torch.maximum(-offsets[:, :, : 1 - k], offsets[:, :, k - 1 :]).amin(2, keepdim=True)
    distances = offsets.abs().div_(reach.clamp_min(1e-12)).clamp_max_(1)
    weights = distances.pow_(3).neg_().add_(1).pow_(3)
    total, sum_x, sum_xx, sum_y, sum_xy = (weights @ torch.stack([torch.ones_like(x), x, x * x, y, x * y], 2)).unbind(2)
    mean_x = sum_x / total
    mean_y = sum_y / total
    variance = sum_xx / total - mean_x.square()
    slope = torch.where(variance > 1e-10, (sum_xy / total - mean_x * mean_y) / variance, 0)
    return mean_y + slope * (at - mean_x)
