"""Scores relative to the noise ceiling c, the share of the responses' variance that is not noise.

    normalised r = r / √c                                    (Schoppe et al. 2016)
    normalised variance = coefficient of determination / c   (Cadena et al. 2019)

A region's are ratios of sums over its voxels. A mean of the voxels' own ratios would be ruled by those with c near 0.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from brainenc.evaluation.held_out import HeldOut, signed_square
from brainenc.evaluation.resampling import Resampling

NORMALISED = {"normalised_r": "pearson_r", "normalised_variance": "coefficient_of_determination"}
"""Each normalised score, with the score that it is made from."""

UNCLIPPED = "unclipped_ceiling"
LOWEST_OF_VOXEL = 0.1  # a ceiling that a score may be divided by
LOWEST_OF_REGION = 0.005
ERRORS_OF_VOXEL = 2  # and how many standard errors it must lie above 0
ERRORS_OF_REGION = 3
FEWEST_TO_CORRECT = 5  # stimuli


def without_ratio_bias(ceilings: np.ndarray, n: int) -> np.ndarray:
    """Correct 1 - noise / variance for n stimuli. One over a sample's variance is (n - 1) / (n - 3) times too large."""
    return ceilings if n < FEWEST_TO_CORRECT else 1 - (1 - ceilings) * (n - 3) / (n - 1)


def ceiling_from_errors(
    measured: np.ndarray, standard_errors: np.ndarray, resampling: Resampling | None = None
) -> np.ndarray:
    """Estimate unclipped ceilings from responses and their errors (n, n_voxels): (1 or n_replicates, n_voxels)."""
    n = len(measured)
    resampling = resampling or Resampling(np.zeros(n, np.int64), np.ones((1, 1)), False)
    with np.errstate(all="ignore"):
        noise_share = resampling.means(standard_errors**2) / (resampling.variances(measured) * n / (n - 1))
    return without_ratio_bias(1 - noise_share, n)


def unclipped_ceiling(voxels: Mapping[str, np.ndarray]) -> np.ndarray | None:
    """Pick a run's ceilings (n_voxels,), or None. Earlier releases stored only those that are clipped at 0."""
    return voxels.get(UNCLIPPED, voxels.get("noise_ceiling"))


def usable_ceiling(voxels: Mapping[str, np.ndarray], errors: np.ndarray | float = 0.0) -> np.ndarray:
    """Give the ceilings (n_voxels,) that are clearly above 0, given their standard `errors`, and NaN for the rest."""
    ceiling = voxels["noise_ceiling"] if "noise_ceiling" in voxels else voxels[UNCLIPPED].clip(max=1)
    return np.where((ceiling >= LOWEST_OF_VOXEL) & ~(ceiling < ERRORS_OF_VOXEL * errors), ceiling, np.nan)


def divisors(ceiling: np.ndarray) -> dict[str, np.ndarray]:
    """Give what each normalised score's own score is divided by."""
    return {"normalised_r": np.sqrt(ceiling), "normalised_variance": ceiling}


def normalised_columns(voxels: Mapping[str, np.ndarray], ceiling: np.ndarray) -> dict[str, np.ndarray]:
    """Divide the voxels' scores (n_voxels,) by their `usable_ceiling`."""
    return {name: voxels[NORMALISED[name]] / divisor for name, divisor in divisors(ceiling).items()}


@dataclass(frozen=True)
class RelativeScores:
    """What a region's normalised scores are made of. The first three are (1 + n_replicates, n_voxels), data first.

    `spread` (n_voxels,) is the standard deviation of the predictions over that of the responses.
    """

    r: np.ndarray
    determination: np.ndarray
    ceiling: np.ndarray
    spread: np.ndarray
    n_stimuli: int

    @classmethod
    def of(cls, held_out: HeldOut, voxels: Mapping[str, np.ndarray], replicates: Mapping[str, np.ndarray]) -> Self:
        """Join the voxels' columns with their `replicates`, of both scores and of the `UNCLIPPED` ceiling."""
        ceiling = unclipped_ceiling(voxels)
        assert ceiling is not None
        columns = {name: voxels[name] for name in NORMALISED.values()} | {UNCLIPPED: ceiling}
        r, determination, ceilings = (
            np.vstack([values, replicates[name]], dtype=np.float32) for name, values in columns.items()
        )
        spreads = []
        with np.errstate(all="ignore"):
            for part in held_out.voxel_chunks():
                measured, predicted = held_out.deviations(part)
                spreads.append(predicted.std(0) / measured.std(0))
        return cls(r, determination, ceilings, np.concatenate(spreads), len(held_out.measured))

    def of_region(self, members: np.ndarray, resampling: Resampling) -> dict[str, np.ndarray]:
        """Compute a region's mean "noise_ceiling" and its normalised scores, each (1 + n_replicates,).

        The latter are NaN unless the ceiling is clearly above 0.
        """
        is_known = np.isfinite(self.r + self.determination + self.ceiling).all(0) & np.isfinite(self.spread)
        kept = np.flatnonzero(members & is_known)
        unknown = np.full(len(self.r), np.nan)
        if not len(kept):
            return dict.fromkeys(["noise_ceiling", *NORMALISED], unknown)
        ceiling = self.ceiling[:, kept].mean(1, np.float64)
        if ceiling[0] < LOWEST_OF_REGION or ceiling[0] < ERRORS_OF_REGION * resampling.error(ceiling[1:]):
            return {"noise_ceiling": ceiling} | dict.fromkeys(NORMALISED, unknown)

        # The region's z-scored voxels count as one long response. Its covariance with the prediction is r * spread.
        spread = self.spread[kept]
        covariance = self.r[:, kept] @ spread / len(kept)
        predicted_variance = np.mean(spread**2)
        signal_variance = np.where(ceiling > 0, ceiling, np.nan)
        normalised_r = covariance / np.sqrt(max(predicted_variance, 1e-300) * signal_variance)
        # The ceiling divides by a variance with n - 1 degrees of freedom, so the squared error must too.
        n = self.n_stimuli
        explained = 1 - (1 - self.determination[:, kept].mean(1, np.float64)) * (n - 1) / n
        return {
            "noise_ceiling": ceiling,
            "normalised_r": normalised_r,
            "normalised_variance": explained / signal_variance,
        }


def ceiling_replicates(held_out: HeldOut, ceiling: np.ndarray, resampling: Resampling) -> np.ndarray:
    """Resample ceilings (n_replicates, n_voxels) whose trials are not at hand, by keeping the noise variance fixed."""
    parts = []
    with np.errstate(all="ignore"):
        for part in held_out.voxel_chunks():
            measured = held_out.measured[:, part].astype(np.float64)
            noise = (1 - ceiling[part]) * measured.var(0)
            parts.append(1 - noise / resampling.variances(measured))
    return np.concatenate(parts, 1)


def region_summary(values: Mapping[str, np.ndarray], resampling: Resampling) -> dict[str, dict[str, float]]:
    """Summarise what `RelativeScores.of_region` gives, with 95 % intervals that stay within the possible."""
    summary = {}
    for name, (value, *replicates) in values.items():
        error = math.nan if math.isnan(value) else resampling.error(replicates)
        low, high = within_range(name, value - 1.96 * error, value + 1.96 * error)
        mean = within_range(name, value)[0] if name == "noise_ceiling" else float(value)
        summary[name] = {"mean": mean, "standard_error": error, "low": low, "high": high}
    return summary


def within_range(name: str, *values: float) -> list[float]:
    """Clip values of a score to those that its true value can have. A model can explain less than nothing."""
    lowest = {"noise_ceiling": 0, "pearson_r": -1, "normalised_r": -1, "squared_correlation": -1}.get(name, -np.inf)
    return np.clip(values, lowest, 1).tolist()


def stored_score(voxels: Mapping[str, np.ndarray], score: str) -> np.ndarray:
    """Read a run's score (n_voxels,). Earlier releases stored the squared correlation without its sign."""
    return signed_square(voxels["pearson_r"]) if score == "squared_correlation" else voxels[score]
