"""How much noise a rank-one fit takes for signal."""

import math

import torch
from torch import Tensor

# The share of the shape's own error that reaches its peak, and so every amplitude. It is set from simulated runs.
SHAPE_ERROR = 0.15


def variance_inflation(explained: Tensor, k: int, n_basis: int) -> Tensor:
    """The noise in k amplitudes whose common shape of `n_basis` terms was fitted, over that with the shape known.

    `explained` (n_voxels,) is the fit's sum of squares L, over the noise variance. With q = n_basis - 1, a signal
    of strength θ gives L ≈ (θ + k)(θ + q) / θ, and pure noise reaches (√k + √q)² (Benaych-Georges and Nadakuditi 2012,
    Journal of Multivariate Analysis 111:120). What L holds beyond θ is noise, of which a known shape would leave k.
    """
    q = n_basis - 1
    edge = math.sqrt(k) + math.sqrt(q)
    scatter = edge * (1 / math.sqrt(k) + 1 / math.sqrt(q)) ** (1 / 3)  # of L under noise (Johnstone 2001)
    half_excess = (explained - k - q) / 2
    theta = half_excess + (half_excess.square() - k * q).clamp_min(0).sqrt()
    with_signal = 1 + q / theta + SHAPE_ERROR * q / k + (1 - SHAPE_ERROR) * q / (theta + k)
    inflation = torch.where(explained > edge**2 + scatter, with_signal, explained / k)
    return inflation.nan_to_num(1, 1, 1).clamp_min(1)
