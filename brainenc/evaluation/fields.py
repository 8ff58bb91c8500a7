"""Receptive-field parameters summarised by region, as in figure 9 of Kay et al. (2013)."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError
from brainenc.evaluation.comparison import randomisation_test

REFERENCE_ECCENTRICITY = 2.0  # degrees
LEAST_COVERAGE = 0.9
MOST_COMPARED_REGIONS = 6
N_RESAMPLES = 500

Statistic = Callable[[np.ndarray], Any]


def value_at_eccentricity(eccentricity: Any, values: Any, at: float = REFERENCE_ECCENTRICITY) -> float:
    """The height at `at` of the least-squares line through the voxels' values; NaN for fewer than 3 voxels."""
    x, y = to_numpy(eccentricity).astype(np.float64), to_numpy(values).astype(np.float64)
    if x.shape != y.shape:
        raise InputError(f"eccentricity has shape {x.shape} but the values have shape {y.shape}")
    known = np.isfinite(x) & np.isfinite(y)
    x, y = x[known], y[known]
    if len(x) < 3 or np.ptp(x) == 0:
        return math.nan
    centred = x - x.mean()
    return float(y.mean() + (at - x.mean()) * (centred @ y) / (centred @ centred))


def summarised_voxels(columns: dict[str, np.ndarray]) -> np.ndarray:
    """Voxels (n_voxels,) whose parameters mean something: predicted better than by their mean, and well covered
    by the stimuli, or for a field from a grid of candidates, not of the largest size."""
    predicted = columns["coefficient_of_determination"] > 0
    if "coverage" in columns:
        return predicted & (columns["coverage"] >= LEAST_COVERAGE)
    return predicted & (columns["at_bound"] == 0)


def summarise_fields(
    columns: dict[str, np.ndarray], kept: np.ndarray, regions: dict[str, np.ndarray], in_degrees: bool, seed: int
) -> dict[str, Any]:
    """The `kept` voxels' parameters by region, with bootstrap errors and randomisation tests, as JSON values."""
    samples: dict[str, tuple[np.ndarray, Statistic]] = {}
    for name in ("sigma", "size", "n", "c", "delay"):
        if name in ("sigma", "size") and name in columns and in_degrees:
            samples[f"{name}_at_2_degrees"] = np.stack([columns["eccentricity"], columns[name]], 1), _at_reference
        elif name in columns:
            samples[name] = columns[name], np.median
    fitted = ~np.isnan(columns["x"])

    def summary(members: np.ndarray) -> dict[str, Any]:
        counts = {"n_fitted": int((members & fitted).sum()), "n_summarised": int((members & kept).sum())}
        if "converged" in columns:
            counts["n_converged"] = int(columns["converged"][members].sum())
            counts["n_at_bound"] = int(columns["at_bound"][members & kept].sum())
        return counts | {name: _estimate(values[members & kept], how, seed) for name, (values, how) in samples.items()}

    compared = [name for name, members in regions.items() if (members & kept).sum() >= 3]
    differences = [
        {"rois": [a, b]}
        | {
            name: randomisation_test(values[regions[a] & kept], values[regions[b] & kept], how, 1000, seed)
            for name, (values, how) in samples.items()
        }
        for a, b in itertools.combinations(compared if len(compared) <= MOST_COMPARED_REGIONS else [], 2)
    ]
    return {
        "unit": "degrees" if in_degrees else "image sides",
        "parameters": list(samples),
        "overall": summary(np.ones_like(kept)),
        "rois": {name: summary(members) for name, members in regions.items()},
        "p_values": differences,
    }


def _at_reference(pairs: np.ndarray) -> float:
    return value_at_eccentricity(*pairs.T)


def _estimate(values: np.ndarray, statistic: Statistic, seed: int) -> dict[str, float]:
    value = float(statistic(values)) if len(values) else math.nan
    if len(values) < 3 or math.isnan(value):
        return {"value": value, "standard_error": math.nan}
    rng = np.random.default_rng(seed)
    resampled = [statistic(values[rng.integers(len(values), size=len(values))]) for _ in range(N_RESAMPLES)]
    return {"value": value, "standard_error": float(np.nanstd(resampled, ddof=1))}
