"""The noise ceiling from repeats.

Repeats that are close in time, or in one run, share noise, which then passes for signal. Where the data show that,
each pair of repeats is held against pairs of different stimuli that lie as far apart, in the same runs.

An offset that all first, second, ... presentations have in common cancels in the averages, and would pass for noise.
Where the data show one, it is removed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from brainenc.core.arrays import spaced_rows, to_float64, to_numpy
from brainenc.core.devices import add_at
from brainenc.core.errors import InputError, warn
from brainenc.core.memory import chunks
from brainenc.data.splits import run_codes
from brainenc.evaluation.normalised import without_ratio_bias
from brainenc.evaluation.repeats import checked_trials, means_by_code
from brainenc.evaluation.resampling import N_REPLICATES, Resampling
from brainenc.evaluation.serial import SAMPLED_VOXELS, without_run_means

LONG_LAG = 8  # trials; from here on, one more or less hardly matters
FEWEST_CONTROLS = 4
SMALL_BIAS = 0.05  # of a ceiling
SURE = 1e-3  # a p-value


def noise_ceiling(responses: Any, repeats: Any, runs: Any = None) -> Tensor:
    """Estimate the share (n_voxels,), from 0 to 1, of the variance of repeat-averaged responses that is not noise.

    It is the coefficient of determination that the true model would reach on those averages, and its square root
    is that model's Pearson r. Noise variance is pooled over the stimuli that were repeated; repeat counts may differ.

    Args:
        responses: (n, n_voxels), in the order of time, so that drift can be told from signal.
        repeats: (n,) equal for the trials of one stimulus.
        runs: (n,) each trial's run, so that offsets between runs can be too. Where they cannot, all is NaN.

    Returns:
        Float64 (n_voxels,).
    """
    return Ceiling.of(responses, repeats, runs).values()


@dataclass(frozen=True)
class _Pairs:
    """Rows (2, m) of `repeats` of one stimulus, and for each such pair, those of `controls` of two stimuli."""

    repeats: np.ndarray
    controls: np.ndarray

    @classmethod
    def matched(cls, codes: np.ndarray, runs: np.ndarray) -> "_Pairs":
        """Pair each trial with its next repeat. A control is that pair moved along in time, by as little as will do."""
        order = codes.argsort(kind="stable")
        repeats = np.stack([order[:-1], order[1:]])[:, np.diff(codes[order]) == 0]
        sizes = range(1, np.bincount(codes).max() + 1)
        moves = [(sign * size, sign * size) for size in sizes for sign in (1, -1)] + [(0, 1), (0, -1), (1, 0), (-1, 0)]
        controls = np.full_like(repeats, -1)
        for move in moves:
            moved = (repeats + np.array(move)[:, None]).clip(0, len(codes) - 1)
            lags = repeats[1] - repeats[0]
            new_lags = moved[1] - moved[0]
            fits = (codes[moved[0]] != codes[moved[1]]) & (runs[moved] == runs[repeats]).all(0)
            fits &= ((new_lags == lags) | ((lags >= LONG_LAG) & (abs(new_lags - lags) == 1))) & (controls[0] < 0)
            controls[:, fits] = moved[:, fits]
        return cls(repeats[:, controls[0] >= 0], controls[:, controls[0] >= 0])

    @property
    def n_distinct_controls(self) -> int:
        return np.unique(self.controls, axis=1).shape[1]


@dataclass(frozen=True)
class Ceiling:
    """`pairs` are set where repeats share noise. `is_known` is false where that cannot be told from signal.

    `rounds` (n,) counts each stimulus's presentations, and is set where the rounds have offsets.
    """

    trials: Tensor
    codes: Tensor
    pairs: _Pairs | None = None
    is_known: bool = True
    rounds: Tensor | None = None

    @classmethod
    def of(
        cls,
        responses: Any,
        repeats: Any,
        runs: Any = None,
        is_time_series: bool = False,
        order: np.ndarray | None = None,
    ) -> "Ceiling":
        """Prepare a ceiling. `order` (n,) lists the trials in the order of time, if the rows are not in it.

        In a film, neighbouring volumes share signal too, so they cannot serve as controls.
        """
        trials, codes = checked_trials(responses, repeats)
        if order is not None and (np.diff(order) < 0).any():
            trials = trials[torch.from_numpy(order)]
            codes = codes[torch.from_numpy(order)]
            runs = None if runs is None else np.asarray(runs)[order]
        stimuli = to_numpy(codes)
        n_stimuli = int(codes.max()) + 1
        if n_stimuli == len(codes):
            raise InputError("a noise ceiling needs repeats, but no stimulus was shown more than once")
        if n_stimuli < 2:
            raise InputError("a noise ceiling needs repeats of at least 2 distinct stimuli")
        runs = run_codes(runs, len(stimuli))
        if runs.max() > 0 and np.unique(np.stack([runs, stimuli]), axis=1).shape[1] == runs.max() + 1 == n_stimuli:
            warn("there is no noise ceiling: each stimulus has a run to itself, whose offset would pass for signal")
            return cls(trials, codes, is_known=False)
        pairs = _Pairs.matched(stimuli, runs)
        sample = _standardised(to_numpy(trials[:, spaced_rows(trials.shape[1], SAMPLED_VOXELS)]))
        rounds = _rounds_with_offsets(sample, stimuli)
        levelled = sample if rounds is None else without_run_means(sample, rounds)
        bias = 0.0 if is_time_series else _bias(levelled, stimuli, pairs)
        if bias > SMALL_BIAS:
            warn(
                "repeats lie close together, and neighbouring trials are alike, as under drift or run offsets; "
                "the noise ceiling counts only what exceeds that, so it is too low if similar stimuli follow each other"
            )
        if abs(bias) > SMALL_BIAS:
            return cls(trials, codes, pairs)
        return cls(trials, codes, rounds=None if rounds is None else torch.from_numpy(rounds).to(codes.device))

    def values(self) -> Tensor:
        """Compute each voxel's ceiling (n_voxels,)."""
        return self._estimates.clamp(0, 1)

    def unclipped(self) -> np.ndarray:
        """Estimate the ceilings (n_voxels,) without bias, for means over voxels. In noise, half are below 0."""
        return without_ratio_bias(to_numpy(self._estimates), int(self.codes.max()) + 1)

    @cached_property
    def _estimates(self) -> Tensor:
        return self._weighted(lambda values: values.sum(0, keepdim=True))[0]

    def replicates(self, resampling: Resampling) -> np.ndarray:
        """Compute the `unclipped` ceilings (n_replicates, n_voxels) under a resampling of the stimuli.

        Those are in the order of their first trials.
        """

        def sums(values: Tensor) -> Tensor:
            return torch.from_numpy(resampling.sums(to_numpy(values))).to(values.device)

        return without_ratio_bias(to_numpy(self._weighted(sums).float()), int(self.codes.max()) + 1)

    def _weighted(self, summed: Callable[[Tensor], Tensor]) -> Tensor:
        """Compute ceilings with weighted stimuli.

        `summed` turns values (n_stimuli, k) into one or more weighted sums.
        """
        codes = self.codes
        counts = torch.bincount(self.codes)[:, None].double()
        total = summed(torch.ones_like(counts))

        def by_stimulus(values: Tensor, stimuli: Tensor) -> Tensor:
            return summed(add_at(values.new_zeros(len(counts), values.shape[1]), 0, stimuli, values))

        def ceiling(trials: Tensor) -> Tensor:
            means = means_by_code(trials, codes)
            shifted = means - means[0]
            variance = summed(shifted.square()) / total - (summed(shifted) / total).square()
            variance *= len(counts) / (len(counts) - 1)
            if self.pairs is None:
                residuals = trials - means[codes]
                n_free = summed(counts - 1)
                if self.rounds is not None:
                    residuals = residuals - means_by_code(residuals, self.rounds)[self.rounds]
                    n_free = n_free * (len(counts) - 1) / len(counts)
                noise = by_stimulus(residuals.square(), codes) / n_free
                signal = variance - noise * summed(1 / counts) / total
            else:
                repeats, controls = (torch.from_numpy(rows).to(codes.device) for rows in vars(self.pairs).values())
                excess = trials[controls].diff(dim=0)[0].square() - trials[repeats].diff(dim=0)[0].square()
                stimuli = codes[repeats[0]]
                signal = by_stimulus(excess / 2, stimuli) / by_stimulus(torch.ones_like(excess[:, :1]), stimuli)
            return signal / variance * (1 if self.is_known else torch.nan)

        parts = chunks(self.trials.shape[1], 64 * len(self.trials) + 64 * N_REPLICATES)
        return torch.cat([ceiling(to_float64(self.trials[:, voxels])) for voxels in parts], 1)


def _standardised(trials: np.ndarray) -> np.ndarray:
    """Z-score the voxels, and drop those that are constant or hold NaN."""
    trials = trials[:, np.isfinite(trials).all(0)].astype(np.float64)
    trials = trials[:, (trials != trials[0]).any(0)]
    return (trials - trials.mean(0)) / trials.std(0, ddof=1)


def _rounds_with_offsets(trials: np.ndarray, codes: np.ndarray) -> np.ndarray | None:
    """Number each trial's presentation of its stimulus (n,), if all have as many and those differ in their means.

    Voxels may share all their noise, so the F-test is that of a single one.
    """
    counts = np.bincount(codes)
    if not trials.size or np.ptp(counts):
        return None
    n_stimuli = len(counts)
    n_rounds = counts[0]
    order = codes.argsort(kind="stable")
    table = trials[order].reshape(n_stimuli, n_rounds, -1)
    residuals = table - table.mean(1, keepdims=True)
    between = n_stimuli * np.square(residuals.mean(0)).sum()
    within = np.square(residuals).sum() - between
    f_ratio = between * (n_stimuli - 1) / max(within, 1e-300)
    if special.fdtrc(n_rounds - 1, (n_rounds - 1) * (n_stimuli - 1), f_ratio) > SURE:
        return None
    return order.argsort() % n_rounds


def _bias(trials: np.ndarray, codes: np.ndarray, pairs: _Pairs) -> float:
    """Estimate how much too high the plain ceiling is on average over voxels, or 0 if chance could give as much.

    Without shared noise, the controls differ as much as any two trials of different stimuli.
    """
    if not trials.size or pairs.n_distinct_controls < FEWEST_CONTROLS:
        return 0.0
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
    by_chance = special.stdtrit(max(n_independent - 1, 1), 1 - SURE / 2) / np.sqrt(n_independent)
    products = (trials[controls[0]] * trials[controls[1]]).mean(1)
    are_alike = products.mean() > by_chance * products.std(ddof=1)
    is_sure = are_alike or abs(deficit) > by_chance * between_controls.std(ddof=1)
    return float(deficit / of_means) if is_sure and of_means > 0 else 0.0
