"""One set of categories to stand for several restarts (Stansbury et al. 2013, procedure 5)."""

import itertools

import numpy as np


def matched_correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Compute the mean correlation of two sets of categories (K, V), paired one to one so that it is largest."""
    from scipy.optimize import linear_sum_assignment  # slow to load

    a = first - first.mean(1, keepdims=True)
    b = second - second.mean(1, keepdims=True)
    correlations = a @ b.T / np.outer(np.linalg.norm(a, axis=1), np.linalg.norm(b, axis=1)).clip(1e-30)
    return float(correlations[linear_sum_assignment(correlations, maximize=True)].mean())


def set_distances(sets: np.ndarray) -> np.ndarray:
    """Compute 1 - `matched_correlation` between all of the sets (n, K, V)."""
    distances = np.zeros((len(sets), len(sets)))
    for i, j in itertools.combinations(range(len(sets)), 2):
        distances[i, j] = distances[j, i] = 1 - matched_correlation(sets[i], sets[j])
    return distances


def representative(distances: np.ndarray) -> int:
    """Pick the first member of the larger cluster, after one divisive split (Macnaughton-Smith et al. 1964)."""
    apart = np.arange(len(distances)) == distances.sum(1).argmax()
    while (n_left := int((~apart).sum())) > 1:
        pull = distances[:, ~apart].sum(1) / (n_left - 1) - distances[:, apart].mean(1)
        if pull[~apart].max() <= 0:
            break
        apart[np.where(apart, -np.inf, pull).argmax()] = True
    if 2 * apart.sum() == len(apart):
        return 0
    larger = apart if 2 * apart.sum() > len(apart) else ~apart
    return int(larger.argmax())
