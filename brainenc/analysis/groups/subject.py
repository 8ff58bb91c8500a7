"""What one subject adds to a group: each model's score in each region, and the tests within that subject."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from brainenc.analysis.matching import CORRELATIONS, MatchedRuns
from brainenc.data.geometry import Geometry
from brainenc.evaluation.duel import Contestant, above_zero, difference_p_value
from brainenc.evaluation.normalised import NORMALISED
from brainenc.evaluation.resampling import Resampling, of_each_replicate
from brainenc.evaluation.summaries import resampled_score

ALL = "all"  # the region of all voxels


@dataclass(frozen=True)
class Effect:
    """A model's score in one region of one subject, or its lead over a rival.

    Attributes:
        replicates: (n_replicates,) the value as the group's stimuli are resampled.
        p_value: of the test within this subject.
        if_higher, if_lower: one-tailed p-values that must be small too, for the group's effect to count.
    """

    value: float
    replicates: np.ndarray
    p_value: float
    if_higher: tuple[float, ...]
    if_lower: tuple[float, ...] = ()


@dataclass(frozen=True)
class SubjectScores:
    """One subject's `effects`, by region and by a model's name or a pair of them. `rows` are for subjects.tsv.

    `maps` and `is_significant` have each model's columns (n_voxels,).
    """

    effects: dict[tuple[str, str | tuple[str, str]], Effect]
    rows: list[dict[str, Any]]
    stimuli: np.ndarray
    geometry: Geometry | None
    rois: np.ndarray | None
    maps: dict[str, np.ndarray]
    is_significant: dict[str, np.ndarray]
    leaks_drift: bool

    @classmethod
    def of(
        cls, matched: MatchedRuns, score: str, pairs: list[tuple[str, str]], stimuli: np.ndarray, shared: Resampling
    ) -> Self:
        """Score a subject whose held-out `stimuli` (n,) are resampled as `shared` says."""
        rois = {f"{name} (ROI)" if name == ALL else name: members for name, members in matched.regions.items()}
        regions = {name: members for name, members in ({ALL: matched.scored} | rois).items() if members.any()}
        maps = {name: matched.scores(name, score) for name in matched.runs}
        sides = {name: matched.contestant(name, NORMALISED.get(score, score)) for name in matched.runs}
        effects: dict[tuple[str, str | tuple[str, str]], Effect] = {}
        rows = []
        for name, side in sides.items():
            for roi, values in _region_values(matched, name, score, regions, shared).items():
                p_value = _above_zero(side.within(regions[roi]), matched.resampling)
                effects[roi, name] = Effect(float(values[score][0]), values[score][1:], p_value, (p_value,))
                means = {column: float(value[0]) for column, value in values.items()}
                rows.append(
                    {"model": name, "roi": roi, "n_voxels": int(regions[roi].sum()), "p_value": p_value} | means
                )
        for roi, members in regions.items():
            for run, rival in (pair for pair in pairs if set(pair) <= set(sides)):
                both = [sides[name].within(members) for name in (run, rival)]
                effects[roi, (run, rival)] = _lead(effects[roi, run], effects[roi, rival], both, matched, score)
        is_significant = {
            name: run.voxels["q_value"] <= run.metrics["evaluation"]["fdr"] for name, run in matched.runs.items()
        }
        first = matched.first
        leaks_drift = any(side.leaks_drift for side in sides.values())
        return cls(effects, rows, stimuli, first.geometry, first.voxels.get("roi"), maps, is_significant, leaks_drift)


def _region_values(
    matched: MatchedRuns, name: str, score: str, regions: dict[str, np.ndarray], shared: Resampling
) -> dict[str, dict[str, np.ndarray]]:
    """Compute a model's scores in each region, each (1 + n_replicates,) with the data first."""
    run = matched.runs[name]
    values: dict[str, dict[str, np.ndarray]] = {roi: {} for roi in regions}
    if score not in NORMALISED:
        scores = matched.scores(name, score)
        replicates = resampled_score(run.held_out, score, shared)
        for roi, members in regions.items():
            of_replicates = of_each_replicate(np.mean, replicates[:, members])
            values[roi][score] = np.append(scores[members].mean(), of_replicates)
    if matched.has_ceiling:
        relative = matched.relative_scores(name, shared)
        for roi, members in regions.items():
            values[roi] |= relative.of_region(members, shared)
    return values


def _above_zero(side: Contestant, resampling: Resampling) -> float:
    return math.nan if side.leaks_drift else above_zero(side.agreement, resampling)


def _lead(run: Effect, rival: Effect, sides: list[Contestant], matched: MatchedRuns, score: str) -> Effect:
    """Subtract a rival's score. The conditions for a lead to count are those of `difference_p_value`."""
    first, second = sides
    of_correlations = score in CORRELATIONS
    p_value = difference_p_value(first, second, matched.between_models, of_correlations)
    if_higher = [run.p_value]
    if_lower = [rival.p_value]
    if of_correlations and matched.resampling.cross_validated:
        without_bias = above_zero(first.agreement - second.agreement, matched.resampling)
        if_higher.append(without_bias)
        if_lower.append(1 - without_bias)
    else:  # subjects with and without a test set must have as many entries
        if_higher.append(math.nan)
        if_lower.append(math.nan)
    difference = run.value - rival.value
    return Effect(difference, run.replicates - rival.replicates, p_value, tuple(if_higher), tuple(if_lower))
