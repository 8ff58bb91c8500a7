"""The noise ceiling from repeats.

Repeats that are close in time, or in one run, share noise, which then passes for signal. Where the data show that,
each pair of repeats is held against pairs of different stimuli that lie as far apart, in the same runs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from brainenc.core.arrays import spaced_rows, to_numpy, widen
from brainenc.core.devices import add_at
from brainenc.core.errors import InputError, warn
from brainenc.core.memory import chunks
from brainenc.data.splits import group_codes
from brainenc.evaluation.repeats import checked_trials, means_by_code
from brainenc.evaluation.resampling import N_REPLICATES, Resampling
from brainenc.evaluation.serial import SAMPLED_VOXELS

LONG_LAG = 8  # trials; from here on, one more or less hardly matters
FEWEST_CONTROLS = 4
SMALL_BIAS = 0.05  # of a ceiling


def noise_ceiling(responses: Any, repeats: Any, runs: Any = None) -> Tensor:
    """The share (n_voxels,), from 0 to 1, of the variance of repeat-averaged responses that is not noise.

    It is the coefficient of determination that the true model would reach on those averages, and its square root
    is that model's Pearson r. Noise variance is pooled over the stimuli that were repeated; repeat counts may differ.

    Args:
        responses: (n, n_voxels), in the order of time, so that drift can be told from signal.
        repeats: (n,) equal for the trials of one stimulus.
        runs: (n,) each trial's run, so that offsets between runs can be too. Where they cannot, all is NaN.
    """
    return Ceiling.of(responses, repeats, runs).values()


@dataclass(frozen=True)
class _Pairs:
    """Rows (2, m) of `repeats` of one stimulus, and for each such pair, those of `controls` of two stimuli."""

    repeats: np.ndarray
    controls: np.ndarray

    @classmethod
    def matched(cls, codes: np.ndarray, runs: np.ndarray) -> "_Pairs":
        """Each trial with its next repeat. A control is that pair moved along in time, by as little as will do."""
        order = codes.argsort(kind="stable")
        repeats = np.stack([order[:-1], order[1:]])[:, np.diff(codes[order]) == 0]
        sizes = range(1, np.bincount(codes).max() + 1)
        moves = [(sign * size, sign * size) for size in sizes for sign in (1, -1)] + [(0, 1), (0, -1), (1, 0), (-1, 0)]
        controls = np.full_like(repeats, -1)
        for move in moves:
            moved = (repeats + np.array(move)[:, None]).clip(0, len(codes) - 1)
            lags, new_lags = repeats[1] - repeats[0], moved[1] - moved[0]
            fits = (codes[moved[0]] != codes[moved[1]]) & (runs[moved] == runs[repeats]).all(0)
            fits &= ((new_lags == lags) | ((lags >= LONG_LAG) & (abs(new_lags - lags) == 1))) & (controls[0] < 0)
            controls[:, fits] = moved[:, fits]
        return cls(repeats[:, controls[0] >= 0], controls[:, controls[0] >= 0])

    @property
    def n_distinct_controls(self) -> int:
        return np.unique(self.controls, axis=1).shape[1]


@dataclass(frozen=True)
class Ceiling:
    """`pairs` are set where repeats share noise. `is_known` is false where that cannot be told from signal."""

    trials: Tensor
    codes: Tensor
    pairs: _Pairs | None = None
    is_known: bool = True

    @classmethod
    def of(cls, responses: Any, repeats: Any, runs: Any = None) -> "Ceiling":
        trials, codes = checked_trials(responses, repeats)
        stimuli, n_stimuli = to_numpy(codes), int(codes.max()) + 1
        if n_stimuli == len(codes):
            raise InputError("a noise ceiling needs repeats, but no stimulus was shown more than once")
        if n_stimuli < 2:
            raise InputError("a noise ceiling needs repeats of at least 2 distinct stimuli")
        runs = np.zeros(len(stimuli), np.int64) if runs is None else group_codes(runs, len(stimuli))
        if runs.max() > 0 and np.unique(np.stack([runs, stimuli]), axis=1).shape[1] == runs.max() + 1 == n_stimuli:
            warn("there is no noise ceiling: each stimulus has a run to itself, whose offset would pass for signal")
            return cls(trials, codes, is_known=False)
        pairs = _Pairs.matched(stimuli, runs)
        bias = _bias(to_numpy(trials[:, spaced_rows(trials.shape[1], SAMPLED_VOXELS)]), stimuli, pairs)
        if bias > SMALL_BIAS:
            warn(
                "repeats lie close together, and neighbouring trials are alike, as under drift or run offsets; "
                "the noise ceiling counts only what exceeds that, so it is too low if similar stimuli follow each other"
            )
        return cls(trials, codes, pairs if abs(bias) > SMALL_BIAS else None)

    def values(self) -> Tensor:
        """(n_voxels,)."""
        return self._weighted(lambda values: values.sum(0, keepdim=True))[0]

    def replicates(self, resampling: Resampling) -> np.ndarray:
        """(n_replicates, n_voxels), for a resampling of the stimuli in the order of their first trials."""

        def sums(values: Tensor) -> Tensor:
            return torch.from_numpy(resampling.sums(to_numpy(values))).to(values.device)

        return to_numpy(self._weighted(sums).float())

    def _weighted(self, summed: Callable[[Tensor], Tensor]) -> Tensor:
        """`summed` turns values (n_stimuli, k) into one or more weighted sums of them."""
        codes, counts = self.codes, torch.bincount(self.codes)[:, None].double()
        total = summed(torch.ones_like(counts))

        def by_stimulus(values: Tensor, stimuli: Tensor) -> Tensor:
            return summed(add_at(values.new_zeros(len(counts), values.shape[1]), 0, stimuli, values))

        def ceiling(trials: Tensor) -> Tensor:
            means = means_by_code(trials, codes)
            shifted = means - means[0]
            variance = summed(shifted.square()) / total - (summed(shifted) / total).square()
            variance *= len(counts) / (len(counts) - 1)
            if self.pairs is None:
                noise = by_stimulus((trials - means[codes]).square(), codes) / summed(counts - 1)
                signal = variance - noise * summed(1 / counts) / total
            else:
                repeats, controls = (torch.from_numpy(rows).to(codes.device) for rows in vars(self.pairs).values())
                excess = trials[controls].diff(dim=0)[0].square() - trials[repeats].diff(dim=0)[0].square()
                stimuli = codes[repeats[0]]
                signal = by_stimulus(excess / 2, stimuli) / by_stimulus(torch.ones_like(excess[:, :1]), stimuli)
            return (signal / variance).clamp(0, 1) * (1 if self.is_known else torch.nan)

        parts = chunks(self.trials.shape[1], 64 * len(self.trials) + 64 * N_REPLICATES)
        return torch.cat([ceiling(widen(self.trials[:, voxels])) for voxels in parts], 1)


def _bias(trials: np.ndarray, codes: np.ndarray, pairs: _Pairs) -> float:
    """How much too high the plain ceiling is on average over voxels, or 0 if chance could give as much.

    Without shared noise, the controls differ as much as any two trials of different stimuli.
    """
    trials = trials[:, np.isfinite(trials).all(0)].astype(np.float64)
    trials = trials[:, (trials != trials[0]).any(0)]
    if not trials.size or pairs.n_distinct_controls < FEWEST_CONTROLS:
        return 0.0
    trials = (trials - trials.mean(0)) / trials.std(0, ddof=1)
    counts = np.bincount(codes)
    means = to_numpy(means_by_code(torch.from_numpy(trials), torch.from_numpy(codes)))
    within = np.square(trials - means[codes]).sum(0).mean() / (len(codes) - len(counts))
    of_means = means.var(0, ddof=1).mean()
    between_any = of_means + within * (1 - np.mean(1 / counts))
    controls = np.unique(pairs.controls, axis=1)
    between_controls = np.square(trials[controls[0]] - trials[controls[1]]).mean(1) / 2
    of_repeats = np.square(trials[pairs.repeats[0]] - trials[pairs.repeats[1]]).mean() / 2
    deficit = (between_any - within) - (between_controls.mean() - of_repeats)
    n_independent = min(len(between_controls), np.unique(np.sort(codes[controls], 0), axis=1).shape[1])
    chance = between_controls.std(ddof=1) / np.sqrt(n_independent) * special.stdtrit(max(n_independent - 1, 1), 0.9995)
    return float(deficit / of_means) if abs(deficit) > chance and of_means > 0 else 0.0
