"""The two rules that match a measured pattern to predicted ones, and the exact error against set size."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.special import gammaln
from torch import Tensor

from brainenc.core.arrays import as_responses, as_tensor, float64_array, to_float64, to_numpy
from brainenc.core.errors import InputError, one_of

RULES = ("correlation", "variance_weighted")


def match_patterns(measured: Any, predicted: Any, rule: str = "correlation", noise_variance: Any = None) -> Tensor:
    """Match each measured pattern with each predicted one.

    Args:
        measured: (n, n_voxels).
        predicted: (m, n_voxels).
        rule: "correlation" is Pearson's r across voxels, and -inf for a flat pattern. "variance_weighted" is minus the
            squared distance, each voxel's term divided by its noise variance (Vu et al. 2011, eq. 5.2).
        noise_variance: (n_voxels,), in the patterns' squared unit, for that rule.

    Returns:
        Float64 (n, m). Higher is better.
    """
    a = to_float64(as_responses(measured, "measured"))
    b = to_float64(as_responses(predicted, "predicted")).to(a.device)
    if a.shape[1] != b.shape[1]:
        raise InputError(f"measured has {a.shape[1]} voxels but predicted has {b.shape[1]}")
    if not (a.isfinite().all() and b.isfinite().all()):
        raise InputError("the patterns hold NaN or inf; leave those voxels out")
    if one_of("rule", rule, RULES) == "correlation":
        return (_unit_rows(a) @ _unit_rows(b).T).nan_to_num(nan=-torch.inf)
    variance = None if noise_variance is None else to_float64(as_tensor(noise_variance, "noise_variance")).to(a.device)
    if variance is None or variance.shape != a.shape[1:] or not (variance > 0).all():
        raise InputError(f"the variance_weighted rule needs a noise_variance above 0 for each of {a.shape[1]} voxels")
    centre = a.mean(0)  # large baselines would cancel in the expanded square
    a = (a - centre) * variance.rsqrt()
    b = (b - centre) * variance.rsqrt()
    return 2 * a @ b.T - a.square().sum(1)[:, None] - b.square().sum(1)


def chance_correct(n_rivals: ArrayLike, n_distractors: ArrayLike, set_sizes: ArrayLike) -> np.ndarray:
    """Compute the probability (n_sizes, n_targets) that no rival is among the distractors drawn."""
    rivals = float64_array(n_rivals)
    pool = float64_array(n_distractors)
    drawn = np.atleast_1d(to_numpy(set_sizes)).astype(np.float64)[:, None] - 1
    if (rivals < 0).any() or (rivals > pool).any():
        raise InputError("each count of rivals must lie between 0 and the number of distractors")
    if (drawn < 0).any() or (drawn > pool.min()).any() or (drawn % 1).any():
        raise InputError(f"set sizes must be whole numbers from 1 to {pool.min() + 1:.0f}, the number of candidates")
    harmless = pool - rivals
    # C(harmless, drawn) / C(pool, drawn), grouped so that it is exactly 1 without rivals or without draws.
    whole = gammaln(harmless + 1) - gammaln(pool + 1)
    undrawn = gammaln(np.maximum(harmless - drawn, 0) + 1) - gammaln(pool - drawn + 1)
    return np.where(drawn <= harmless, np.exp(whole - undrawn), 0.0)


def identification_error(n_rivals: Any, n_distractors: Any, set_sizes: Any) -> np.ndarray:
    """Compute the error rate, averaged over every way to draw the distractors (Vu et al. 2011, section 5).

    Args:
        n_rivals: (n_targets,) how many distractors match a target's pattern at least as well as it does itself.
        n_distractors: how many there were: one number, or (n_targets,).
        set_sizes: (n_sizes,). A set is the target and set size - 1 distractors.

    Returns:
        (n_sizes,) shares of the targets.
    """
    return 1 - chance_correct(n_rivals, n_distractors, set_sizes).mean(1)


def _unit_rows(patterns: Tensor) -> Tensor:
    shifted = patterns - patterns[:, :1]
    centred = shifted - shifted.mean(1, keepdim=True)
    return centred / torch.linalg.vector_norm(centred, dim=1, keepdim=True)
