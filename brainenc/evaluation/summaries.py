"""Scores summarised over voxels, with errors from resampling the held-out stimuli."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from brainenc.core.arrays import spaced_rows
from brainenc.evaluation.held_out import HeldOut, signed_square
from brainenc.evaluation.resampling import LONG_BLOCKS, MOST_BLOCKS, Resampling, of_each_replicate
from brainenc.evaluation.serial import SAMPLED_VOXELS, memory

FEWEST_BLOCKS = 5
MEMORIES_IN_A_BLOCK = 4


def resampling_of(
    held_out: HeldOut, is_serial: bool, seed: int, runs: np.ndarray | None = None, rivals: Iterable[HeldOut] = ()
) -> Resampling:
    """Set up the resampling: of any groups, or where neighbours share noise, of `runs` (n,) or long blocks.

    `rivals` are other models' predictions of the same responses. The best of all shows the noise most clearly.
    """
    most = LONG_BLOCKS if is_serial else MOST_BLOCKS
    if not held_out.has_groups:
        # Squared errors feel drift even where the order of the stimuli is random.
        n_independent = max(independent_blocks(model) for model in (held_out, *rivals))
        most = min(most, max(n_independent, FEWEST_BLOCKS))
        if most < MOST_BLOCKS and runs is not None and len(np.unique(runs)) >= FEWEST_BLOCKS:
            return Resampling.of(runs, seed, held_out.cross_validated)
    in_time = Resampling.of(held_out.in_time(held_out.units), seed, held_out.cross_validated, most)
    return replace(in_time, blocks=held_out.by_rows(in_time.blocks))


def independent_blocks(held_out: HeldOut) -> int:
    """Count the stretches of rows, up to `MOST_BLOCKS`, that each outlast the errors' autocorrelation."""
    sample = held_out.of_voxels(spaced_rows(held_out.measured.shape[1], SAMPLED_VOXELS))
    shortest_block = MEMORIES_IN_A_BLOCK * memory(sample.in_time(sample.residuals()))
    return MOST_BLOCKS if shortest_block < 2 else min(MOST_BLOCKS, int(len(sample.measured) / shortest_block))


def resampled_score(held_out: HeldOut, name: str, resampling: Resampling) -> np.ndarray:
    """Compute one of `SCORES`, or "flat_r2", in each replicate: float32 (n_replicates, n_voxels)."""
    with np.errstate(all="ignore"):
        parts = [_resampled(held_out.of_voxels(voxels), name, resampling) for voxels in held_out.voxel_chunks()]
        return np.concatenate([part.astype(np.float32) for part in parts], 1)


def _resampled(held_out: HeldOut, name: str, resampling: Resampling) -> np.ndarray:
    mean = resampling.means
    variance = resampling.variances
    if name in ("pearson_r", "squared_correlation"):
        y, prediction = (values - values[0] for values in held_out.deviations())  # a constant becomes exactly 0
        covariance = mean(y * prediction) - mean(y) * mean(prediction)
        r = np.nan_to_num(covariance / np.sqrt(variance(y) * variance(prediction)), posinf=0, neginf=0)
        return r if name == "pearson_r" else signed_square(r)
    y = held_out.measured.astype(np.float64)
    prediction = held_out.training_mean[held_out.fold] if name == "flat_r2" else held_out.predicted
    reference = variance(y) if name == "coefficient_of_determination" else mean(y**2)
    return 1 - mean((y - prediction) ** 2) / reference


def resampled_explainable(
    held_out: HeldOut, standard_errors: np.ndarray, columns: dict[str, np.ndarray], resampling: Resampling
) -> dict[str, np.ndarray]:
    """Compute the columns of `EXPLAINABLE` in each replicate. The ceiling moves as the share that is not noise does."""
    squares = held_out.measured.astype(np.float64) ** 2
    noise = standard_errors**2
    flat = resampled_score(held_out, "flat_r2", resampling)
    r2 = resampled_score(held_out, "r2_relative_to_zero", resampling)
    with np.errstate(all="ignore"):
        change = noise.sum(0) / squares.sum(0) - resampling.sums(noise) / resampling.sums(squares)
        ceiling = columns["monte_carlo_ceiling"] + change
        # To first order, since a replicate's ceiling may fall on its flat model.
        percent = columns["percent_explainable_variance"]
        room = columns["monte_carlo_ceiling"] - columns["flat_r2"]
        moved = percent + (100 * (r2 - flat) - percent * (ceiling - flat)) / room
    return {"flat_r2": flat, "monte_carlo_ceiling": ceiling, "percent_explainable_variance": moved}


def summarise(
    columns: dict[str, np.ndarray],
    replicates: Iterable[tuple[str, np.ndarray | None]],
    regions: list[np.ndarray],
    resampling: Resampling,
    fdr: float,
) -> list[dict[str, Any]]:
    """Count and summarise the voxels (n_voxels,) marked in each region.

    `replicates` gives each column's name with its values (n_replicates, n_voxels), or None if it has no error.
    """
    scored = ~np.isnan(columns["coefficient_of_determination"])
    summaries: list[dict[str, Any]] = [
        {
            "n_voxels": int(members.sum()),
            "n_scored": int((members & scored).sum()),
            "n_significant": int((columns["q_value"][members] <= fdr).sum()),
        }
        for members in regions
    ]
    for name, resampled in replicates:
        for summary, members in zip(summaries, regions, strict=True):
            kept = members & scored & ~np.isnan(columns[name])
            values = columns[name][kept]
            error = math.nan if resampled is None else resampling.error(of_each_replicate(np.mean, resampled[:, kept]))
            summary[name] = {
                "mean": float(values.mean()) if len(values) else math.nan,
                "standard_error": error,
                "median": float(np.median(values)) if len(values) else math.nan,
            }
    return summaries
