"""Significance of predictions, and errors of summaries. NaN marks what cannot be tested, and is left out."""

import math
from typing import Any

import numpy as np
from scipy import special

from brainenc.core.arrays import float64_array
from brainenc.core.errors import InputError, whole_number
from brainenc.core.memory import chunks
from brainenc.data.splits import group_codes
from brainenc.evaluation.serial import whitened


def correlation_p_values(r: Any, n_stimuli: int | np.ndarray, cross_validated: bool = False) -> np.ndarray:
    """Test r > 0 by Student's t.

    Args:
        r: correlations (n_voxels,).
        n_stimuli: how many independent stimuli lie behind them: one number, or (n_voxels,).
        cross_validated: whether predictions were pooled over folds. Each response then acts twice, as a target and
            inside the other folds' predictions. That up to doubles the null variance of r, so the degrees of freedom
            are halved.

    Returns:
        One-sided p-values (n_voxels,).
    """
    correlation = float64_array(r)
    degrees = (n_stimuli - 2) / (2 if cross_validated else 1)
    degrees = np.where(degrees > 0, degrees, np.nan)
    with np.errstate(divide="ignore"):
        t = correlation * np.sqrt(degrees / (1 - correlation**2))
    return special.stdtr(degrees, -t)


def effective_length(measured: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Estimate the effective sample size (n_voxels,) of two time series (n, n_voxels), after Bartlett (1935)."""
    n = len(measured)
    with np.errstate(all="ignore"):
        spectra = (np.abs(np.fft.rfft(series - series.mean(0), 2 * n, axis=0)) ** 2 for series in (measured, predicted))
        first, second = (np.fft.irfft(spectrum, axis=0)[: max(n // 4, 1)] for spectrum in spectra)
        variance_factor = 2 * (first * second).sum(0) / (first[0] * second[0]) - 1
    return n / np.maximum(variance_factor, 1)


def whitened_p_values(
    measured: np.ndarray, predicted: np.ndarray, runs: np.ndarray | None, cross_validated: bool
) -> np.ndarray:
    """Test as `correlation_p_values` does, for rows (n, n_voxels) whose noise drifts or has run offsets."""
    first, second = whitened(measured, predicted, runs)
    n_free = len(measured) - (0 if runs is None else min(len(np.unique(runs)), len(measured) // 2) - 1)
    products = first * second
    with np.errstate(all="ignore"):
        r = products.sum(0) / np.sqrt(np.square(first).sum(0) * np.square(second).sum(0))
        # A jump that both series share survives whitening as one large product, which this z does not trust.
        z = products.sum(0) / np.sqrt(np.square(products).sum(0) * (2 if cross_validated else 1))
    by_correlation = correlation_p_values(np.nan_to_num(r).clip(-1, 1), n_free, cross_validated)
    return np.maximum(by_correlation, special.ndtr(-np.nan_to_num(z)))


def grouped_p_values(measured: np.ndarray, predicted: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Run the cross-validated test for stimuli that are independent only between groups, such as runs.

    It is a t-test of the groups' shares of the covariance of measured and predicted responses (n, n_voxels), with
    half its degrees of freedom.
    """
    codes = group_codes(groups, len(measured))
    n_groups = int(codes.max()) + 1
    shares = np.zeros((n_groups, measured.shape[1]))
    with np.errstate(all="ignore"):
        np.add.at(shares, codes, (measured - measured.mean(0)) * (predicted - predicted.mean(0)))
        t = shares.mean(0) / shares.std(0, ddof=1) * math.sqrt(n_groups)
    return special.stdtr((n_groups - 1) / 2, -t / math.sqrt(2))


def fdr_q_values(p_values: Any) -> np.ndarray:
    """Adjust p-values by the procedure of Benjamini and Hochberg.

    Args:
        p_values: (n_tests,). NaN is left out.

    Returns:
        (n_tests,) the lowest false discovery rate at which each test is accepted.
    """
    # scipy has this too, but loading scipy.stats takes a tenth of a small run.
    q = float64_array(p_values)
    tested = ~np.isnan(q)
    p = q[tested]
    if ((p < 0) | (p > 1)).any():
        raise InputError(f"p_values must lie between 0 and 1; got {p.min():g} to {p.max():g}")
    descending = np.argsort(-p)
    ranks = np.arange(len(p), 0, -1)
    p[descending] = np.minimum.accumulate(p[descending] * len(p) / ranks)
    q[tested] = p
    return q


def bootstrap_error(values: Any, n_resamples: int = 1000, seed: int = 0, statistic: Any = np.mean) -> float:
    """Find a statistic's standard error by resampling.

    Args:
        values: (n,). They must be independent, which those of neighbouring voxels are not.
        n_resamples: how many.
        seed: for the resampling.
        statistic: a function of (values, axis).

    Returns:
        The standard error, in the statistic's unit.
    """
    whole_number("n_resamples", n_resamples, minimum=2)
    sample = float64_array(values)
    sample = sample[~np.isnan(sample)]
    if len(sample) < 2:
        return math.nan
    rng = np.random.default_rng(seed)
    draws = chunks(n_resamples, 2 * sample.nbytes)
    means = [statistic(rng.choice(sample, (part.stop - part.start, len(sample))), 1) for part in draws]
    return float(np.concatenate(means).std(ddof=1))
