"""The score of the Algonauts Project 2023 challenge."""

from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor, to_float64
from brainenc.core.errors import InputError
from brainenc.evaluation.scores import pearson_r

SMALLEST_CEILING = 1e-14


def algonauts_score(measured: Any, predicted: Any, noise_ceiling: Any) -> Tensor:
    """Score each vertex as the challenge does. The challenge then takes the mean.

    Args:
        measured, predicted: responses (n, n_voxels).
        noise_ceiling: (n_voxels,) shares of variance, from 0 to 1.

    Returns:
        (n_voxels,) the squared positive correlation in percent of the ceiling, at most 100.
    """
    r = pearson_r(measured, predicted).nan_to_num()
    ceiling = to_float64(as_tensor(noise_ceiling, "noise_ceiling")).to(r.device)
    if ceiling.shape != r.shape or ((ceiling < 0) | (ceiling > 1)).any():
        raise InputError(f"noise_ceiling must hold a share from 0 to 1 for each of the {len(r)} voxels")
    share = 100 * r.clamp_min(0).square() / torch.where(ceiling == 0, SMALLEST_CEILING, ceiling)
    return share.clamp_max(100)
