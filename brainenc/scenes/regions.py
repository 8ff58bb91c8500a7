"""What each region prefers, and whether its voxels' models fit them in particular."""

from typing import Any

import numpy as np

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError, whole_number
from brainenc.data.dataset import label_text
from brainenc.data.splits import label_vector


def roi_permutation_test(
    measured: Any, predicted: Any, rois: Any, n_permutations: int = 1000, seed: int = 0
) -> dict[str, dict[str, float]]:
    """Each region's mean coefficient of determination, against shuffles of the responses among all voxels.

    `measured` and `predicted` (n, n_voxels) are less their training means. Both are divided by the measurements'
    standard deviation, so that voxels can stand in for each other. Constant or broken voxels are left out. Returns
    each region's `mean`, the 99th percentile of the shuffles as `threshold`, and `p_value`.
    """
    y, fit = (to_numpy(own).astype(np.float64) for own in (measured, predicted))
    if y.ndim != 2 or y.shape != fit.shape:
        raise InputError(f"measured and predicted must share a shape (n, n_voxels); got {y.shape} and {fit.shape}")
    usable = np.isfinite(y + fit).all(0) & (y != y[0]).any(0)
    labels = [label_text(label) for label in label_vector(rois, y.shape[1], "rois", "voxels")[usable].tolist()]
    names, codes = np.unique(np.array(labels, str), return_inverse=True)
    y, fit = (np.ascontiguousarray((own[:, usable] / y[:, usable].std(0)).T) for own in (y, fit))

    def means(responses: np.ndarray) -> np.ndarray:
        errors = responses - fit
        return 1 - np.bincount(codes, np.einsum("vn,vn->v", errors, errors)) / np.bincount(codes) / y.shape[1]

    rng, observed = np.random.default_rng(whole_number("seed", seed, minimum=0)), means(y)
    null = np.stack([means(rng.permutation(y)) for _ in range(whole_number("n_permutations", n_permutations))])
    p_values = (1 + (null >= observed - 1e-9).sum(0)) / (1 + n_permutations)
    return {
        str(name): {
            "mean": float(observed[k]),
            "threshold": float(np.percentile(null[:, k], 99)),
            "p_value": float(p_values[k]),
        }
        for k, name in enumerate(names)
    }


def mean_weights(weights: np.ndarray, regions: dict[str, np.ndarray]) -> dict[str, dict[str, list[float]]]:
    """The mean and standard error of weights (n_categories, n_voxels) over each region's voxels."""
    summaries = {}
    for name, members in regions.items():
        own, unknown = weights[:, members], np.full(len(weights), np.nan)
        summaries[name] = {
            "mean": (own.mean(1) if own.size else unknown).tolist(),
            "standard_error": (own.std(1, ddof=1) / own.shape[1] ** 0.5 if own.shape[1] > 1 else unknown).tolist(),
        }
    return summaries
