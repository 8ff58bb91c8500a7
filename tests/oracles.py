"""Slow, plain reference computations in float64."""

import numpy as np


def linear_problem(rng, n, p, n_voxels=6, noise=1.0):
    """Features with offsets, and responses whose signal grows from none in voxel 0."""
    x = rng.standard_normal((n, p)) + rng.uniform(-2, 2, p)
    signal = x @ rng.standard_normal((p, n_voxels)) / np.sqrt(p) * np.linspace(0, 2, n_voxels)
    return x, signal + noise * rng.standard_normal((n, n_voxels)) + rng.uniform(-5, 5, n_voxels)


def ridge_predictions(x, y, alpha, new):
    """Least squares on the augmented system; with alpha 0, the solution of least norm."""
    x, y, new = (np.asarray(values, np.float64) for values in (x, y, new))
    p = x.shape[1]
    design = np.vstack([x - x.mean(0), np.sqrt(alpha) * np.eye(p)])
    targets = np.vstack([y - y.mean(0), np.zeros((p, y.shape[1]))])
    return (new - x.mean(0)) @ np.linalg.lstsq(design, targets, rcond=1e-7)[0] + y.mean(0)


def refit_scores(x, y, alphas, folds):
    """Cross-validated coefficients of determination (n_alphas, n_voxels), refitting for every fold."""
    errors = np.zeros((len(alphas), y.shape[1]))
    for index, alpha in enumerate(alphas):
        for fold in folds:
            predicted = ridge_predictions(np.delete(x, fold, 0), np.delete(y, fold, 0), alpha, x[fold])
            errors[index] += ((predicted - y[fold]) ** 2).sum(0)
    return 1 - errors / len(y) / y.var(0)


def hat_matrix(x, alpha):
    return ridge_predictions(x, np.eye(len(x)), alpha, x)


def pooling_matrix(kind, side, size):
    """H, entry by entry."""
    cells = list(np.ndindex(side, side))
    if kind == "isa":
        return np.kron(np.eye(len(cells) // size), np.ones((1, size)))

    def near(a, b):
        return all(min(abs(i - j), side - abs(i - j)) <= size // 2 for i, j in zip(a, b, strict=True))

    return np.array([[near(a, b) for b in cells] for a in cells], float)
