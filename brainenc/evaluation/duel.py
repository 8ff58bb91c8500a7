"""Whether one model predicts a set of voxels better than another does."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from brainenc.evaluation.held_out import HeldOut
from brainenc.evaluation.resampling import Resampling, of_each_replicate
from brainenc.evaluation.serial import whitened
from brainenc.evaluation.summaries import resampled_score


@dataclass(frozen=True)
class Contestant:
    """One model's side.

    Attributes:
        scores: (n_voxels,).
        replicates: (n_replicates, n_voxels) those scores as the stimuli are resampled.
        agreement: (n_blocks, n_voxels) each block's sum of standardised responses times standardised predictions.
            Predictions are scaled fold by fold, so that in noise it is 0 on average, as a pooled r is not.
        leaks_drift: whether the model could learn its held-out stimuli's noise, so that no test is valid.
    """

    scores: np.ndarray
    replicates: np.ndarray
    agreement: np.ndarray
    leaks_drift: bool

    @classmethod
    def of(cls, held_out: HeldOut, name: str, scores: np.ndarray, resampling: Resampling, is_serial: bool) -> Self:
        parts = [_agreement(held_out.of_voxels(voxels), is_serial) for voxels in held_out.voxel_chunks()]
        agreement = np.concatenate([resampling.block_sums(part) for part in parts], 1)
        return cls(scores, resampled_score(held_out, name, resampling), agreement, held_out.leaks_drift())

    def within(self, members: np.ndarray) -> Self:
        return type(self)(
            self.scores[members], self.replicates[:, members], self.agreement[:, members], self.leaks_drift
        )


def difference_p_value(first: Contestant, second: Contestant, resampling: Resampling, of_correlations: bool) -> float:
    """Test whether two mean scores differ, two-tailed. It takes the largest of up to three p-values.

    The mean scores must differ. The better model must predict the responses at all, since one can lose less to noise
    than another. And correlations that were pooled over folds must differ without their bias too.
    """
    if not len(first.scores) or first.leaks_drift or second.leaks_drift:
        return np.nan
    difference = float(np.mean(first.scores - second.scores))
    winner, loser = (first, second) if difference > 0 else (second, first)

    p_values = [resampling.p_value(difference, of_each_replicate(np.mean, first.replicates - second.replicates))]
    p_values.append(2 * above_zero(winner.agreement, resampling))  # either model could have won
    if of_correlations and resampling.cross_validated:
        p_values.append(2 * above_zero(winner.agreement - loser.agreement, resampling))
    return float(np.minimum(np.max(p_values), 1))


def above_zero(agreement: np.ndarray, resampling: Resampling) -> float:
    """Test whether some voxels' mean `agreement` (n_blocks, n_voxels) is above 0, one-tailed."""
    sums = agreement.mean(1)
    centred = sums - sums.sum() * np.bincount(resampling.blocks) / len(resampling.blocks)
    return resampling.p_value(sums.sum(), resampling.weights @ centred, two_tailed=False)


def _agreement(held_out: HeldOut, is_serial: bool) -> np.ndarray:
    measured, predicted = (np.nan_to_num(values, posinf=0, neginf=0) for values in held_out.deviations())
    if not held_out.cross_validated:
        measured = measured - measured.mean(0)
        predicted = predicted - predicted[0]
        predicted -= predicted.mean(0)
    for fold in np.unique(held_out.fold):
        predicted[held_out.fold == fold] = _unit(predicted[held_out.fold == fold])
    if is_serial:
        measured, predicted = map(
            held_out.by_rows, whitened(held_out.in_time(measured), held_out.in_time(predicted), None)
        )
    return _unit(measured) * _unit(predicted)


def _unit(values: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.square(values).mean(0))
    return values / np.where(size > 0, size, 1)
