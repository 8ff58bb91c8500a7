"""Held-out responses with their predictions, and the per-voxel scores that follow from them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from brainenc.core.arrays import spaced_rows, to_numpy
from brainenc.core.memory import chunks
from brainenc.evaluation.explainable import monte_carlo_ceiling, percent_explainable_variance
from brainenc.evaluation.resampling import N_REPLICATES
from brainenc.evaluation.scores import coefficient_of_determination, pearson_r, r2_relative_to_zero
from brainenc.evaluation.serial import SAMPLED_VOXELS, are_both_slow, autocorrelations
from brainenc.evaluation.statistics import (
    correlation_p_values,
    effective_length,
    fdr_q_values,
    grouped_p_values,
    whitened_p_values,
)

SCORES = ("pearson_r", "squared_correlation", "coefficient_of_determination", "r2_relative_to_zero")
EXPLAINABLE = ("flat_r2", "monte_carlo_ceiling", "percent_explainable_variance")
INTERLEAVED = 0.25  # the share of rows whose successor lies in another fold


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
        trial_mean: (n_voxels,) for a test set, the mean over the training trials, however a head weighs them.
        order: (n,) the rows in the order of time, if the trials' times are known. Otherwise theirs is taken for it.
        follows_neighbours: whether the predictions follow the training trials that came just before and after.
    """

    measured: np.ndarray
    predicted: np.ndarray
    trial: np.ndarray
    fingerprint: np.ndarray
    fold: np.ndarray
    training_mean: np.ndarray
    group: np.ndarray | None = None
    trial_mean: np.ndarray | None = None
    order: np.ndarray | None = None
    follows_neighbours: bool = False

    @classmethod
    def of_rows(cls, measured: np.ndarray, predicted: np.ndarray, folds: np.ndarray | None = None) -> "HeldOut":
        """Wrap responses (n, n_voxels) of which nothing else is known.

        With `folds`, they must lack their training means.
        """
        rows = np.arange(len(measured))
        folds = np.zeros_like(rows) if folds is None else folds
        return cls(measured, predicted, rows, rows, folds, np.zeros((folds.max() + 1, measured.shape[1])))

    @property
    def cross_validated(self) -> bool:
        return len(self.training_mean) > 1

    @property
    def units(self) -> np.ndarray:
        """(n,) what counts as one independent sample."""
        return np.arange(len(self.measured)) if self.group is None else self.group

    @property
    def has_groups(self) -> bool:
        return len(np.unique(self.units)) < len(self.measured)

    def in_time(self, values: Any) -> Any:
        """Put values (n, ...), if there are any, in the order of time."""
        return values if self.order is None or values is None else values[self.order]

    def by_rows(self, values: np.ndarray) -> np.ndarray:
        """Undo `in_time`."""
        return values if self.order is None else values[np.argsort(self.order)]

    @property
    def is_interleaved(self) -> bool:
        """Whether the folds alternate over time, so that a model learns from its held-out stimuli's neighbours."""
        return bool(np.count_nonzero(np.diff(self.in_time(self.fold))) >= INTERLEAVED * len(self.fold))

    def is_serial(self, runs: np.ndarray | None = None) -> bool:
        """Tell whether measurements and predictions both change slowly over time, or both differ between `runs`."""
        sample = self.deviations(spaced_rows(self.measured.shape[1], SAMPLED_VOXELS))
        return are_both_slow(*map(self.in_time, (*sample, runs)))

    def leaks_drift(self, runs: np.ndarray | None = None) -> bool:
        """Tell whether the models could learn slow noise from their held-out stimuli's neighbours in time.

        That takes folds that are interleaved, and both predictions and errors that change slowly.
        """
        if self.follows_neighbours or not self.is_interleaved:
            return bool(self.follows_neighbours)
        measured, predicted = map(self.in_time, self.deviations(spaced_rows(self.measured.shape[1], SAMPLED_VOXELS)))
        if autocorrelations(predicted)[1] < 3 / np.sqrt(len(predicted)):  # as a random order can give
            return False
        with np.errstate(invalid="ignore", divide="ignore"):
            slopes = (measured * predicted).sum(0) / np.square(predicted).sum(0)
            return are_both_slow(measured - slopes * predicted, predicted, self.in_time(runs))

    def residuals(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self.measured - self.predicted

    def voxel_chunks(self) -> list[slice]:
        n, n_voxels = self.measured.shape
        return chunks(n_voxels, 100 * n + 80 * N_REPLICATES)

    def of_voxels(self, voxels: slice | np.ndarray) -> "HeldOut":
        return replace(
            self,
            measured=self.measured[:, voxels],
            predicted=self.predicted[:, voxels],
            training_mean=self.training_mean[:, voxels],
            trial_mean=None if self.trial_mean is None else self.trial_mean[voxels],
        )

    def deviations(self, voxels: slice | np.ndarray = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Subtract from the measured and the predicted responses the training mean of the model that predicted each.

        A fold with high responses has a low training mean, so the raw values of a useless model correlate
        negatively over folds. For a test set this changes no correlation.
        """
        baseline = self.training_mean[:, voxels].astype(np.float64)[self.fold]
        with np.errstate(invalid="ignore"):
            return self.measured[:, voxels] - baseline, self.predicted[:, voxels] - baseline


def score_voxels(
    held_out: HeldOut, usable: np.ndarray, time_series: bool = False, runs: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """Compute each score (n_voxels,), with p- and q-values. Voxels that are not `usable` get NaN. `runs` is (n,)."""
    is_serial = held_out.is_serial(runs)
    parts = []
    for voxels in held_out.voxel_chunks():
        part = held_out.of_voxels(voxels)
        columns = _scores(part, usable[voxels])
        parts.append(columns | {"p_value": _p_values(part, columns["pearson_r"], time_series, is_serial, runs)})
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return columns | {"q_value": fdr_q_values(columns["p_value"])}


def _scores(held_out: HeldOut, usable: np.ndarray) -> dict[str, np.ndarray]:
    measured = held_out.measured
    predicted = held_out.predicted
    determination = to_numpy(coefficient_of_determination(measured, predicted))
    usable = usable & ~np.isnan(determination)
    r = np.nan_to_num(to_numpy(pearson_r(*held_out.deviations())))  # or a mean would leave out the empty models
    values = (r, signed_square(r), determination, to_numpy(r2_relative_to_zero(measured, predicted)))
    return {name: np.where(usable, score, np.nan) for name, score in zip(SCORES, values, strict=True)}


def signed_square(r: np.ndarray) -> np.ndarray:
    """Square a correlation and keep its sign. A plain square would count a negative one as a success."""
    return r * np.abs(r)


def _p_values(
    held_out: HeldOut, r: np.ndarray, time_series: bool, is_serial: bool, runs: np.ndarray | None
) -> np.ndarray:
    """Compute each voxel's p-value: the largest of the tests that the design calls for."""
    deviations = [held_out.in_time(values) for values in held_out.deviations()]
    n = len(held_out.measured)
    p = correlation_p_values(r, effective_length(*deviations) if time_series else n, held_out.cross_validated)
    if is_serial:
        p = np.maximum(
            p, whitened_p_values(deviations[0], deviations[1], held_out.in_time(runs), held_out.cross_validated)
        )
    if not time_series and held_out.has_groups:
        p = np.maximum(p, grouped_p_values(*held_out.deviations(), held_out.units))
    return p


def explainable_columns(held_out: HeldOut, r2: np.ndarray, standard_errors: object, seed: int) -> dict[str, np.ndarray]:
    """Compute the columns of `EXPLAINABLE`.

    The flat model is held out like the others: it predicts the training mean.
    """
    flat = r2_relative_to_zero(held_out.measured, held_out.training_mean[held_out.fold])
    ceiling = monte_carlo_ceiling(held_out.measured, standard_errors, seed=seed)
    values = (flat, ceiling, percent_explainable_variance(r2, flat, ceiling))
    return {name: to_numpy(column) for name, column in zip(EXPLAINABLE, values, strict=True)}
