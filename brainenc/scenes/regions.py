"""What each region prefers, and whether its voxels are predicted."""

import math
from typing import Any

import numpy as np

from brainenc.core.arrays import float64_array
from brainenc.core.errors import InputError, whole_number
from brainenc.data.dataset import label_text
from brainenc.data.splits import group_codes, label_vector
from brainenc.evaluation.held_out import HeldOut
from brainenc.evaluation.pairing_test import share_reaching, shuffled_means
from brainenc.evaluation.serial import are_both_slow, whitened
from brainenc.evaluation.shared_noise import SharedNoise


def roi_permutation_test(
    measured: Any, predicted: Any, rois: Any, n_permutations: int = 1000, seed: int = 0, folds: Any = None
) -> dict[str, dict[str, float]]:
    """Test each region's mean coefficient of determination against shuffles of the stimuli.

    All its voxels get the same shuffles. Stansbury et al. (2013) shuffle voxels instead, which finds effects in the
    noise that a region's voxels share.

    Args:
        measured, predicted: (n, n_voxels) less their training means, in the order of time.
        rois: (n_voxels,). Constant or broken voxels are left out.
        n_permutations: how many shuffles.
        seed: for those.
        folds: (n,) under cross-validation, the model that predicted each row.

    Returns:
        Each region's `mean`, the 99th percentile of the shuffles as `threshold`, and `p_value`. The last two are NaN
        if stimuli come in blocks, errors drift, and the folds are interleaved: no test is valid then.
    """
    y = float64_array(measured)
    fit = float64_array(predicted)
    if y.ndim != 2 or y.shape != fit.shape:
        raise InputError(f"measured and predicted must share a shape (n, n_voxels); got {y.shape} and {fit.shape}")
    whole_number("n_permutations", n_permutations)
    whole_number("seed", seed, minimum=0)
    codes = None if folds is None else group_codes(folds, len(y))
    usable = np.isfinite(y + fit).all(0) & (y != y[0]).any(0)
    labels = np.array([label_text(label) for label in label_vector(rois, y.shape[1], "rois", "voxels").tolist()])

    def gains(first: np.ndarray, second: np.ndarray) -> tuple[float, np.ndarray]:
        """Compute twice the mean product, as observed and as shuffled. A shuffle changes no other term."""
        match = 2 * (first / first.var(0)) @ second.T / first.shape[1]
        null = shuffled_means(match, codes, n_permutations, seed)
        if codes is not None and codes.max() > 0:  # each response also shapes the other folds' predictions
            null = null.mean() + math.sqrt(2) * (null - null.mean())
        return float(match.diagonal().mean()), null

    results = {}
    for name in np.unique(labels[usable]).tolist():
        responses = y[:, usable & (labels == name)]
        predictions = fit[:, usable & (labels == name)]
        errors = np.square(responses - predictions) / responses.var(0)
        score = float(1 - errors.mean())
        observed, null = gains(responses, predictions)
        p_value = share_reaching(observed, null)
        if are_both_slow(responses, predictions):
            observed_white, null_white = gains(*whitened(responses, predictions, None))
            p_value = max(p_value, share_reaching(observed_white, null_white))
        if HeldOut.of_rows(responses, predictions, codes).leaks_drift():
            p_value = math.nan
            null = np.full(1, np.nan)
        threshold = score - observed + float(np.percentile(null, 99))
        results[name] = {"mean": score, "threshold": threshold, "p_value": p_value}
    return results


def mean_weights(
    weights: np.ndarray, regions: dict[str, np.ndarray], noise: SharedNoise
) -> dict[str, dict[str, list[float]]]:
    """Average weights (n_categories, n_voxels) over each region, with an error that allows for shared noise."""
    summaries = {}
    for name, members in regions.items():
        voxels = np.flatnonzero(members)
        means = errors = np.full(len(weights), np.nan)
        if len(voxels):
            means = weights[:, voxels].mean(1)
        if len(voxels) > 1:
            errors = np.sqrt(weights[:, voxels].var(1, ddof=1) / len(voxels) * (1 + noise.excess(voxels)))
        summaries[name] = {"mean": means.tolist(), "standard_error": errors.tolist()}
    return summaries
