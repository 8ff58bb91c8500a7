"""Information criteria for Gaussian noise of unknown variance, up to constants. Lower is better."""

import math

import torch
from torch import Tensor


def aicc(squared_error: Tensor, n: int, k: Tensor) -> Tensor:
    """Compute Akaike's criterion with the small-sample correction, for n samples and k parameters."""
    return n * (squared_error / n).log() + 2 * k + torch.where(k < n - 1, 2 * k * (k + 1) / (n - k - 1), torch.inf)


def bic(squared_error: Tensor, n: int, k: Tensor) -> Tensor:
    """Compute Schwarz's Bayesian information criterion."""
    return n * (squared_error / n).log() + k * math.log(n)
