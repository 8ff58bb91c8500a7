"""Errors and tests of anything that is summarised over voxels.

Voxels share noise, so they are not independent samples. Stimuli are, or blocks of them. Each replicate gives every
block more or less weight, the same in all voxels, and the summary's spread over the replicates is its error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse, special

from brainenc.data.splits import group_codes

N_REPLICATES = 200
MOST_BLOCKS = 50
LONG_BLOCKS = 10
# Weights are 1 ± this (Fay's method). A smaller step suits smooth summaries, and a larger one counts and medians.
WEIGHT_STEP = 0.7


@dataclass(frozen=True)
class Resampling:
    """`blocks` (n,) numbers each row's block, and `weights` (n_replicates, n_blocks) are those of the replicates.

    `training_luck` is the variance that another training set would add, as a share of that which the replicates show.
    """

    blocks: np.ndarray
    weights: np.ndarray
    cross_validated: bool
    training_luck: float = 0.0

    @classmethod
    def of(cls, units: np.ndarray, seed: int, cross_validated: bool = False, most: int = MOST_BLOCKS) -> Self:
        """Draw replicates over up to `most` blocks of consecutive `units` (n,), such as stimuli or runs."""
        codes = group_codes(units, len(units))
        n_units = int(codes.max()) + 1
        n_blocks = min(most, n_units)
        signs = np.random.default_rng(seed).choice([-1.0, 1.0], (N_REPLICATES, n_blocks))
        return cls(codes * n_blocks // n_units, 1 + WEIGHT_STEP * signs, cross_validated)

    @property
    def n_blocks(self) -> int:
        return self.weights.shape[1]

    @cached_property
    def _membership(self) -> sparse.csr_array:
        """(n_blocks, n), with a 1 where a row lies in a block."""
        n = len(self.blocks)
        return sparse.csr_array((np.ones(n), (self.blocks, np.arange(n))), (self.n_blocks, n))

    def block_sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values (n, k) within each block: (n_blocks, k)."""
        return self._membership @ values

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Sum values (n, k) with each replicate's weights: (n_replicates, k)."""
        return self.weights @ self.block_sums(values)

    def means(self, values: np.ndarray) -> np.ndarray:
        return self.sums(values) / self.sums(np.ones((len(values), 1)))

    def variances(self, values: np.ndarray) -> np.ndarray:
        """Compute the variance of values (n, k) under each replicate's weights: (n_replicates, k)."""
        centred = values - values.mean(0)
        return self.means(centred**2) - self.means(centred) ** 2

    def variance_for(self, of_replicates: Any) -> Any:
        """Turn a variance or covariance over the replicates into that over new stimuli."""
        variance = of_replicates / WEIGHT_STEP**2 * self.n_blocks / max(self.n_blocks - 1, 1)
        # Under cross-validation each response is a target, and shapes the other folds' predictions too.
        return variance * (2 if self.cross_validated else 1 + self.training_luck)

    def error(self, replicates: Any) -> float:
        """Compute the standard error.

        It is widened where blocks are few, so that 1.96 errors either way make a 95 % interval.
        """
        return self._spread(replicates) * float(special.stdtrit(self.n_blocks - 1, 0.975)) / 1.96

    def p_value(self, value: float, replicates: Any, two_tailed: bool = True) -> float:
        """Test whether a summary differs from 0, or with one tail whether it is above 0."""
        with np.errstate(all="ignore"):
            t = np.float64(value) / self._spread(replicates) if value else 0.0
        p = special.stdtr(self.n_blocks - 1, -abs(t) if two_tailed else -t) * (1 + two_tailed)
        return float(p) if self.n_blocks > 1 else math.nan

    def _spread(self, replicates: np.ndarray) -> float:
        values = np.asarray(replicates, np.float64)
        values = values[np.isfinite(values)]
        if self.n_blocks < 2 or len(values) < 2:
            return math.nan
        return math.sqrt(self.variance_for(values.var(ddof=1)))


def of_each_replicate(statistic: Callable[..., np.ndarray], replicates: np.ndarray) -> np.ndarray:
    """Compute a `statistic(values, axis)` of each replicate (n_replicates, n_voxels), over the voxels finite in all."""
    finite = replicates[:, np.isfinite(replicates).all(0)]
    return statistic(finite, 1) if finite.size else np.full(len(replicates), np.nan)


def row_means(values: np.ndarray) -> np.ndarray:
    """Average each row of values (n, k), without NaN. A row of nothing else gives NaN."""
    counts = (~np.isnan(values)).sum(1)
    return np.nansum(values, 1, np.float64) / np.where(counts > 0, counts, np.nan)


def row_medians(values: np.ndarray) -> np.ndarray:
    """Take the median of each row of values (n, k), without NaN. A row of nothing else gives NaN."""
    counts = (~np.isnan(values)).sum(1)
    rows = np.arange(len(values))
    ordered = np.sort(np.column_stack([values, np.full(len(values), np.nan)]), 1)  # NaN comes last
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2


def error_of_mean(values: np.ndarray) -> float:
    """Compute the standard error of the mean of values (n,) in the order of time.

    It comes from long blocks if neighbours are clearly alike.
    """
    n = len(values)
    if n < 2:
        return math.nan
    variance = values.var(ddof=1)
    if n >= 3 * LONG_BLOCKS and variance > 0:
        blocks = np.arange(n) * LONG_BLOCKS // n
        between = np.sum(np.bincount(blocks, values - values.mean()) ** 2 / np.bincount(blocks)) / (LONG_BLOCKS - 1)
        if special.chdtrc(LONG_BLOCKS - 1, (LONG_BLOCKS - 1) * between / variance) < 0.05:
            variance = between * (special.stdtrit(LONG_BLOCKS - 1, 0.975) / 1.96) ** 2
    return math.sqrt(variance / n)


def error_of_share(successes: np.ndarray) -> float:
    """Compute `error_of_mean` for values from 0 to 1. Near either end it is Agresti and Coull's (1998), and never 0."""
    n = len(successes)
    total = successes.sum()
    error = error_of_mean(successes)
    if n < 2 or min(total, n - total) > 5:
        return error
    adjusted = (total + 2) / (n + 4)
    return max(error, math.sqrt(adjusted * (1 - adjusted) / (n + 4)))


def interval_of_share(successes: np.ndarray) -> tuple[float, float]:
    """Compute Wilson's 95 % interval, for as many independent cases as would give these values' error."""
    return wilson_interval(float(successes.mean()), error_of_mean(successes), len(successes))


def wilson_interval(share: float, error: float, n_cases: int) -> tuple[float, float]:
    """Compute the 95 % interval of a share of so many cases, given its standard error. It lies within 0 and 1."""
    if math.isnan(share):
        return math.nan, math.nan
    is_near_an_end = min(share, 1 - share) * n_cases < 5
    n = n_cases if is_near_an_end or not error > 0 else share * (1 - share) / error**2
    pull = 1.96**2 / n
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = ((share + pull / 2 + side * half) / (1 + pull) for side in (-1, 1))
    return min(max(low, 0.0), share), max(min(high, 1.0), share)  # also after rounding
