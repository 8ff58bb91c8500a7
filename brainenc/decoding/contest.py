"""Comparing measured patterns with a stream of predicted ones."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import to_float64, to_numpy
from brainenc.core.errors import InputError
from brainenc.core.memory import chunks
from brainenc.decoding.matching import RULES, match_patterns
from brainenc.heads import Head

FEWEST_VOXELS_TO_CORRELATE = 3


class NothingToIdentifyError(InputError):
    """There is no usable voxel, or no second stimulus to choose."""


def best_voxels(scores: Tensor, measured: Tensor, count: int) -> Tensor:
    """Pick the columns with the highest training `scores` (n_voxels,), among those that are finite in `measured`."""
    score = to_numpy(scores)
    usable = np.flatnonzero(~np.isnan(score) & to_numpy(measured.isfinite().all(0)))
    if len(usable) == 0:
        raise NothingToIdentifyError("decoding needs a voxel that varies in training and holds no NaN")
    return torch.from_numpy(usable[np.argsort(-score[usable], kind="stable")[:count]])


class Standardiser:
    """Picks some voxels from patterns and z-scores them by their training statistics, as the papers' data were.

    Otherwise the voxels' baselines, which are the same for every stimulus, would dominate the correlation.
    """

    def __init__(self, head: Head, voxels: Tensor) -> None:
        self._voxels = voxels
        self._mean = to_float64(head.response_mean)[voxels]
        self._std = to_float64(head.response_std)[voxels]
        # A voxel that was fitted perfectly would get an infinite weight.
        self.variance = (to_float64(head.noise_variance)[voxels] / self._std.square()).clamp_min(1e-6)

    def __call__(self, patterns: Tensor) -> Tensor:
        return (to_float64(patterns[..., self._voxels]).to(self._mean.device) - self._mean).div_(self._std).flatten(1)


class Contest:
    """Running counts of the candidates that beat each target, so that no candidate has to be kept.

    A pattern is (n_voxels,), or for a stretch of a film (n_volumes, n_voxels).
    """

    def __init__(self, head: Head, measured: Tensor, voxels: Tensor) -> None:
        self.voxels = voxels
        self._standardised = Standardiser(head, self.voxels)
        self._measured = self._standardised(measured)
        rules = RULES if len(self.voxels) >= FEWEST_VOXELS_TO_CORRELATE else ("variance_weighted",)
        self.n_distractors = 0
        self.n_rivals = {rule: np.zeros(len(measured), np.int64) for rule in rules}
        self.choice = {rule: np.zeros(len(measured), np.int64) for rule in rules}
        self._of_target = {rule: np.empty(len(measured)) for rule in rules}
        self._best = {rule: np.full(len(measured), -np.inf) for rule in rules}

    def enter_targets(
        self, predicted: Tensor, distinct: np.ndarray, target_of: np.ndarray, trials: np.ndarray, as_distractors: bool
    ) -> None:
        """Score each pattern against its target.

        `distinct` are the rows of `predicted` to use; `target_of` is each pattern's.
        """
        for rule, rows, scores in self._scores(predicted[torch.from_numpy(distinct)]):
            place = np.arange(len(scores)), target_of[rows]
            self._of_target[rule][rows] = scores[place]
            self._best[rule][rows] = scores[place]
            self.choice[rule][rows] = trials[distinct][target_of[rows]]
            if as_distractors:
                scores[place] = np.nan
                self._count(rule, rows, scores, trials[distinct])
        self.n_distractors += (len(distinct) - 1) * as_distractors

    def enter_distractors(self, predicted: Tensor, labels: np.ndarray) -> None:
        for rule, rows, scores in self._scores(predicted):
            self._count(rule, rows, scores, labels)
        self.n_distractors += len(labels)

    def _scores(self, predicted: Tensor) -> Iterator[tuple[str, slice, np.ndarray]]:
        patterns = self._standardised(predicted)
        variance = self._standardised.variance.repeat(patterns.shape[1] // len(self.voxels))
        for rule in self.n_rivals:
            for rows in chunks(len(self._measured), 32 * len(patterns)):
                yield rule, rows, to_numpy(match_patterns(self._measured[rows], patterns, rule, variance))

    def _count(self, rule: str, rows: slice, scores: np.ndarray, labels: np.ndarray) -> None:
        of_target = self._of_target[rule][rows, None]
        rivals = scores >= of_target - 1e-12 * np.abs(
            of_target
        )  # a tie is a failure (Vu eq. 5.6), whatever the rounding
        self.n_rivals[rule][rows] += rivals.sum(1)
        winner = np.where(rivals, np.nan_to_num(scores), -np.inf).argmax(1)
        top = scores[np.arange(len(scores)), winner]
        best = self._best[rule][rows]
        takes_over = rivals.any(1) & ((top > best) | (best == of_target[:, 0]))
        self.choice[rule][rows] = np.where(takes_over, labels[winner], self.choice[rule][rows])
        self._best[rule][rows] = np.where(takes_over, top, best)
