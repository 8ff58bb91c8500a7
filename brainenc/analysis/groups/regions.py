"""The rows of a group's tables: each region's mean over subjects, with its interval and its test."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from brainenc.analysis.groups.subject import ALL, Effect, SubjectScores
from brainenc.data.io.image_folder import natural_key
from brainenc.evaluation.normalised import within_range
from brainenc.evaluation.resampling import Resampling
from brainenc.evaluation.subjects import ALPHA, Estimate, combined_p_value, holm_p_values, prevalence


@dataclass(frozen=True)
class _Sample:
    """The subjects who have an effect, and its mean over them."""

    effects: list[Effect]
    estimate: Estimate
    shares_stimuli: bool

    @classmethod
    def of(cls, subjects: Sequence[SubjectScores], key: Any, resampling: Resampling) -> Self:
        having = [each for each in subjects if key in each.effects and math.isfinite(each.effects[key].value)]
        effects = [subject.effects[key] for subject in having]
        stimuli = [np.unique(subject.stimuli) for subject in having]
        shares_stimuli = len(having) > 1 and len(np.unique(np.concatenate(stimuli))) < sum(map(len, stimuli))
        values = np.array([effect.value for effect in effects])
        replicates = np.stack([effect.replicates for effect in effects]) if shares_stimuli else None
        return cls(effects, Estimate.of(values, replicates, resampling), shares_stimuli)

    def condition(self, is_higher: bool) -> float:
        """Combine the subjects' further one-tailed tests. Returns the largest p-value."""
        if not self.effects or any(math.isnan(effect.p_value) for effect in self.effects):
            return math.nan
        p_values = np.array([effect.if_higher if is_higher else effect.if_lower for effect in self.effects])
        return float(np.nanmax([combined_p_value(column) for column in p_values.T]))

    def columns(self, interval: Sequence[float], p_value: float, n_significant: int) -> dict[str, Any]:
        are_tested = not any(math.isnan(effect.p_value) for effect in self.effects)
        likeliest, lowest = prevalence(n_significant, len(self.effects)) if are_tested else (math.nan, math.nan)
        return {
            "standard_error": self.estimate.standard_error,
            "low": interval[0],
            "high": interval[1],
            "degrees_of_freedom": self.estimate.degrees_of_freedom,
            "p_value": float(np.minimum(p_value, 1)),
            "p_corrected": math.nan,
            "n_subjects": len(self.effects),
            "n_significant": n_significant,
            "prevalence": likeliest,
            "prevalence_low": lowest,
            "sample": "subjects and stimuli" if self.shares_stimuli else "subjects",
        }


def region_names(subjects: Sequence[SubjectScores]) -> list[str]:
    """List all voxels, and then every ROI that any subject has."""
    names = {roi for subject in subjects for roi, _ in subject.effects}
    return [ALL, *sorted(names - {ALL}, key=natural_key)]


def score_rows(
    subjects: Sequence[SubjectScores], models: list[str], score: str, resampling: Resampling
) -> list[dict[str, Any]]:
    """Make a row for each region and model. Its test is one-tailed: that the mean score is above 0."""
    rows = []
    for roi, model in itertools.product(region_names(subjects), models):
        sample = _Sample.of(subjects, (roi, model), resampling)
        mean = sample.estimate.mean
        one_tail = sample.estimate.p_value / 2
        p_value = np.maximum(one_tail if mean > 0 else 1 - one_tail, sample.condition(is_higher=True))
        n_significant = sum(effect.p_value < ALPHA for effect in sample.effects)
        low, high = within_range(score, *sample.estimate.interval)
        interval = (low, high) if not mean > high else (low, mean)  # an estimated ceiling can be too low
        rows.append({"model": model, "roi": roi, "mean": mean} | sample.columns(interval, p_value, n_significant))
    return _corrected(rows)


def pair_rows(
    subjects: Sequence[SubjectScores], pairs: list[tuple[str, str]], resampling: Resampling
) -> list[dict[str, Any]]:
    """Make a row for each region and pair of models. Its test is two-tailed."""
    rows = []
    for roi, (run, rival) in itertools.product(region_names(subjects), pairs):
        sample = _Sample.of(subjects, (roi, (run, rival)), resampling)
        mean = sample.estimate.mean
        p_value = np.maximum(sample.estimate.p_value, 2 * sample.condition(is_higher=mean > 0))
        n_significant = sum(effect.p_value < ALPHA and effect.value * mean > 0 for effect in sample.effects)
        row = {"run": run, "rival": rival, "roi": roi, "mean_difference": mean}
        row |= sample.columns(sample.estimate.interval, p_value, n_significant)
        rows.append(row | {"n_higher": sum(effect.value > 0 for effect in sample.effects)})
    return _corrected(rows)


def _corrected(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    corrected = holm_p_values(np.array([row["p_value"] for row in rows], float))
    return [row | {"p_corrected": float(p_value)} for row, p_value in zip(rows, corrected, strict=True)]
