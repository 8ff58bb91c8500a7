"""Identification from the voxels above each threshold on the training score (Vu et al. 2011, figure 11)."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import to_numpy
from brainenc.core.memory import chunks
from brainenc.decoding.contest import Standardiser
from brainenc.decoding.matching import match_patterns

THRESHOLDS = np.arange(100) / 100


@dataclass(frozen=True)
class ByThreshold:
    """Under the variance-weighted rule, for the first of `THRESHOLDS`, as far as any voxel's `training_r2` is above.

    `n_voxels` and `n_rivals` are (n_thresholds, n_patterns).
    """

    n_voxels: np.ndarray
    n_rivals: np.ndarray

    @property
    def thresholds(self) -> np.ndarray:
        return THRESHOLDS[: len(self.n_rivals)]

    @classmethod
    def pooled(cls, parts: list["ByThreshold"]) -> "ByThreshold":
        count = min(len(part.n_rivals) for part in parts)
        return cls(*(np.hstack([getattr(part, name)[:count] for part in parts]) for name in ("n_voxels", "n_rivals")))


class ThresholdContest:
    """Like `Contest`. The distance is a sum over voxels, so each threshold adds to that of the next higher one."""

    def __init__(self, head: Any, measured: Tensor) -> None:
        usable = to_numpy(measured.isfinite().all(0)) & to_numpy(head.n_terms > 0)
        score = np.where(usable, to_numpy(head.training_r2), 0)
        counts = (score > THRESHOLDS[:, None]).sum(1)
        self._counts = counts[counts > 0]
        self._standardised = Standardiser(head, torch.from_numpy(np.argsort(-score, kind="stable")[: counts[0]]))
        self._measured = self._standardised(measured)
        self._of_target = np.zeros((len(self._counts), len(measured)))
        self._n_rivals = np.zeros(self._of_target.shape, np.int64)

    def enter_targets(
        self, predicted: Tensor, distinct: np.ndarray, target_of: np.ndarray, as_distractors: bool
    ) -> None:
        for level, rows, scores in self._scores(predicted[torch.from_numpy(distinct)]):
            self._of_target[level, rows] = scores[np.arange(len(scores)), target_of[rows]]
            self._n_rivals[level, rows] += (self._count(level, rows, scores) - 1) * as_distractors

    def enter_distractors(self, predicted: Tensor) -> None:
        for level, rows, scores in self._scores(predicted):
            self._n_rivals[level, rows] += self._count(level, rows, scores)

    def outcome(self) -> ByThreshold:
        return ByThreshold(np.broadcast_to(self._counts[:, None], self._of_target.shape), self._n_rivals)

    def _count(self, level: int, rows: slice, scores: np.ndarray) -> np.ndarray:
        of_target = self._of_target[level, rows, None]
        return (scores >= of_target - 1e-9 * (1 + np.abs(of_target))).sum(
            1
        )  # a tie is a failure, whatever the rounding

    def _scores(self, predicted: Tensor) -> Iterator[tuple[int, slice, np.ndarray]]:
        patterns = self._standardised(predicted)
        variance = self._standardised.variance
        for rows in chunks(len(self._measured), 32 * len(patterns)):
            scores = np.zeros((rows.stop - rows.start, len(patterns)))
            for step, (start, stop) in enumerate(pairwise([0, *self._counts[::-1]])):
                if stop > start:
                    pair = self._measured[rows, start:stop], patterns[:, start:stop]
                    scores += to_numpy(match_patterns(*pair, "variance_weighted", variance[start:stop]))
                yield len(self._counts) - 1 - step, rows, scores
