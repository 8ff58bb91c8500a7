"""A stimulus's amplitude as the mean of its penalised single trials."""

import numpy as np
import torch
from scipy import sparse

from brainenc.bold.design import Basis
from brainenc.bold.found import Amplitudes, Wanted
from brainenc.bold.runs import Runs
from brainenc.bold.trial_design import TrialDesign
from brainenc.bold.trials import fit_trials
from brainenc.core.arrays import cast_like, to_numpy
from brainenc.core.memory import cache_chunks


def averaged_trials(given: Runs, fixed: Basis | None, wanted: Wanted) -> Amplitudes:
    """Estimate every trial, under a `fixed` HRF or the library's, and average each stimulus's trials."""
    fit = fit_trials(given, fixed, wanted.is_white, is_penalised=True, pools_hrfs=True)
    trials = fit.trials
    design = fit.design
    is_shown = np.isin(given.names, design.stimuli)
    names = np.array(given.names)[is_shown].tolist()
    number_of = {name: number for number, name in enumerate(names)}
    stimuli = np.array([number_of[name] for name in design.stimuli])  # (n_trials,)
    presentations = given.presentations[is_shown]
    amplitudes = _means(trials.amplitudes, stimuli, design.is_determined, len(names))

    errors = score = None
    if wanted.standard_errors:
        # All runs' trials are drawn to one mean, so their disagreement does not show that mean's error.
        errors = np.sqrt(_variances_between_runs(trials.amplitudes, amplitudes, stimuli, design) + fit.variance_of_mean)
    if wanted.folds:
        score = _left_out_score(given, design, fit.hrfs, trials.amplitudes, stimuli, wanted.folds)
    return Amplitudes(
        stimuli=names,
        amplitudes=amplitudes,
        standard_errors=errors,
        unit=trials.unit,
        hrf=trials.hrf,
        hrf_times=trials.hrf_times,
        rho=trials.rho,
        left_out_score=score,
        converged=~np.isnan(amplitudes).all(0),
        presentations=presentations,
    )


def _means(trials: np.ndarray, stimuli: np.ndarray, is_used: np.ndarray, n_stimuli: int) -> np.ndarray:
    """Average the used trials (n_trials, n_voxels) of each stimulus. One without any gets NaN."""
    counts = np.bincount(stimuli[is_used], minlength=n_stimuli)
    weights = (1 / counts[stimuli[is_used]]).astype(trials.dtype)
    means = sparse.csr_array((weights, (stimuli[is_used], np.flatnonzero(is_used))), (n_stimuli, len(trials))) @ trials
    means[counts == 0] = np.nan
    return means


def _variances_between_runs(
    trials: np.ndarray, means: np.ndarray, stimuli: np.ndarray, design: TrialDesign
) -> np.ndarray:
    """Find the means' variances (n_stimuli, n_voxels) from how the runs disagree; NaN without two runs.

    With n_r of a stimulus's N trials in run r, Σ n_r² (mean_r - mean)² is expected to be σ² (N - Σ n_r² / N).
    """
    squares = np.zeros_like(means)
    counts = np.zeros(len(means))
    squared_counts = np.zeros(len(means))
    for run in np.unique(design.runs[design.is_determined]):
        rows = np.flatnonzero((design.runs == run) & design.is_determined)
        shown, numbers, in_run = np.unique(stimuli[rows], return_inverse=True, return_counts=True)
        run_means = _means(trials[rows], numbers, np.ones(len(rows), bool), len(shown))
        squares[shown] += np.square(in_run[:, None] * (run_means - means[shown]))
        counts[shown] += in_run
        squared_counts[shown] += in_run**2
    divisors = counts**2 - squared_counts
    squares /= np.where(divisors > 0, divisors, np.nan)[:, None]
    return squares


def _left_out_score(
    given: Runs, design: TrialDesign, hrfs: np.ndarray, trials: np.ndarray, stimuli: np.ndarray, folds: list[list[int]]
) -> np.ndarray:
    """Predict each fold's runs from the other runs' trials. Returns the coefficient of determination (n_voxels,)."""
    prototype = given.series.prototype
    scores = np.empty(len(hrfs), trials.dtype)
    for hrf in np.unique(hrfs):
        members = np.flatnonzero(hrfs == hrf)
        pairs = zip(design.columns, design.nuisances, strict=True)
        regressors = [cast_like(columns[hrf] - basis @ (basis.T @ columns[hrf]), prototype) for columns, basis in pairs]
        for part in cache_chunks(len(members), 4 * sum(map(len, given.times)), prototype.device):
            voxels = members[part]
            series, _ = given.series.detrended(torch.from_numpy(voxels).to(prototype.device), design.nuisances)
            of_voxels = np.nan_to_num(trials[:, voxels])
            missed = torch.zeros_like(series[0][0])
            for fold in folds:
                is_kept = design.is_determined & ~np.isin(design.runs, fold)
                means = _means(of_voxels, stimuli, is_kept, stimuli.max() + 1)
                is_unseen = np.isnan(means[:, 0])
                means[is_unseen] = means[~is_unseen].sum(0) / max(np.count_nonzero(~is_unseen), 1)
                for run in fold:
                    expected = torch.from_numpy(means[stimuli[design.runs == run]]).to(prototype)
                    missed += (series[run] - regressors[run] @ expected).square().sum(0)
            total = torch.stack([run.square().sum(0) for run in series]).sum(0)
            scores[voxels] = to_numpy(1 - missed / total)
    return scores
