"""Averages over repeated presentations."""

from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import Labels, as_responses, to_float64
from brainenc.core.devices import add_at
from brainenc.core.memory import chunks
from brainenc.data.splits import group_codes


def average_repeats(responses: Any, repeats: Any) -> Tensor:
    """Average the trials of each stimulus.

    Args:
        responses: (n, n_voxels).
        repeats: (n,) equal for the trials of one stimulus, as from `brainenc.data.find_repeats`.

    Returns:
        Float64 means (n_distinct, n_voxels), in order of first appearance.
    """
    trials, codes = checked_trials(responses, repeats)
    means = to_float64(trials[:1, :1]).new_empty(int(codes.max()) + 1, trials.shape[1])
    for voxels in chunks(trials.shape[1], 32 * len(trials)):
        means[:, voxels] = means_by_code(to_float64(trials[:, voxels]), codes)
    return means


def checked_trials(responses: object, repeats: Labels) -> tuple[Tensor, Tensor]:
    """Check trials and their repeats' codes. The codes go to the device on which the responses will be float64."""
    trials = as_responses(responses)
    codes = torch.from_numpy(group_codes(repeats, len(trials)))
    return trials, codes.to(to_float64(trials[:1, :1]).device)


def means_by_code(trials: Tensor, codes: Tensor) -> Tensor:
    counts = torch.bincount(codes)
    # Summing differences keeps a constant voxel exactly constant, whatever the repeat counts.
    origin = trials[0].nan_to_num(0, 0, 0)
    sums = add_at(trials.new_zeros(len(counts), trials.shape[1]), 0, codes, trials - origin)
    return origin + sums / counts[:, None]
