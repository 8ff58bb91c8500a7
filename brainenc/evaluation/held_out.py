"""Held-out responses with their predictions, and the per-voxel scores and summaries that follow from them."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brainenc.core.arrays import to_numpy
from brainenc.core.memory import chunks
from brainenc.evaluation.explainable import monte_carlo_ceiling, percent_explainable_variance
from brainenc.evaluation.scores import coefficient_of_determination, pearson_r, r2_relative_to_zero
from brainenc.evaluation.statistics import (
    bootstrap_error,
    correlation_p_values,
    effective_length,
    fdr_q_values,
    grouped_p_values,
)

SCORES = ("pearson_r", "squared_correlation", "coefficient_of_determination", "r2_relative_to_zero")
EXPLAINABLE = ("flat_r2", "monte_carlo_ceiling", "percent_explainable_variance")


@dataclass(frozen=True)
class HeldOut:
    """One row for each distinct held-out stimulus, its repeats averaged.

    Attributes:
        measured, predicted: (n, n_voxels).
        trial: (n,) the stimulus's first row in the test set, or in the training set under cross-validation.
        fingerprint: (n,) identifies the stimulus by its content.
        fold: (n,) which model predicted it; all 0 for a test set.
        training_mean: (n_folds, n_voxels) the mean response in each model's training set.
        group: (n,) the independent units under cross-validation, or None for a test set.
    """

    measured: np.ndarray
    predicted: np.ndarray
    trial: np.ndarray
    fingerprint: np.ndarray
    fold: np.ndarray
    training_mean: np.ndarray
    group: np.ndarray | None = None

    @property
    def cross_validated(self) -> bool:
        return len(self.training_mean) > 1

    def of_voxels(self, voxels: slice) -> "HeldOut":
        wide = ("measured", "predicted", "training_mean")
        return replace(self, **{name: getattr(self, name)[:, voxels] for name in wide})

    def deviations(self, voxels: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Measured and predicted responses, each less the training mean of the model that predicted it.

        A fold with high responses has a low training mean, so the raw values of a useless model correlate
        negatively over folds. For a test set this changes no correlation.
        """
        baseline = self.training_mean[:, voxels].astype(np.float64)[self.fold]
        with np.errstate(invalid="ignore"):
            return self.measured[:, voxels] - baseline, self.predicted[:, voxels] - baseline


def score_voxels(held_out: HeldOut, usable: np.ndarray, time_series: bool = False) -> dict[str, np.ndarray]:
    """Each score, with p- and q-values, as (n_voxels,). Voxels that are not `usable` get NaN."""
    n, n_voxels = held_out.measured.shape
    parts = [_scores(held_out.of_voxels(own), usable[own], time_series) for own in chunks(n_voxels, 80 * n)]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return columns | {"q_value": fdr_q_values(columns["p_value"])}


def _scores(held_out: HeldOut, usable: np.ndarray, time_series: bool) -> dict[str, np.ndarray]:
    measured, predicted = held_out.measured, held_out.predicted
    determination = to_numpy(coefficient_of_determination(measured, predicted))
    usable = usable & ~np.isnan(determination)
    deviations = held_out.deviations()
    r = np.nan_to_num(to_numpy(pearson_r(*deviations)))  # or a mean would leave out the models that predict nothing
    values = (r, r**2, determination, to_numpy(r2_relative_to_zero(measured, predicted)))
    columns = {name: np.where(usable, score, np.nan) for name, score in zip(SCORES, values, strict=True)}

    n = effective_length(*deviations) if time_series else len(measured)
    p = correlation_p_values(columns["pearson_r"], n, held_out.cross_validated)
    if not time_series and held_out.group is not None and len(np.unique(held_out.group)) < len(measured):
        p = np.maximum(p, grouped_p_values(*deviations, held_out.group))
    return columns | {"p_value": p}


def explainable_columns(held_out: HeldOut, r2: np.ndarray, standard_errors: Any, seed: int) -> dict[str, np.ndarray]:
    """The columns of `EXPLAINABLE`. The flat model is held out like the others: it predicts the training mean."""
    flat = r2_relative_to_zero(held_out.measured, held_out.training_mean[held_out.fold])
    ceiling = monte_carlo_ceiling(held_out.measured, standard_errors, seed=seed)
    values = (flat, ceiling, percent_explainable_variance(r2, flat, ceiling))
    return {name: to_numpy(column) for name, column in zip(EXPLAINABLE, values, strict=True)}


def summarise(columns: dict[str, np.ndarray], members: np.ndarray, fdr: float, seed: int) -> dict[str, Any]:
    """Counts and score statistics of the voxels marked in `members`. Errors come from resampling voxels."""
    scored = members & ~np.isnan(columns["coefficient_of_determination"])
    summary: dict[str, Any] = {
        "n_voxels": int(members.sum()),
        "n_scored": int(scored.sum()),
        "n_significant": int((columns["q_value"][members] <= fdr).sum()),
    }
    for name in (*SCORES, "noise_ceiling", *EXPLAINABLE):
        if name in columns:
            values = columns[name][scored & ~np.isnan(columns[name])]
            summary[name] = {
                "mean": float(values.mean()) if len(values) else math.nan,
                "standard_error": bootstrap_error(values, seed=seed),
                "median": float(np.median(values)) if len(values) else math.nan,
            }
    return summary
