"""Inference over subjects, and over the stimuli too where subjects share them.

With S subjects' values x_s, the variance of their mean is

    var(x) / S + the mean covariance between two subjects' values as the stimuli are resampled.

The first term holds all that is a subject's own: the true differences, the noise, and the luck of any own stimuli. The
second holds the luck of the shared stimuli, which no number of subjects averages out. This is the variance that the
corrected two-factor bootstrap of Schütt et al. (2023) estimates.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, special

from brainenc.data.splits import group_codes
from brainenc.evaluation.resampling import MOST_BLOCKS, WEIGHT_STEP, Resampling

FEWEST_SUBJECTS = 3
N_BALANCED = 64  # replicates; a power of two above `MOST_BLOCKS`
# Satterthwaite's degrees of freedom are too many when few subjects agree by chance. Weighing their term so much more
# gave 4 to 5 % false positives on simulated Gaussian values of 3 to 20 subjects, where the plain rule gave up to 8 %.
SUBJECTS_WEIGHT = 3
ALPHA = 0.05


@dataclass(frozen=True)
class Estimate:
    """A mean over subjects. With fewer than `FEWEST_SUBJECTS`, its error is NaN.

    `of_subjects` is the error of the plain t-test over `n_subjects`. Counting the stimuli as a sample too can only add
    doubt, so no p-value is smaller than that test's, and no interval narrower.
    """

    mean: float
    standard_error: float
    degrees_of_freedom: float
    of_subjects: float = math.nan
    n_subjects: int = 0

    @classmethod
    def of(cls, values: np.ndarray, replicates: np.ndarray | None = None, resampling: Resampling | None = None) -> Self:
        """Average values (n_subjects,). Their `replicates` (n_subjects, n_replicates) resample shared stimuli alike."""
        n = len(values)
        if n < FEWEST_SUBJECTS:
            return cls(float(np.mean(values)) if n else math.nan, math.nan, math.nan)
        of_subjects = values.var(ddof=1) / n
        of_stimuli = 0.0
        degrees = n - 1.0
        if replicates is not None and resampling is not None and resampling.n_blocks > 1:
            covariances = np.cov(replicates[:, np.isfinite(replicates).all(0)])
            between = (covariances.sum() - covariances.trace()) / (n * (n - 1))
            of_stimuli = max(resampling.variance_for(between), 0.0)
        if of_stimuli > 0 and resampling is not None:
            weighted = SUBJECTS_WEIGHT * of_subjects
            degrees = (weighted + of_stimuli) ** 2 / (weighted**2 / (n - 1) + of_stimuli**2 / (resampling.n_blocks - 1))
        return cls(float(values.mean()), math.sqrt(of_subjects + of_stimuli), float(degrees), math.sqrt(of_subjects), n)

    @property
    def interval(self) -> tuple[float, float]:
        """The ends of the 95 % confidence interval."""
        errors, degrees = self._both_tests()
        half = float(np.max(errors * special.stdtrit(degrees, 1 - ALPHA / 2)))
        return self.mean - half, self.mean + half

    @property
    def p_value(self) -> float:
        """Of the two-tailed test that the mean is 0."""
        errors, degrees = self._both_tests()
        t = abs(self.mean) / errors.clip(1e-150)
        return float(2 * np.max(special.stdtr(degrees, -t)))

    def _both_tests(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array([self.standard_error, self.of_subjects]), np.array(
            [self.degrees_of_freedom, self.n_subjects - 1]
        )


def shared_blocks(fingerprints: Sequence[np.ndarray]) -> tuple[list[np.ndarray], np.ndarray]:
    """Give each stimulus one block in all subjects. Returns each subject's rows' blocks, and the replicates' weights.

    The weights' signs are the columns of a Hadamard matrix, so the covariances have no simulation error.
    """
    everything = np.concatenate(fingerprints)
    codes = group_codes(everything, len(everything))
    n_stimuli = int(codes.max()) + 1
    n_blocks = min(MOST_BLOCKS, n_stimuli)
    n_seen = np.bincount(np.concatenate([np.unique(own) for own in _split_like(codes, fingerprints)]))
    # Shared stimuli and others each spread over all blocks, in stretches, since a film's neighbouring moments are
    # alike.
    blocks = np.empty(n_stimuli, np.int64)
    for kind in (n_seen > 1, n_seen == 1):
        blocks[kind] = np.arange(kind.sum()) * n_blocks // max(kind.sum(), 1)
    signs = linalg.hadamard(N_BALANCED)[:, 1 : n_blocks + 1]
    return _split_like(blocks[codes], fingerprints), 1 + WEIGHT_STEP * signs


def _split_like(values: np.ndarray, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(part) for part in parts])[:-1])


def holm_p_values(p_values: np.ndarray) -> np.ndarray:
    """Correct p-values (n_tests,) for the chance of any false positive, by Holm's (1979) method. NaN is left out."""
    tested = np.flatnonzero(~np.isnan(p_values))
    ascending = tested[np.argsort(p_values[tested])]
    corrected = np.full(len(p_values), np.nan)
    corrected[ascending] = np.maximum.accumulate(p_values[ascending] * np.arange(len(tested), 0, -1)).clip(max=1)
    return corrected


def combined_p_value(p_values: np.ndarray) -> float:
    """Combine the one-tailed p-values of independent subjects, by the sum of their z-scores. NaN is left out."""
    z = special.ndtri(p_values[~np.isnan(p_values)].clip(1e-15, 1 - 1e-15))
    return float(special.ndtr(z.sum() / math.sqrt(len(z)))) if len(z) else math.nan


def prevalence(n_significant: int, n_subjects: int) -> tuple[float, float]:
    """Estimate the share of the population in which a test would find a true effect (Ince et al. 2021).

    A subject is significant with the probability θ = share + (1 - share) alpha. Under a flat prior, θ follows a beta
    distribution that is cut off below alpha. Returns the likeliest share, and the one that it exceeds with 95 %.
    """
    if not n_subjects:
        return math.nan, math.nan
    shape = n_significant + 1, n_subjects - n_significant + 1
    cut_off = special.betainc(*shape, ALPHA)
    lowest = special.betaincinv(*shape, cut_off + 0.05 * (1 - cut_off))
    likeliest = max(n_significant / n_subjects, ALPHA)
    lowest = min(lowest, likeliest)  # or the prior alone would claim a share above 0
    return (likeliest - ALPHA) / (1 - ALPHA), float(lowest - ALPHA) / (1 - ALPHA)
