"""Noise regressors from voxels that ignore the stimuli, after GLMdenoise (Kay, Rokem, Winawer et al. 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from brainenc.bold.design import Basis, run_design
from brainenc.bold.runs import Runs
from brainenc.core.arrays import best_first, cast_like, spaced_rows, to_float64, to_numpy
from brainenc.core.devices import eigh
from brainenc.core.errors import flag, warn
from brainenc.core.memory import cache_chunks
from brainenc.core.progress import track

MOST_REGRESSORS = 20
UNRESPONSIVE = 2  # z of the prediction of left-out runs
RESPONSIVE = 3
SMALLEST_POOL = 50
LARGEST_POOL = 20_000
MOST_JUDGES = 2_000
NEARLY_BEST = 0.95
PENALTY = 0.1  # of the design's mean eigenvalue; it only has to tame overlapping responses


@dataclass(frozen=True)
class Denoising:
    """The noise regressors of some runs, and how their number was chosen.

    Attributes:
        regressors: for each run, (n_volumes, n_regressors) principal components of the pool.
        pool: (n_voxels,) which voxels were unresponsive.
        scores: with 0, 1, 2, ... regressors, the responsive voxels' median r on left-out runs. It may be empty.
        obstacle: why none could be looked for; "" if they were.
    """

    regressors: list[np.ndarray]
    pool: np.ndarray
    scores: np.ndarray
    obstacle: str = ""

    @property
    def n_regressors(self) -> int:
        """How many each run has."""
        return self.regressors[0].shape[1]


def denoised(runs: Runs, denoise: bool | None) -> tuple[Runs, Denoising | None]:
    """Add noise regressors to the runs. With None that is done where it can be, and with True a warning says if not."""
    if denoise is not None and not flag("denoise", denoise):
        return runs, None
    found = find_noise_regressors(runs)
    if denoise and found.obstacle:
        warn(f"no noise regressors are used, since {found.obstacle}")
    return runs.with_regressors(found.regressors), found


def find_noise_regressors(runs: Runs) -> Denoising:
    """Choose the fewest noise regressors that give nearly all of the gain on left-out runs, which are not denoised."""
    n_voxels = runs.series.runs[0].shape[1]
    pool = np.zeros(n_voxels, bool)
    if sum(len(set(of_run.stimuli)) for of_run in runs.events) == len(runs.names):
        return _none(runs, pool, "no stimulus is shown in two runs")

    model = _LeftOutRuns(runs)
    plain = model.estimators(runs.nuisances)
    parts = cache_chunks(n_voxels, 8 * sum(map(len, runs.times)), runs.series.prototype.device)
    z = np.concatenate([model.scores(model.series(part), plain)[1] for part in track(parts, "noise pool")])
    pool = (z < UNRESPONSIVE) & _is_bright(runs)
    if pool.sum() < SMALLEST_POOL:
        return _none(runs, pool, f"only {pool.sum()} voxels are unresponsive; give a wider mask")

    members = np.flatnonzero(pool)
    sampled = torch.from_numpy(members[spaced_rows(len(members), LARGEST_POOL)])
    most = min(MOST_REGRESSORS, *((len(basis) - basis.shape[1]) // 4 for basis in runs.nuisances))
    components = [_principal_components(run, most) for run in model.series(sampled)]

    judges = model.series(torch.from_numpy(best_first(z, MOST_JUDGES)))
    tried = []
    for count in track(range(most + 1), "noise regressors"):
        nuisances = runs.with_regressors([of_run[:, :count] for of_run in components]).nuisances
        tried.append(model.scores(judges, model.estimators(nuisances)))
    correlations, z_values = np.stack(tried, 1)
    is_responsive = z_values.mean(0) > RESPONSIVE  # no one count picks its own judges
    if not is_responsive.any():
        return _none(runs, pool, "no voxel's left-out runs are predicted")
    scores = np.median(correlations[:, is_responsive], 1)
    gains = scores - scores[0]
    count = int(np.argmax(gains >= NEARLY_BEST * gains.max()))
    return Denoising([of_run[:, :count] for of_run in components], pool, scores)


def _none(runs: Runs, pool: np.ndarray, reason: str) -> Denoising:
    return Denoising([np.zeros((len(times), 0)) for times in runs.times], pool, np.zeros(0), reason)


def _is_bright(runs: Runs) -> np.ndarray:
    """Mark the bright voxels (n_voxels,). In raw runs, those outside the head hold only the scanner's noise."""
    brightness = np.nan_to_num(to_numpy(runs.series.runs[0].mean(0)), posinf=0, neginf=0)
    return (brightness > np.percentile(brightness, 99) / 2) | (not runs.series.in_percent)


def _principal_components(series: Tensor, count: int) -> np.ndarray:
    """Compute the principal components (n_volumes, count) of series (n_volumes, n_voxels), each scaled to length 1."""
    scaled = torch.nn.functional.normalize(series, dim=0)
    components = eigh(to_float64(scaled @ scaled.T))[1]
    return to_numpy(components.flip(1)[:, :count])


class _LeftOutRuns:
    """Predicts each run from the amplitudes that its stimuli had in the others, under the canonical HRF."""

    def __init__(self, runs: Runs) -> None:
        self._series = runs.series
        self._numbers = {name: number for number, name in enumerate(runs.names)}
        canonical = Basis.canonical()
        designs = [
            run_design(events, self._numbers, times, canonical, nuisance)
            for events, times, nuisance in zip(runs.events, runs.times, runs.nuisances, strict=True)
        ]
        self._nuisances = [design.nuisance for design in designs]
        self._stimuli = [design.stimuli.to(runs.series.prototype.device) for design in designs]
        self._designs = [_without(design.columns[..., 0], design.nuisance) for design in designs]
        self._predictors = [cast_like(design, runs.series.prototype) for design in self._designs]

    def series(self, voxels: Tensor | slice) -> list[Tensor]:
        return self._series.detrended(voxels, self._nuisances)[0]

    def estimators(self, nuisances: Sequence[np.ndarray]) -> list[Tensor]:
        """Build each run's matrix (n_stimuli, n_volumes) from series to amplitudes, shrunk to their mean by a ridge."""
        estimators = []
        for design, nuisance in zip(self._designs, nuisances, strict=True):
            columns = _without(design, torch.from_numpy(nuisance))
            gram = columns.T @ columns
            identity = torch.eye(len(gram), dtype=gram.dtype, device=gram.device)
            deviation = identity - 1 / len(gram)
            penalty = gram.diagonal().mean() * (PENALTY * deviation + 1e-6 * identity) + 1e-12 * identity
            estimators.append(cast_like(torch.linalg.solve(gram + penalty, columns.T), self._series.prototype))
        return estimators

    def scores(self, series: Sequence[Tensor], estimators: Sequence[Tensor]) -> np.ndarray:
        """Correlate each run with its prediction. Returns r and its z (2, n_voxels), NaN for a flat or broken voxel."""
        amplitudes = [estimator @ run for estimator, run in zip(estimators, series, strict=True)]
        means = torch.stack([of_run.mean(0) for of_run in amplitudes])
        totals = means.new_zeros(len(self._numbers), means.shape[1])
        counts = means.new_zeros(len(self._numbers), 1)
        for stimuli, of_run in zip(self._stimuli, amplitudes, strict=True):
            totals[stimuli] += of_run
            counts[stimuli] += 1

        products = torch.zeros_like(means[0])
        predicted_squares = torch.zeros_like(means[0])
        predicted_lagged = torch.zeros_like(means[0])
        measured_squares = torch.zeros_like(means[0])
        measured_lagged = torch.zeros_like(means[0])
        for number, (stimuli, measured) in enumerate(zip(self._stimuli, series, strict=True)):
            others_mean = (means.sum(0) - means[number]) / (len(means) - 1)
            # The mean counts as one more run, and so stands in for a stimulus that no other run shows.
            expected = (totals[stimuli] - amplitudes[number] + others_mean) / counts[stimuli]
            predicted = self._predictors[number] @ expected
            products += (predicted * measured).sum(0)
            predicted_squares += predicted.square().sum(0)
            predicted_lagged += (predicted[1:] * predicted[:-1]).sum(0)
            measured_squares += measured.square().sum(0)
            measured_lagged += (measured[1:] * measured[:-1]).sum(0)
        r = products / (predicted_squares.sqrt() * measured_squares.sqrt())
        smoothness = (predicted_lagged / predicted_squares) * (measured_lagged / measured_squares)
        n_independent = sum(map(len, series)) * (1 - smoothness) / (1 + smoothness)
        z = r * (n_independent / 2).sqrt()  # halved, since each pair of runs enters twice
        return to_numpy(torch.stack([r, z]))


def _without(columns: Tensor, nuisance: Tensor) -> Tensor:
    return columns - nuisance @ (nuisance.T @ columns)
