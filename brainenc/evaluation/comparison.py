"""The papers' two-tailed tests of differences between models, and between regions. Voxels with NaN are left out.

Both take their cases to be independent. Neighbouring voxels are not, so no report rests on these tests alone.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError, whole_number


def sign_test(first: Any, second: Any) -> float:
    """The p-value for two models' scores (n_voxels,) winning equally often. Ties are left out."""
    from scipy.stats import binomtest  # slow to load

    a, b = to_numpy(first), to_numpy(second)
    if a.shape != b.shape or a.ndim != 1:
        raise InputError(f"a sign test needs two scores for each voxel; got shapes {a.shape} and {b.shape}")
    wins, losses = int((a > b).sum()), int((a < b).sum())
    return float(binomtest(wins, wins + losses).pvalue) if wins + losses else math.nan


def randomisation_test(
    first: Any, second: Any, statistic: Callable[[np.ndarray], Any] = np.median, n_shuffles: int = 2000, seed: int = 0
) -> float:
    """The p-value for a statistic being equal in two sets of voxels (n, ...), from shuffling voxels between them."""
    whole_number("n_shuffles", n_shuffles)
    a, b = (np.atleast_1d(to_numpy(values).astype(np.float64)) for values in (first, second))
    a, b = (values[~np.isnan(values).any(tuple(range(1, values.ndim)))] for values in (a, b))
    if not len(a) or not len(b) or np.isnan(observed := abs(statistic(a) - statistic(b))):
        return math.nan
    pooled, rng = np.concatenate([a, b]), np.random.default_rng(seed)
    shuffles = (pooled[rng.permutation(len(pooled))] for _ in range(n_shuffles))
    differences = np.array([abs(statistic(own[: len(a)]) - statistic(own[len(a) :])) for own in shuffles])
    return float((1 + (~(differences < observed * (1 - 1e-12))).sum()) / (1 + n_shuffles))
