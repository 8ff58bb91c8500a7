"""AR(1) noise: whitening, and its coefficient from the residuals of a fit that has absorbed part of it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor


def whitened(series: Tensor, rho: float) -> Tensor:
    """Whiten series (n_volumes, k) by Prais and Winsten's transform, which keeps the first sample."""
    return torch.cat([math.sqrt(1 - rho**2) * series[:1], series[1:] - rho * series[:-1]])


def as_weights(columns: Tensor, rho: float) -> Tensor:
    """Apply the transform's transpose, so that weights' @ y = columns' @ whitened(y) and the data need no whitening."""
    weights = columns.clone()
    weights[0] *= math.sqrt(1 - rho**2)
    weights[:-1] -= rho * columns[1:]
    return weights


def expected_autocorrelation(designs: Sequence[Tensor], columns: Sequence[Tensor], rho: Tensor) -> Tensor:
    """Compute the lag-1 autocorrelation that least-squares residuals have under AR(1) noise of each `rho` (n,).

    Run r has the design (n_volumes, k) `designs[r]`, for the parameters `columns[r]` (k,). With the hat matrix H, the
    noise's covariance V, and D = I or the symmetric shift, E[e'De] = tr((I - H) D (I - H) V). V holds the powers of
    rho along its diagonals, so the trace is a polynomial whose coefficients are sums along diagonals.
    """
    n_columns = int(torch.cat(list(columns)).max()) + 1
    longest = max(map(len, designs))
    shifted = [_shifted(design) for design in designs]
    # X'X and X'DX over all runs, each (n_columns, n_columns).
    gram, lagged = rho.new_zeros(2, n_columns, n_columns)
    for design, moved, places in zip(designs, shifted, columns, strict=True):
        gram[places[:, None], places] += design.T @ design
        lagged[places[:, None], places] += design.T @ moved
    gram.diagonal().add_(gram.diagonal() == 0)  # a column of zeros takes no part
    inverse = torch.linalg.inv(gram)
    twice = inverse @ lagged @ inverse
    # The coefficients of rho's powers in E[e'e] and in E[e'De].
    squares, products = rho.new_zeros(2, longest)
    for design, moved, places in zip(designs, shifted, columns, strict=True):
        n = len(design)
        weighted = design @ inverse[places[:, None], places]
        squares[0] += n
        products[1] += n - 1
        squares[:n] -= _diagonal_sums(weighted, design)
        products[:n] += _diagonal_sums(design @ twice[places[:, None], places], design) - 2 * _diagonal_sums(
            weighted, moved
        )
    powers = rho[:, None] ** torch.arange(longest, device=rho.device)  # (n, longest)
    return (powers @ products) / (powers @ squares)


def _shifted(design: Tensor) -> Tensor:
    """Take the mean of each row's two neighbours, with zeros beyond the ends."""
    padded = torch.nn.functional.pad(design, (0, 0, 1, 1))
    return (padded[2:] + padded[:-2]) / 2


def _diagonal_sums(left: Tensor, right: Tensor) -> Tensor:
    """Sum the entries of left @ right.T that lie 0, 1, ... places from its diagonal: (n,)."""
    n = len(left)
    spectrum = (torch.fft.rfft(left, 2 * n, 0) * torch.fft.rfft(right, 2 * n, 0).conj()).real.sum(1)
    sums = 2 * torch.fft.irfft(spectrum)[:n]
    sums[0] /= 2
    return sums
