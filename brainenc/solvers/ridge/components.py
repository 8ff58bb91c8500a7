"""Principal components of the responses, through which voxels that respond alike pool their evidence.

Voxels share both signal and noise. A component that holds shared signal is cleaner than any one voxel, so ridge fits
it with a weaker penalty. One that holds shared noise gets a penalty so strong that it drops out. This is the idea of
Breiman and Friedman's (1997) "curds and whey". For centred responses Y (n, n_voxels) with the principal axes V,

    T = Y V,    Ŷ = T̂ (TᵀT)⁻¹ Tᵀ Y,

where T̂ is ridge's prediction of each component at a penalty of its own.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.devices import eigh

FAINTEST = 1e-5  # of the first component's variance; below it lies rounding error
SHARE_SPREAD = 0.25  # how far a voxel's best blend is expected to lie from that of all voxels


def principal_axes(responses: Tensor, most: int) -> Tensor:
    """Find the strongest unit axes V (n_voxels, k) of centred responses (n, n_voxels), the strongest last."""
    n, n_voxels = responses.shape
    is_wide = n_voxels > n
    squares, vectors = eigh(responses @ responses.T if is_wide else responses.T @ responses)
    count = min(most, int((squares > FAINTEST * squares[-1]).sum()))
    first = len(squares) - count
    if not is_wide:
        return vectors[:, first:]
    return responses.T @ vectors[:, first:] / squares[first:].sqrt()


def independent_responses(responses: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Turn z-scored responses (n, n_voxels) into uncorrelated ones (n, k) of variance 1, each with a weight (k,).

    A likelihood that sums over correlated voxels counts what they share many times. Here it counts once, and a
    component with less variance than one voxel counts for less than one.
    """
    scores = responses @ principal_axes(responses, most)
    variances = scores.square().mean(0)
    return scores / variances.sqrt(), variances / (variances + 1)


@dataclass(frozen=True)
class Components:
    """Components whose axes were found on some of the trials.

    Attributes:
        scores: T (n, k) of all trials, each column with a variance of 1 on the trials that gave the axes.
        readout: (k, n) turns any voxel's responses into its loadings on the components. It is 0 for the other trials.
    """

    scores: Tensor
    readout: Tensor

    @classmethod
    def of(cls, responses: Tensor, rows: Tensor, most: int) -> Self:
        """Find up to `most` components of responses (n, n_voxels), from the trials in `rows` alone."""
        centred = responses - responses[rows].mean(0)
        scores = centred @ principal_axes(centred[rows], most)
        scores = scores / scores[rows].square().mean(0).sqrt()
        readout = torch.zeros_like(scores)
        readout[rows] = scores[rows] / len(rows)
        return cls(scores - scores.mean(0), readout.T)


def best_share(residuals: Tensor, difference: Tensor) -> Tensor:
    """Find the weight, from 0 to 1, with which a rival's predictions are best blended in, for all voxels together.

    `residuals` are the held-out ones of the first model, and `difference` is the rival's predictions less its own.
    """
    return ((residuals * difference).sum() / difference.square().sum().clamp_min(1e-20)).clamp(0, 1)


def cautious_share(agreement: Tensor, squares: Tensor) -> Tensor:
    """Find the `best_share`, shrunk towards one half as far as its standard error demands.

    The error is taken over stimuli, since noise that the voxels share does not average out over them. For each
    stimulus (n,), `agreement` is the voxels' sum of residual · difference, and `squares` that of difference².
    """
    total = squares.sum().clamp_min(1e-20)
    share = agreement.sum() / total
    error_variance = ((agreement - share * squares) / total).square().sum()
    trust = SHARE_SPREAD**2 / (SHARE_SPREAD**2 + error_variance)
    return (trust * share + (1 - trust) / 2).clamp(0, 1)


def voxel_shares(residuals: Tensor, difference: Tensor, common: Tensor) -> Tensor:
    """Find each voxel's `best_share` (n_voxels,), shrunk towards the `common` one as far as its noise demands."""
    firmness = residuals.square().mean(0) / SHARE_SPREAD**2
    agreement = (residuals * difference).sum(0) + firmness * common
    return (agreement / (difference.square().sum(0) + firmness).clamp_min(1e-20)).clamp(0, 1)
