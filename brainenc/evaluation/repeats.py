"""What repeated presentations give: averages and a noise ceiling."""

from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, widen
from brainenc.core.devices import add_at
from brainenc.core.errors import InputError
from brainenc.core.memory import chunks
from brainenc.data.splits import group_codes


def average_repeats(responses: Any, repeats: Any) -> Tensor:
    """Mean responses (n_distinct, n_voxels) in float64, in order of first appearance.

    `repeats` (n,) is equal for the trials of one stimulus, as from `brainenc.data.find_repeats`.
    """
    trials, codes = _trials(responses, repeats)
    means = widen(trials[:1, :1]).new_empty(int(codes.max()) + 1, trials.shape[1])
    for voxels in chunks(trials.shape[1], 32 * len(trials)):
        means[:, voxels] = _means(widen(trials[:, voxels]), codes)
    return means


def noise_ceiling(responses: Any, repeats: Any) -> Tensor:
    """The share (n_voxels,), from 0 to 1, of the variance of repeat-averaged responses that is not noise.

    It is the coefficient of determination that the true model would reach on those averages, and its square root
    is that model's Pearson r. Noise variance is pooled over the stimuli that were repeated; repeat counts may differ.
    """
    trials, codes = _trials(responses, repeats)
    counts = torch.bincount(codes)
    if len(counts) == len(codes):
        raise InputError("a noise ceiling needs repeats, but no stimulus was shown more than once")
    if len(counts) < 2:
        raise InputError("a noise ceiling needs repeats of at least 2 distinct stimuli")

    def ceiling(own: Tensor) -> Tensor:
        means = _means(own, codes)
        noise = (own - means[codes]).square().sum(0) / (len(codes) - len(counts))
        noise_in_means = noise * counts.to(own).reciprocal().mean()
        return (1 - noise_in_means / (means - means[0]).var(0)).clamp_min(0)

    return torch.cat([ceiling(widen(trials[:, voxels])) for voxels in chunks(trials.shape[1], 32 * len(trials))])


def _trials(responses: Any, repeats: Any) -> tuple[Tensor, Tensor]:
    """The codes lie on the device on which the responses will be float64."""
    trials = as_responses(responses)
    return trials, torch.from_numpy(group_codes(repeats, len(trials))).to(widen(trials[:1, :1]).device)


def _means(trials: Tensor, codes: Tensor) -> Tensor:
    counts = torch.bincount(codes)
    # Summing differences keeps a constant voxel exactly constant, whatever the repeat counts.
    origin = trials[0].nan_to_num(0, 0, 0)
    sums = add_at(trials.new_zeros(len(counts), trials.shape[1]), 0, codes, trials - origin)
    return origin + sums / counts[:, None]
