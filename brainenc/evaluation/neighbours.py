"""What a model can learn of a held-out trial's noise from the training trials around it.

Amplitudes that follow each other share noise. If their stimuli are alike too, as in blocks of a category, a model
predicts that noise. The test then asks what the predictions add to the neighbours' own responses.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse

from brainenc.core.arrays import spaced_rows
from brainenc.data.showings import LONGEST_LAG, Showings, neighbours
from brainenc.evaluation.held_out import HeldOut
from brainenc.evaluation.serial import SAMPLED_VOXELS

LAG_BORDERS = (-1.0, 6.0, 10.0, 14.0, 22.0, 34.0, LONGEST_LAG)  # seconds
ROWS_FOR_A_LAG = 8  # held-out ones; fewer rows get fewer ranges of lags
NOTABLE = 0.02  # in mean r


@dataclass(frozen=True)
class Neighbours:
    """For each range of lags, `averaging` (n_held_out, n_training) takes the mean of a held-out row's neighbours."""

    averaging: list[sparse.csr_array]
    responses: np.ndarray

    @classmethod
    def of(
        cls, held_out: HeldOut, scored: Showings, training: Showings, responses: np.ndarray, folds: np.ndarray
    ) -> Self:
        """Find each scored stimulus's training neighbours in time.

        The `responses` lie in `folds`, or in -1 with a test set.
        """
        rows, columns, lags = neighbours(scored, training)
        was_learned = held_out.fold[rows] != folds[columns]
        n_ranges = np.clip(len(held_out.fold) // ROWS_FOR_A_LAG, 1, len(LAG_BORDERS) - 1)
        borders = np.array(LAG_BORDERS)[np.linspace(0, len(LAG_BORDERS) - 1, n_ranges + 1).round().astype(int)]
        averaging = []
        for shortest, longest in pairwise(borders):
            chosen = was_learned & (lags > shortest) & (lags <= longest)
            weights = 1 / np.bincount(rows[chosen])[rows[chosen]]
            if chosen.any():
                shape = len(held_out.fold), len(responses)
                averaging.append(sparse.csr_array((weights, (rows[chosen], columns[chosen])), shape))
        return cls(averaging, responses)

    def explain_predictions(self, held_out: HeldOut) -> bool:
        """Tell whether the predictions follow the neighbours beyond chance, and owe them a notable part of their r."""
        if not self.averaging:
            return False
        n, n_voxels = held_out.measured.shape
        voxels = spaced_rows(n_voxels, SAMPLED_VOXELS)
        before = held_out.deviations(voxels)
        after = self.taken_out(held_out, voxels).deviations()
        with np.errstate(all="ignore"):
            followed = 1 - after[1].var(0) / before[1].var(0)
            loss = _correlations(*before) - _correlations(*after)
        is_known = np.isfinite(loss)
        k = len(self.averaging)
        by_chance = (k + 3 * np.sqrt(2 * k)) / n
        return bool(is_known.any() and followed[is_known].mean() > by_chance and loss[is_known].mean() > NOTABLE)

    def taken_out(self, held_out: HeldOut, voxels: slice | np.ndarray) -> HeldOut:
        """Regress the neighbours' responses out of some voxels' measurements and predictions."""
        responses = np.nan_to_num(self.responses[:, voxels].astype(np.float64), posinf=0, neginf=0)
        responses -= responses.mean(0)
        means = [averaging @ responses for averaging in self.averaging]
        regressors = np.stack([np.ones_like(means[0]), *means], 2).transpose(1, 0, 2)  # (n_voxels, n, k)
        basis = np.linalg.qr(regressors)[0]
        with np.errstate(invalid="ignore"):
            both = np.stack(held_out.deviations(voxels), 2).transpose(1, 0, 2)
            measured, predicted = (both - basis @ (basis.transpose(0, 2, 1) @ both)).T
        part = held_out.of_voxels(voxels)
        return replace(part, measured=measured, predicted=predicted, training_mean=np.zeros_like(part.training_mean))


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return ((first - first.mean(0)) * second).mean(0) / (first.std(0) * second.std(0))
