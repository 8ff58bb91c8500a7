"""Receptive-field parameters summarised by region, as in figure 9 of Kay et al. (2013)."""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np

from brainenc.core.arrays import float64_array
from brainenc.core.errors import InputError
from brainenc.evaluation.comparison import randomisation_test
from brainenc.evaluation.diagnostics import Diagnostic, ScoredModel
from brainenc.evaluation.resampling import MOST_BLOCKS
from brainenc.evaluation.shared_noise import Columns, Estimate, SharedNoise, Summary, median_of
from brainenc.evaluation.summaries import independent_blocks

REFERENCE_ECCENTRICITY = 2.0  # degrees
LEAST_COVERAGE = 0.9
MOST_COMPARED_REGIONS = 6
N_SHUFFLES = 1000


def value_at_eccentricity(eccentricity: Any, values: Any, at: float = REFERENCE_ECCENTRICITY) -> float:
    """Read a parameter off its least-squares line against eccentricity.

    Args:
        eccentricity: (n_voxels,), in degrees.
        values: (n_voxels,), in any unit.
        at: the eccentricity to read it at, in degrees.

    Returns:
        The line's height there; NaN for fewer than 3 voxels.
    """
    x = float64_array(eccentricity)
    y = float64_array(values)
    if x.shape != y.shape:
        raise InputError(f"eccentricity has shape {x.shape} but the values have shape {y.shape}")
    known = np.isfinite(x) & np.isfinite(y)
    x = x[known]
    y = y[known]
    if len(x) < 3 or np.ptp(x) == 0:
        return math.nan
    centred = x - x.mean()
    slope = (centred @ y) / (centred @ centred)
    return float(y.mean() + (at - x.mean()) * slope)


def summarised_voxels(columns: dict[str, np.ndarray], fdr: float = 0.05) -> np.ndarray:
    """Mark the voxels (n_voxels,) whose parameters mean something.

    They are predicted significantly and better than by their mean. Their field is well covered by the stimuli or, if it
    comes from a grid of candidates, is not of the largest size.
    """
    predicted = (columns["coefficient_of_determination"] > 0) & (columns.get("q_value", 0) <= fdr)
    if "coverage" in columns:
        return predicted & (columns["coverage"] >= LEAST_COVERAGE)
    return predicted & (columns["at_bound"] == 0)


def diagnose_fields(scored: ScoredModel, in_degrees: bool) -> Diagnostic:
    """Summarise the receptive fields of a head whose `measure_fold` gives its parameters."""
    held_out = scored.held_out
    # Drift reaches all interleaved folds alike, so leaving one out does not show it.
    hides_drift = held_out.is_interleaved and independent_blocks(held_out) < MOST_BLOCKS
    noise = SharedNoise([] if hides_drift else scored.measurements, held_out.residuals())
    kept = summarised_voxels(scored.voxels, scored.fdr)
    return Diagnostic("fields", summarise_fields(scored.voxels, kept, scored.regions, in_degrees, scored.seed, noise))


def summarise_fields(
    columns: Columns,
    kept: np.ndarray,
    regions: dict[str, np.ndarray],
    in_degrees: bool,
    seed: int,
    noise: SharedNoise,
) -> dict[str, Any]:
    """Summarise the `kept` voxels' parameters by region as JSON values, with errors and tests between regions."""
    summaries: dict[str, Summary] = {}
    for name in ("sigma", "size", "n", "c", "delay"):
        if name in ("sigma", "size") and name in columns and in_degrees:
            summaries[f"{name}_at_2_degrees"] = partial(_at_reference, name=name)
        elif name in columns:
            summaries[name] = median_of(name)
    fitted = ~np.isnan(columns["x"])

    def estimates(members: np.ndarray) -> dict[str, Estimate]:
        return {name: noise.estimate(summary, columns, members & kept, seed) for name, summary in summaries.items()}

    def described(members: np.ndarray, found: dict[str, Estimate]) -> dict[str, Any]:
        counts = {"n_fitted": int((members & fitted).sum()), "n_summarised": int((members & kept).sum())}
        if "converged" in columns:
            counts["n_converged"] = int(columns["converged"][members].sum())
            counts["n_at_bound"] = int(columns["at_bound"][members & kept].sum())
        return counts | {name: estimate.record() for name, estimate in found.items()}

    by_region = {name: estimates(members) for name, members in regions.items()}

    def p_value(first: str, second: str, name: str) -> float:
        """Test a difference between two regions.

        The paper's shuffle of voxels is the stricter test only if they are few.
        """
        of_first = np.flatnonzero(regions[first] & kept)
        of_second = np.flatnonzero(regions[second] & kept)

        def summary(voxels: np.ndarray) -> float:
            return summaries[name](columns, voxels.astype(int))

        shuffled = randomisation_test(of_first, of_second, summary, N_SHUFFLES, seed)
        return float(np.maximum(shuffled, (by_region[first][name] - by_region[second][name]).p_value))

    compared = [name for name, members in regions.items() if (members & kept).sum() >= 3]
    pairs = itertools.combinations(compared if len(compared) <= MOST_COMPARED_REGIONS else [], 2)
    everything = np.ones_like(kept)
    return {
        "unit": "degrees" if in_degrees else "image sides",
        "parameters": list(summaries),
        "errors_from": noise.source,
        "overall": described(everything, estimates(everything)),
        "rois": {name: described(members, by_region[name]) for name, members in regions.items()},
        "p_values": [{"rois": [a, b]} | {name: p_value(a, b, name) for name in summaries} for a, b in pairs],
    }


def _at_reference(columns: Columns, voxels: np.ndarray, name: str) -> float:
    return value_at_eccentricity(columns["eccentricity"][voxels], columns[name][voxels])
