"""How much noise a rank-one fit takes for signal."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from brainenc.solvers.glm.separable import WhitenedRun

# The share of the shape's own error that reaches its peak, and so every amplitude. It is set from simulated runs.
SHAPE_ERROR = 0.15
# The share of its peak that a shape loses, over the share of the fit that is unwhitened noise. It is set likewise.
PEAK_LOSS = 2.3


def variance_inflation(explained: Tensor, k: int, n_basis: int) -> Tensor:
    """Estimate how far fitting a common shape of `n_basis` terms inflates the noise variance of k amplitudes.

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


def noise_in_amplitudes(runs: Sequence[WhitenedRun], pulls: Sequence[Tensor], hrf: Tensor, shares: Tensor) -> Tensor:
    """Estimate the noise variance (n_levels, n_voxels) from how much the runs' `pulls` disagree about the amplitudes.

    `shares` (n_runs, n_stimuli) says how much of each amplitude's evidence lies in each run.
    """
    n_levels, _, n_basis = hrf.shape
    disagreement = torch.cat(list(pulls), 2).square().sum(2)
    unabsorbed = hrf.new_zeros(n_levels, n_basis, n_basis)
    for run, share in zip(runs, shares, strict=True):
        k = len(run.stimuli)
        gram = run.gram.view(n_levels, k, n_basis, k, n_basis)
        of_stimuli = gram.diagonal(dim1=1, dim2=3).to(hrf)  # (n_levels, n_basis, n_basis, k)
        unabsorbed += of_stimuli @ (1 - share[run.stimuli])
    under_unit_noise = ((hrf @ unabsorbed) * hrf).sum(2)
    return disagreement / under_unit_noise
