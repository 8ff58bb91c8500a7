"""The yardsticks of Kay et al. (2013). Inputs are (n, n_voxels); R² is relative to zero, and a fraction."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, as_tensor, seeded, to_float64, to_numpy
from brainenc.core.errors import InputError, flag
from brainenc.core.memory import chunks
from brainenc.evaluation.scores import paired, r2_relative_to_zero

N_SIGNALS = 1000
N_MEASUREMENTS = 10


def flat_r2(measured: Any) -> Tensor:
    """Score a model that predicts each voxel's mean response for every stimulus.

    Args:
        measured: responses (n, n_voxels).

    Returns:
        R² relative to zero (n_voxels,), as fractions.
    """
    y = to_float64(as_responses(measured, "measured"))
    return r2_relative_to_zero(y, y.mean(0).expand_as(y))


def rescaled_r2(measured: Any, predicted: Any) -> Tensor:
    """Score predictions of another scan, after each voxel's get their best factor of at least 0.

    Args:
        measured, predicted: responses (n, n_voxels).

    Returns:
        R² relative to zero (n_voxels,), as fractions.
    """
    y, prediction = paired(measured, predicted)
    squares = prediction.square().sum(0)
    factor = torch.where(squares == 0, 0, (y * prediction).sum(0) / squares).clamp_min(0)
    return r2_relative_to_zero(y, factor * prediction)


def monte_carlo_ceiling(measured: Any, standard_errors: Any, *, rescaled: bool = False, seed: int = 0) -> Tensor:
    """Score a true signal on 10,000 simulated measurements of it.

    Signal and noise are Gaussian. The noise variance is the mean squared standard error, and the signal has the
    amplitudes' mean and the rest of their variance.

    Args:
        measured: amplitudes (n, n_voxels).
        standard_errors: (n, n_voxels), in their unit.
        rescaled: whether the score is `rescaled_r2`.
        seed: for the simulation.

    Returns:
        The median R² relative to zero (n_voxels,), as fractions.
    """
    y, errors = (to_numpy(values) for values in paired(measured, standard_errors, "standard_errors"))
    if len(y) < 2 or (errors < 0).any():
        raise InputError("a Monte Carlo ceiling needs 2 or more stimuli, and standard errors of at least 0")
    flag("rescaled", rescaled)
    n = len(y)
    rng = seeded(seed)
    # All voxels share the draws, which then enter only through five sums.
    draws = []
    for _ in range(N_SIGNALS):
        z = rng.standard_normal(n)
        e = rng.standard_normal((N_MEASUREMENTS, n))
        draws.append(np.stack(np.broadcast_arrays(z.sum(), z @ z, e.sum(1), (e * e).sum(1), e @ z)))
    sum_z, sum_zz, sum_e, sum_ee, sum_ze = np.concatenate(draws, 1)
    ceilings = []
    with np.errstate(invalid="ignore", divide="ignore"):
        for part in chunks(y.shape[1], 8 * sum_z.nbytes):
            mean = y[:, part].mean(0)[:, None]
            noise = np.sqrt((errors[:, part] ** 2).mean(0))[:, None]
            spread = np.sqrt(np.maximum(y[:, part].var(0, ddof=1)[:, None] - noise**2, 0))
            signal = n * mean**2 + 2 * mean * spread * sum_z + spread**2 * sum_zz
            cross = noise * (mean * sum_e + spread * sum_ze)
            error = noise**2 * sum_ee
            if rescaled:
                explained = np.maximum(signal + cross, 0) ** 2 / np.maximum(signal, 1e-300)
            else:
                explained = signal + 2 * cross
            ceilings.append(np.median(explained / (signal + 2 * cross + error), axis=1))
    return torch.from_numpy(np.where((y == y[0]).all(0), np.nan, np.concatenate(ceilings)))


def percent_explainable_variance(r2: Any, flat: Any, ceiling: Any) -> Tensor:
    """Place a score between the flat model's and the ceiling.

    Args:
        r2, flat, ceiling: R² relative to zero, each (n_voxels,).

    Returns:
        100 (r2 - flat) / (ceiling - flat), and NaN where the ceiling is not above flat.
    """
    scores = [to_float64(as_tensor(values, "each score")).cpu() for values in (r2, flat, ceiling)]
    if len({score.shape for score in scores}) > 1:
        raise InputError(f"r2, flat and ceiling need one shape; got {[tuple(score.shape) for score in scores]}")
    gained = scores[0] - scores[1]
    room = scores[2] - scores[1]
    return torch.where(room > 0, 100 * gained / room, torch.nan)
