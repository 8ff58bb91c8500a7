"""Errors of fitted parameters that are summarised over voxels, whose errors are not independent."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from brainenc.core.arrays import spaced_rows, varying_columns

SAMPLED_VOXELS = 1000
N_RESAMPLES = 500

Columns = dict[str, np.ndarray]
Summary = Callable[[Columns, np.ndarray], float]
"""A number from the columns (n_voxels,) of fitted parameters, over the voxels with these indices."""


@dataclass(frozen=True)
class Estimate:
    """A summary's `value`, its variance over samples of voxels, and what the noise that they share adds.

    `refitted` (n_folds,) has its value without each fold, if those are known. Otherwise `shared` holds a bound.
    """

    value: float
    among_voxels: float
    shared: float
    refitted: np.ndarray | None = None

    def __sub__(self, other: "Estimate") -> "Estimate":
        difference = self.value - other.value
        among_voxels = self.among_voxels + other.among_voxels
        if self.refitted is None or other.refitted is None:
            return Estimate(difference, among_voxels, self.shared + other.shared)
        refitted = self.refitted - other.refitted
        return Estimate(difference, among_voxels, _jackknife(refitted), refitted)

    @property
    def standard_error(self) -> float:
        """Widened where folds are few, so that 1.96 errors either way make a 95 % interval."""
        return math.sqrt(self.among_voxels + self.shared) * float(special.stdtrit(self._degrees, 0.975)) / 1.96

    @property
    def p_value(self) -> float:
        """Two-tailed, for the value being 0."""
        t = abs(self.value) / np.maximum(np.sqrt(self.among_voxels + self.shared), 1e-150)
        return float(2 * special.stdtr(self._degrees, -t))

    def record(self) -> dict[str, float]:
        return {"value": self.value, "standard_error": self.standard_error}

    @property
    def _degrees(self) -> float:
        """Welch and Satterthwaite's."""
        if self.refitted is None or not self.shared > 0:
            return 1e6
        return min(1e6, (len(self.refitted) - 1) * (1 + self.among_voxels / self.shared) ** 2)


@dataclass(frozen=True)
class SharedNoise:
    """What is known of the noise that voxels share.

    Attributes:
        refits: the parameters as they were fitted without each fold of a cross-validation.
        residuals: (n, n_voxels) of held-out responses, for want of refits. With neither, errors are NaN.
    """

    refits: Sequence[Columns] = ()
    residuals: np.ndarray | None = None

    @property
    def source(self) -> str | None:
        return "refits" if len(self.refits) > 2 else None if self.residuals is None else "residuals"

    def estimate(self, summary: Summary, columns: Columns, members: np.ndarray, seed: int) -> Estimate:
        """Estimate a summary and its error, over the voxels marked in `members` (n_voxels,)."""
        voxels = np.flatnonzero(members)
        value = float(summary(columns, voxels)) if len(voxels) else math.nan
        if len(voxels) < 3 or math.isnan(value):
            return Estimate(value, math.nan, math.nan)
        rng = np.random.default_rng(seed)
        resampled = [summary(columns, rng.choice(voxels, len(voxels))) for _ in range(N_RESAMPLES)]
        among_voxels = float(np.nanvar(resampled, ddof=1))
        if len(self.refits) > 2:
            refitted = np.array([summary(refit, voxels) for refit in self.refits])
            if np.isfinite(refitted).all():
                return Estimate(value, among_voxels, _jackknife(refitted), refitted)
        return Estimate(value, among_voxels, among_voxels * self.excess(voxels))

    def excess(self, voxels: np.ndarray) -> float:
        """Estimate the variance that shared noise can add to these voxels' mean, over that which their spread suggests.

        Two voxels' errors correlate no more than their noise does. For m voxels with a mean correlation c, the mean
        has the variance s²(1 + (m - 1)c) / m, while their spread shows only s²(1 - c).
        """
        if self.residuals is None or len(self.residuals) < 3:
            return math.nan
        residuals = self.residuals[:, voxels[spaced_rows(len(voxels), SAMPLED_VOXELS)]]
        residuals = varying_columns(residuals)
        if (m := residuals.shape[1]) < 2:
            return 0.0
        centred = residuals - residuals.mean(0)
        summed = (centred / np.linalg.norm(centred, axis=0)).sum(1)
        correlation = float(np.clip((summed @ summed - m) / (m * (m - 1)), 0, 0.99))
        return len(voxels) * correlation / (1 - correlation)


def median_of(name: str) -> Summary:
    def median(columns: Columns, voxels: np.ndarray) -> float:
        values = columns[name][voxels]
        values = values[~np.isnan(values)]
        return float(np.median(values)) if len(values) else math.nan

    return median


def _jackknife(refitted: np.ndarray) -> float:
    return float((len(refitted) - 1) * refitted.var())
