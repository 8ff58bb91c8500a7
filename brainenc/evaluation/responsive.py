"""The score of the voxels that respond to the stimuli. They are chosen on training data, so it is not inflated."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from brainenc.evaluation.held_out import HeldOut
from brainenc.evaluation.resampling import Resampling

LOWEST_SCORE = 0.01
TIMES_CHANCE = 10  # of 1 / n, which is about what chance explains of n stimuli


def responsive_summary(
    held_out: HeldOut, cv_scores: Sequence[np.ndarray], is_scored: np.ndarray, n_training: int, resampling: Resampling
) -> dict[str, Any]:
    """Average r over the voxels whose `cv_scores` (n_voxels,) were clearly above chance, fold by fold.

    A voxel's r is the mean product of its z-scored responses and predictions. A held-out stimulus's product counts if
    the voxel was chosen by the model that predicted it.
    """
    threshold = max(LOWEST_SCORE, TIMES_CHANCE / n_training)
    is_chosen = (np.stack(cv_scores) > threshold) & is_scored  # (n_folds, n_voxels)
    products = np.zeros((len(held_out.fold), 1))
    for part in held_out.voxel_chunks():
        voxels = np.arange(len(is_scored))[part][is_chosen[:, part].any(0)]
        measured, predicted = map(_z_scored, held_out.deviations(voxels))
        products[:, 0] += (measured * predicted * is_chosen[:, voxels][held_out.fold]).sum(1)
    counts = is_chosen.sum(1)[held_out.fold, None]
    r = {"mean": math.nan, "standard_error": math.nan}
    if counts.any():
        replicates = resampling.sums(products) / resampling.sums(counts)
        r = {"mean": float(products.sum() / counts.sum()), "standard_error": resampling.error(replicates[:, 0])}
    return {"threshold": threshold, "n_voxels": round(float(counts.mean())), "pearson_r": r}


def _z_scored(values: np.ndarray) -> np.ndarray:
    centred = values - values[:1]  # a constant becomes exactly 0
    centred -= centred.mean(0)
    spread = np.sqrt(np.square(centred).mean(0))
    return centred / np.where(spread > 0, spread, 1)
