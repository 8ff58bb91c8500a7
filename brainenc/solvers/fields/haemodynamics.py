"""The canonical haemodynamic response, h(t) = Gamma(t; 6) - Gamma(t; 16) / 6, shifted by a delay. Times are seconds."""

import torch
from torch import Tensor

from brainenc.core.arrays import steps_like

DURATION = 32.0
PEAK_SHAPE = 6
UNDERSHOOT_SHAPE = 16
UNDERSHOOT = 1 / 6


def lag_weights(n_lags: int, tr: float, delay: Tensor) -> tuple[Tensor, Tensor]:
    """(n_delays, n_lags): the response to a frame of length `tr`, so many volumes later, and its derivative by the
    delay. A volume counts as taken in the middle of its frame, and a lasting stimulus gives 1."""
    steps = steps_like(max(n_lags + 1, UNDERSHOOT_SHAPE), delay)
    edges = ((steps[: n_lags + 1] - 0.5) * tr - delay[:, None]).clamp_min(0)[..., None]
    # These Poisson terms are the gamma densities of whole shapes, and their running sums are the gammas' tails.
    densities = torch.cat([(-edges).exp(), edges / steps[1:UNDERSHOOT_SHAPE]], 2).cumprod(2)

    def change(values: Tensor) -> Tensor:
        mixed = values[..., PEAK_SHAPE - 1] - UNDERSHOOT * values[..., UNDERSHOOT_SHAPE - 1]
        return -mixed.diff() / (1 - UNDERSHOOT)

    return change(densities.cumsum(2)), change(densities)
