"""V-SPAM written out in NumPy for one voxel: section 4.2 and figure 6 of Vu et al. (2011)."""

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline


class Smoother:
    """A natural cubic spline with knots at the deciles, penalised by ∫f''² so that its trace is `degrees`."""

    def __init__(self, x, degrees=4):
        self.knots = np.unique(np.sort(x)[np.linspace(0, len(x) - 1, 11).round().astype(int)])
        self.splines = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        self.basis = self.splines(x)
        left, right = (self.splines(ends, 2) for ends in (self.knots[:-1], self.knots[1:]))
        width = np.diff(self.knots)[:, None]
        roughness = ((width * left).T @ (2 * left + right) + (width * right).T @ (left + 2 * right)) / 6
        gram = self.basis.T @ self.basis
        if len(self.knots) > degrees:
            roughness *= np.trace(gram) / np.trace(roughness)

            def surplus(log_weight):
                return np.trace(np.linalg.solve(gram + np.exp(log_weight) * roughness, gram)) - degrees

            gram = gram + np.exp(optimize.brentq(surplus, -20, 20)) * roughness
        self.projection = np.linalg.solve(gram, self.basis.T)


def backfit(smoothers, y, penalty, tolerance=1e-9):
    """Each function's values at its knots."""
    values = [np.zeros(len(own.knots)) for own in smoothers]
    functions = np.zeros((len(smoothers), len(y)))
    for _ in range(5000):
        before = functions.copy()
        for j, smoother in enumerate(smoothers):
            partial_residual = y - y.mean() - functions.sum(0) + functions[j]
            smooth = smoother.projection @ partial_residual
            values[j] = smooth * max(0, 1 - penalty / max(np.linalg.norm(smoother.basis @ smooth), 1e-300))
            functions[j] = smoother.basis @ values[j]
        if np.abs(functions - before).max() < tolerance:
            return values
    raise AssertionError("no convergence")


def fit_and_predict(x, y, penalty, new, n_screened):
    """Predictions, and the active features."""
    screened = np.argsort(-np.abs(np.corrcoef(x.T, y)[-1, :-1]))[:n_screened]
    smoothers = [Smoother(x[:, j]) for j in screened]
    terms = list(zip(screened, smoothers, backfit(smoothers, y, penalty), strict=True))
    parts = [own.splines(new[:, j].clip(*own.knots[[0, -1]])) @ values for j, own, values in terms]
    return y.mean() + np.sum(parts, 0), sorted(j for j, _, values in terms if values.any())
