"""Trials that repeat a stimulus, as one weighted row.

If stimulus i has features x_i and r_i trials y_it with the mean m_i, then

    Σ_it (y_it - x_i b - c)² = Σ_i (√r_i m_i - √r_i x_i b - √r_i c)² + Σ_it (y_it - m_i)².

So a fit to the trials is a fit to the rows √r_i x_i and √r_i m_i, with √r in place of the constant. The last sum, the
squares `within` the stimuli, is the same for every model. All this holds for held-out errors too, as long as the trials
of a row are left out together.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import CPU, cast_like, to_numpy
from brainenc.core.devices import add_at
from brainenc.core.disk import page_out, steps_through
from brainenc.core.memory import cache_chunks, column_squares, empty
from brainenc.solvers.delayed_copies import FeatureMatrix

KEY_COLUMNS = 128  # features that pair the candidates for a full comparison


@dataclass(frozen=True)
class Repeats:
    """Each trial's row (n_trials,), and each row's `first` trial and `counts` r (n_rows,), all on the CPU."""

    row_of_trial: Tensor
    first: Tensor
    counts: Tensor

    @classmethod
    def of(cls, leaders: np.ndarray) -> Self:
        """Group trials by the first trial (n_trials,) that each repeats, which may be itself."""
        first, rows, counts = np.unique(leaders, return_inverse=True, return_counts=True)
        return cls(*map(torch.from_numpy, (rows, first, counts)))

    @classmethod
    def none(cls, n_trials: int) -> Self:
        return cls.of(np.arange(n_trials))

    @classmethod
    def among(cls, features: FeatureMatrix, groups: np.ndarray | None = None) -> Self:
        """Group trials with the very same features (n_trials, n_features), and the same group code if there are any."""
        # Match trials by a few of their columns first.
        step = max(1, features.shape[1] // KEY_COLUMNS)
        sample = to_numpy(torch.cat([features[rows, ::step].clone() for rows in steps_through(features)]))
        seen: dict[tuple[int, bytes], int] = {}
        codes = [0] * len(sample) if groups is None else groups.tolist()
        keys = [(code, row.tobytes()) for code, row in zip(codes, sample, strict=True)]
        leaders = torch.tensor([seen.setdefault(key, trial) for trial, key in enumerate(keys)], device=CPU)
        # Then compare each match in full.
        followers = (leaders != torch.arange(len(leaders), device=CPU)).nonzero()[:, 0]
        for part in cache_chunks(len(followers), 3 * features[:1].nbytes, features.device):
            trials = followers[part]
            rows, leading_rows = (features[at.to(features.device)] for at in (trials, leaders[trials]))
            differs = rows.sub_(leading_rows).abs_().amax(1).cpu() > 0
            leaders[trials[differs]] = trials[differs]
            page_out(features)
        return cls.of(leaders.numpy())

    @property
    def n_trials(self) -> int:
        return len(self.row_of_trial)

    @property
    def n_rows(self) -> int:
        return len(self.first)

    @property
    def merges(self) -> bool:
        return self.n_rows < self.n_trials

    def roots(self, prototype: Tensor) -> Tensor:
        """Give √r (n_rows, 1), with the type and device of `prototype`."""
        return cast_like(self.counts.double().sqrt(), prototype)[:, None]

    def constant(self, prototype: Tensor) -> Tensor:
        """Give the unit vector (n_rows, 1) that the intercept fits."""
        return self.roots(prototype) / self.n_trials**0.5

    def merged(self, trials: Tensor) -> Tensor:
        """Merge trials (n_trials, k) into weighted means √r m (n_rows, k), differentiably."""
        if not self.merges:
            return trials
        sums = empty((self.n_rows, trials.shape[1]), trials).zero_()
        add_at(sums, 0, self.row_of_trial.to(trials.device), trials)
        return sums.div_(self.roots(trials))

    def within(self, trials: Tensor, merged: Tensor) -> Tensor:
        """Sum the squares (k,) of trials about their stimuli's means."""
        if not self.merges:
            return merged.new_zeros(merged.shape[1])
        return (column_squares(trials) - column_squares(merged)).clamp_min(0)

    def split(self, trials: Tensor) -> tuple[Tensor, Tensor]:
        """Split trials (n_trials, k) into their `merged` rows and their squares `within` those."""
        rows = self.merged(trials)
        return rows, self.within(trials, rows)

    def of_trials(self, merged: Tensor) -> Tensor:
        """Spread weighted means √r m (n_rows, k) back over the trials, as m (n_trials, k)."""
        return (merged / self.roots(merged))[self.row_of_trial.to(merged.device)]

    def mean_error(self, of_rows: Tensor, within: Tensor) -> Tensor:
        """Turn a mean squared error over the rows into that over the trials."""
        return of_rows * (self.n_rows / self.n_trials) + within / self.n_trials

    def rows_of(self, trials: Tensor) -> Tensor:
        return self.row_of_trial[trials.cpu()].unique()
