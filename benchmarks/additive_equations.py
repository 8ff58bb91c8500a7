"""V-SPAM written out in NumPy for one voxel, and simulated voxels for it. The tests use both too."""

import numpy as np
from scipy import optimize
from scipy.interpolate import CubicSpline


class Smoother:
    """A natural cubic spline with knots at the deciles, penalised by ∫f''² so that its trace is `degrees`."""

    def __init__(self, x: np.ndarray, degrees: float = 4) -> None:
        self.knots = np.unique(np.sort(x)[np.linspace(0, len(x) - 1, 11).round().astype(int)])
        self.splines = CubicSpline(self.knots, np.eye(len(self.knots)), bc_type="natural")
        self.basis = self.splines(x)
        left = self.splines(self.knots[:-1], 2)
        right = self.splines(self.knots[1:], 2)
        width = np.diff(self.knots)[:, None]
        roughness = ((width * left).T @ (2 * left + right) + (width * right).T @ (left + 2 * right)) / 6
        gram = self.basis.T @ self.basis
        if len(self.knots) > degrees:
            roughness *= np.trace(gram) / np.trace(roughness)

            def surplus(log_weight: float) -> float:
                return np.trace(np.linalg.solve(gram + np.exp(log_weight) * roughness, gram)) - degrees

            gram = gram + np.exp(optimize.brentq(surplus, -20, 20)) * roughness
        self.projection = np.linalg.solve(gram, self.basis.T)


class AdditiveVoxel:
    """Section 4.2 of Vu et al. (2011). Each `backfit` starts from the last one's functions."""

    def __init__(self, x: np.ndarray, y: np.ndarray, n_screened: int) -> None:
        self.mean = y.mean()
        self.residual = y - y.mean()
        self.screened = np.argsort(-np.abs(self.residual @ x / x.std(0)))[:n_screened]
        self.smoothers = [Smoother(x[:, j]) for j in self.screened]
        self.values = [np.zeros(len(smoother.knots)) for smoother in self.smoothers]
        self.functions = np.zeros((len(self.screened), len(y)))

    @property
    def active(self) -> list[int]:
        return sorted(int(j) for j, values in zip(self.screened, self.values, strict=True) if values.any())

    def largest_penalty(self) -> float:
        return max(
            float(np.linalg.norm(smoother.basis @ (smoother.projection @ self.residual))) for smoother in self.smoothers
        )

    def backfit(self, penalty: float, tolerance: float = 1e-9) -> "AdditiveVoxel":
        """Figure 6, until no function's norm of change exceeds `tolerance`."""
        for _ in range(5000):
            before = self.functions.copy()
            for j, smoother in enumerate(self.smoothers):
                partial_residual = self.residual + self.functions[j]
                at_knots = smoother.projection @ partial_residual
                smooth = smoother.basis @ at_knots
                factor = max(0, 1 - penalty / max(float(np.linalg.norm(smooth)), 1e-300))
                self.values[j] = factor * at_knots
                self.functions[j] = factor * smooth
                self.residual = partial_residual - self.functions[j]
            if np.linalg.norm(self.functions - before, axis=1).max() <= tolerance:
                return self
        raise RuntimeError("backfitting did not converge")

    def predict(self, x: np.ndarray) -> np.ndarray:
        terms = zip(self.screened, self.smoothers, self.values, strict=True)
        return self.mean + sum(
            smoother.splines(x[:, j].clip(*smoother.knots[[0, -1]])) @ values for j, smoother, values in terms
        )


def additive_voxels(amplitudes: np.ndarray, n_voxels: int, saturating: bool, rng: np.random.Generator) -> np.ndarray:
    """Simulated sums of 4 features, each linear or half saturated at its median, plus noise of the same variance."""
    chosen = amplitudes[:, rng.integers(amplitudes.shape[1] - 1, size=(n_voxels, 4))]
    terms = chosen**2 / (chosen**2 + np.median(chosen, 0) ** 2) if saturating else chosen
    signal = (terms / terms.std(0)).sum(2)
    return signal / signal.std(0) + rng.standard_normal(signal.shape)
