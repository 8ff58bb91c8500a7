"""The canonical double-gamma haemodynamic response, shifted by a delay. Times are seconds."""

import math

import torch
from torch import Tensor

DURATION = 32.0
GAMMAS = ((6.0, 1.2), (16.0, -0.2))  # shape and weight: an undershoot of a sixth, and an area of 1


def _edges(n_lags: int, tr: float, delay: Tensor) -> Tensor:
    """A volume counts as taken in the middle of its frame."""
    steps = torch.arange(n_lags + 1, dtype=delay.dtype, device=delay.device)
    return ((steps - 0.5) * tr - delay[:, None]).clamp_min(0)


def lag_weights(n_lags: int, tr: float, delay: Tensor) -> Tensor:
    """(n_delays, n_lags): the response to a frame of length `tr`, so many volumes later."""
    edges = _edges(n_lags, tr, delay)
    areas = [weight * torch.special.gammainc(torch.full_like(edges, shape), edges) for shape, weight in GAMMAS]
    return (areas[0] + areas[1]).diff()


def lag_slopes(n_lags: int, tr: float, delay: Tensor) -> Tensor:
    """The derivative of `lag_weights` by the delay."""
    edges = _edges(n_lags, tr, delay)
    densities = [weight / math.gamma(shape) * edges ** (shape - 1) * (-edges).exp() for shape, weight in GAMMAS]
    return -(densities[0] + densities[1]).diff()
