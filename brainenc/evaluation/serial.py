"""Noise that neighbouring trials share: drift, and offsets between runs. Rows are in the order of time.

Such noise misleads a test only if the predictions change slowly too, as when the stimuli come in blocks.
"""

import numpy as np
from scipy import fft

from brainenc.core.arrays import spaced_rows
from brainenc.data.splits import first_rows, group_codes

FEWEST_ROWS = 16
SAMPLED_VOXELS = 500
# The candidate spectra: a share of the variance is an AR(1) process, and the rest is white.
SLOW_SHARES = (0.05, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 1.0)
AR_COEFFICIENTS = (0.2, 0.4, 0.55, 0.7, 0.85, 0.93, 0.97, 0.99)


def are_both_slow(first: np.ndarray, second: np.ndarray, runs: np.ndarray | None = None) -> bool:
    """Tell whether two sets of series, each (n, any), share enough slow change to widen their chance correlations.

    That variance grows by the overlap of their spectra (Bartlett 1935), or of their shares between `runs` (n,).
    """
    n = len(first)
    first = _sample(first)
    second = _sample(second)
    if n < FEWEST_ROWS or not first.size or not second.size:
        return False
    octaves = np.log2(np.arange(1, n)).astype(int).clip(1) - 1
    widths = np.bincount(octaves)
    shares = [np.bincount(octaves, np.square(_cosines(series)).mean(1)) for series in (first, second)]
    overlap = (n - 1) * np.sum(shares[0] * shares[1] / widths)
    if runs is not None and 1 < (n_runs := len(np.unique(runs))) < n / 2:
        within = [np.square(without_run_means(series, runs)).sum(0).mean() for series in (first, second)]
        by_runs = (1 - within[0]) * (1 - within[1]) / (n_runs - 1) + within[0] * within[1] / (n - n_runs)
        overlap = max(overlap, (n - 1) * by_runs)
    return bool(overlap > 1.1 + 12 / n)  # the second term is what chance gives a single pair of series


def autocorrelations(series: np.ndarray) -> np.ndarray:
    """Compute the mean autocorrelation (n,) of the columns of `series` (n, any), at lags from 0.

    Zeros if none varies.
    """
    values = _sample(series)
    n = len(series)
    power = np.square(np.abs(fft.rfft(values, 2 * n, axis=0))).sum(1)
    return fft.irfft(power)[:n] / max(values.shape[1], 1)


def memory(series: np.ndarray) -> float:
    """Measure how many rows `series` (n, any) stay alike: twice the sum of the first positive autocorrelations."""
    if len(series) < FEWEST_ROWS:
        return 0.0
    lagged = autocorrelations(series)[1:]
    return 2 * float(lagged[: np.argmax(lagged <= 0)].sum())


def whitened(measured: np.ndarray, predicted: np.ndarray, runs: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Remove the runs' means from both (n, n_voxels), and filter them so that each voxel's measurements would be white.

    A voxel's spectrum is the candidate of the highest Whittle likelihood, under the hypothesis that all is noise.
    """
    n = len(measured)
    if runs is not None and len(np.unique(runs)) < n / 2:
        measured = without_run_means(measured, runs)
        predicted = without_run_means(predicted, runs)
    cosines = np.cos(np.pi * np.arange(1, n) / n)
    slow = [(1 - rho**2) / (1 + rho**2 - 2 * rho * cosines) for rho in AR_COEFFICIENTS]
    spectra = np.stack([np.ones(n - 1), *(1 - share + share * spectrum for share in SLOW_SHARES for spectrum in slow)])
    coefficients = _cosines(measured)
    with np.errstate(all="ignore"):
        misfit = np.log((1 / spectra) @ np.square(coefficients)) + np.log(spectra).mean(1)[:, None]
    gains = spectra[np.nan_to_num(misfit).argmin(0)].T ** -0.5

    def filtered(weights: np.ndarray) -> np.ndarray:
        return fft.idct(np.pad(weights * gains, ((1, 0), (0, 0))), axis=0, norm="ortho")

    return filtered(coefficients), filtered(_cosines(predicted))


def runs_of_stimuli(runs: np.ndarray | None, repeats: np.ndarray) -> np.ndarray | None:
    """Find each stimulus's run, in order of appearance, from those of the trials. None if repeats span runs."""
    if runs is None:
        return None
    of_stimuli = runs[first_rows(repeats)]
    return of_stimuli if (of_stimuli[group_codes(repeats, len(repeats))] == runs).all() else None


def without_run_means(values: np.ndarray, runs: np.ndarray) -> np.ndarray:
    level = values.astype(np.float64)
    with np.errstate(invalid="ignore"):
        for run in np.unique(runs):
            level[runs == run] -= level[runs == run].mean(0)
    return level


def _cosines(series: np.ndarray) -> np.ndarray:
    """Compute the orthonormal cosine transform (n - 1, any), without the mean."""
    return fft.dct(series, axis=0, norm="ortho")[1:]


def _sample(series: np.ndarray) -> np.ndarray:
    """Pick some of the columns that vary and hold no NaN, centred and scaled to a sum of squares of 1."""
    values = series[:, spaced_rows(series.shape[1], SAMPLED_VOXELS)].astype(np.float64) if series.size else series
    values = values[:, np.isfinite(values).all(0)]
    values = values[:, (values != values[0]).any(0)]
    centred = values - values.mean(0)
    return centred / np.linalg.norm(centred, axis=0)
