"""The papers' two-tailed tests of differences between models, and between regions. Voxels with NaN are left out.

Both take their cases to be independent. Neighbouring voxels are not, so no report rests on these tests alone.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brainenc.core.arrays import float64_array, to_numpy
from brainenc.core.errors import InputError, whole_number


def sign_test(first: Any, second: Any) -> float:
    """Test whether two models win equally often. The cases must be independent, and ties are left out.

    Args:
        first, second: their scores (n_voxels,).

    Returns:
        The two-tailed p-value.
    """
    from scipy.stats import binomtest  # slow to load

    a = to_numpy(first)
    b = to_numpy(second)
    if a.shape != b.shape or a.ndim != 1:
        raise InputError(f"a sign test needs two scores for each voxel; got shapes {a.shape} and {b.shape}")
    wins = int((a > b).sum())
    losses = int((a < b).sum())
    return float(binomtest(wins, wins + losses).pvalue) if wins + losses else math.nan


def randomisation_test(
    first: Any, second: Any, statistic: Callable[[np.ndarray], Any] = np.median, n_shuffles: int = 2000, seed: int = 0
) -> float:
    """Test whether a statistic is equal in two sets of independent voxels, by shuffling voxels between them.

    Args:
        first, second: values (n_voxels, ...) of each set.
        statistic: from such values to one number.
        n_shuffles: how many.
        seed: for the shuffles.

    Returns:
        The two-tailed p-value.
    """
    whole_number("n_shuffles", n_shuffles)
    a = np.atleast_1d(float64_array(first))
    b = np.atleast_1d(float64_array(second))
    a = a[~np.isnan(a).any(tuple(range(1, a.ndim)))]
    b = b[~np.isnan(b).any(tuple(range(1, b.ndim)))]
    if not len(a) or not len(b) or np.isnan(observed := abs(statistic(a) - statistic(b))):
        return math.nan
    pooled = np.concatenate([a, b])
    rng = np.random.default_rng(seed)
    shuffles = (pooled[rng.permutation(len(pooled))] for _ in range(n_shuffles))
    differences = np.array(
        [abs(statistic(shuffled[: len(a)]) - statistic(shuffled[len(a) :])) for shuffled in shuffles]
    )
    n_as_large = (~(differences < observed * (1 - 1e-12))).sum()  # NaN counts too
    return float((1 + n_as_large) / (1 + n_shuffles))
