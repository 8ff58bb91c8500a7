import numpy as np
import pandas as pd
import pytest
import torch
from scipy import linalg, signal

from benchmarks.overlapping_trials import TR, least_squares_all, least_squares_separate, simulate
from benchmarks.trials import STEPS
from brainenc import BrainencWarning, InputError
from brainenc.bold import Events, estimate_amplitudes, estimate_trials
from brainenc.evaluation import noise_ceiling
from brainenc.solvers.glm.single_trials import Detrended, TrialRidge
from brainenc.solvers.glm.trial_pairs import TrialPairs
from tests.pretend_gpu import pretend_gpu


@pytest.fixture(scope="module")
def study():
    return simulate(n_runs=6, n_trials=30, n_voxels=360, n_responsive=90)


@pytest.fixture(scope="module")
def steps(study):
    return [estimate_trials(study.runs, study.events, TR, **settings) for settings in STEPS.values()]


@pytest.mark.slow
def test_each_step_recovers_the_planted_trials_better(study, steps):
    assert (np.diff([study.recovery(found.amplitudes) for found in steps]) > 0.03).all()


@pytest.mark.slow
@pytest.mark.parametrize("peer", [least_squares_all, least_squares_separate])
def test_the_whole_beats_nilearn(study, steps, peer):
    assert study.recovery(steps[-1].amplitudes) > study.recovery(peer(study, "ar1")) + 0.1


def test_the_planted_scale_hrfs_and_noise_are_found(study, steps):
    found = steps[-1]
    slope, offset = np.polyfit(study.planted.ravel(), found.amplitudes[:, :90].ravel(), 1)
    assert (slope, offset) == pytest.approx((1, 0), abs=0.1)
    peaks = [np.median(found.time_to_peak[first:90:9]) for first in range(9)]
    np.testing.assert_allclose(peaks, np.linspace(3.5, 7.5, 9), atol=0.6)
    assert np.median(found.rho) == 0.3
    assert 3 <= found.denoising.n_regressors <= 6  # of four sources
    assert found.denoising.pool[90:].mean() > 0.9 > 0.2 > found.denoising.pool[:90].mean()


def test_the_ridge_is_generalised_least_squares_with_a_free_mean(rng):
    rho, designs = 0.45, [rng.random((n, k)) for n, k in ((30, 4), (26, 6))]
    drifts = [linalg.orth(np.vander(np.arange(len(design)), 2)) for design in designs]
    series = [rng.standard_normal((len(design), 3)) for design in designs]
    penalties = np.array([0.1, 2.0])
    as_tensors = [[torch.from_numpy(array) for array in arrays] for arrays in (designs, drifts, series)]
    ridge = TrialRidge(*as_tensors[:2], torch.arange(10) != 2, rho, torch.from_numpy(penalties), as_tensors[2][0])
    z, unexplained = ridge.project(Detrended.of(as_tensors[2]))

    x, drift, y = linalg.block_diag(*designs), linalg.block_diag(*drifts), np.vstack(series)
    noise = linalg.block_diag(*(linalg.toeplitz(rho ** np.arange(len(run))) / (1 - rho**2) for run in series))
    white = linalg.inv(linalg.cholesky(noise, lower=True))
    left = linalg.null_space((white @ drift).T).T @ white
    gram = x.T @ left.T @ left @ x
    np.testing.assert_allclose(ridge.least_squares(z), linalg.solve(gram, x.T @ left.T @ left @ y))
    for number, penalty in enumerate(penalties * np.trace(gram) / 10):
        fixed = np.c_[x.sum(1), drift]
        covariance = noise + x @ x.T / penalty
        information = fixed.T @ linalg.solve(covariance, fixed)
        weights = linalg.solve(information, fixed.T @ linalg.solve(covariance, y))
        pulls = linalg.solve(covariance, y - fixed @ weights)
        deviance = 51 * np.log((y * pulls).sum(0)) + np.log(linalg.det(covariance) * linalg.det(information))
        np.testing.assert_allclose(ridge.deviance(z, unexplained)[number], deviance)

        own = np.diag(linalg.solve(gram + penalty * np.eye(10), gram))
        gains = np.repeat([own[[0, 1, 3]].mean(), own[4:].mean()], [4, 6])[:, None]
        found = ridge.amplitudes(z, ridge.means(z)[number], number)
        np.testing.assert_allclose(found, weights[0] + x.T @ pulls / penalty / gains)
        error = np.square(left @ noise @ pulls).sum(0) / (52 - own.sum() - 1) ** 2
        np.testing.assert_allclose(ridge.left_out_error(z, unexplained)[number], error)


def test_pairs_leave_out_all_that_touch_a_run(rng):
    stimuli, runs, precision = rng.integers(0, 5, 40), np.arange(40) // 10, rng.random(40).round(1)
    targets, first, second = torch.from_numpy(rng.standard_normal((3, 40, 2)))
    pairs = TrialPairs(*map(torch.from_numpy, (stimuli, runs, precision)), targets)
    i, j = np.nonzero((stimuli[:, None] == stimuli) & (runs[:, None] != runs) & (np.outer(precision, precision) > 0))
    errors = [pairs.errors_without_each_run(each, *pairs.targets(targets)) for each in (first, second)]
    gain = precision[j, None] * ((first[i] - targets[j]) ** 2 - (second[i] - targets[j]) ** 2).numpy()
    expected = [gain[(runs[i] != run) & (runs[j] != run)].sum(0) for run in range(4)]
    np.testing.assert_allclose(errors[0] - errors[1], expected)
    assert pairs.correlation(first)[0] == pytest.approx(np.corrcoef(first[i, 0], first[j, 0])[0, 1])


@pytest.mark.slow
@pytest.mark.parametrize("n_responsive", [0, 90])
@pytest.mark.filterwarnings("ignore:no noise regressors")
def test_selection_does_not_inflate_the_ceilings_of_noise(n_responsive):
    noise = simulate(n_runs=6, n_trials=30, n_voxels=1500, n_responsive=n_responsive, seed=1)
    rng = np.random.default_rng(2)
    for run in noise.runs:  # each voxel's own, so that their mean is known well
        run[:, 300:] = 100 + signal.lfilter([1], [1, -0.3], rng.standard_normal(run[:, 300:].shape), axis=0)
    found = estimate_trials(noise.runs, noise.events, TR)
    trials = found.amplitudes[:, 300:]
    assert abs(found.reliability[300:].mean() + 1 / len(trials)) < 0.008
    by_chance = noise_ceiling(trials, rng.permutation(found.stimuli)).mean()
    assert noise_ceiling(trials, found.stimuli).mean() < by_chance + 0.01


@pytest.mark.slow
def test_noise_regressors_help_amplitudes_of_stimuli_too_and_only_if_noise_is_shared(study):
    def recovery(denoise):
        found = estimate_amplitudes(study.runs, study.events, TR, hrf="canonical", n_folds=None, denoise=denoise)
        rows = [found.stimuli.index(name) for events in study.events for name in events.stimuli]
        return study.recovery(found.amplitudes[rows])

    assert recovery(True) > recovery(False) + 0.03
    clean = simulate(n_runs=6, n_trials=30, n_voxels=360, n_responsive=90, shared=0)
    assert estimate_trials(clean.runs, clean.events, TR, hrf="canonical").denoising.n_regressors <= 1


@pytest.mark.slow
def test_real_trials_agree_with_a_model_free_estimate(real_data):
    table = pd.read_csv(real_data("event_related/event_related_fmri.csv"))
    parts = np.split(table[["bold", "events"]].to_numpy(), 12)
    runs = [part[:, :1] for part in parts]
    events = [Events(2.0 * np.flatnonzero(part[:, 1]), part[part[:, 1] > 0, 1]) for part in parts]
    lags = np.stack([np.roll(table["events"] == kind, lag) for kind in range(1, 7) for lag in range(16)], 1)
    free = np.linalg.lstsq(np.c_[lags, np.ones(len(table))], table["bold"])[0][:-1].reshape(6, 16)
    for noise in ("ar1", "white"):
        found = estimate_trials(runs, events, 2, denoise=False, noise=noise)
        conditions = pd.Series(found.amplitudes[:, 0]).groupby(found.stimuli)
        assert (conditions.mean() > 3 * conditions.sem()).all()
        assert abs(found.time_to_peak[0] - 2 * free.mean(0).argmax()) <= 1
    # The series is smoothed in time, which halves the amplitudes under AR(1) noise; these are under white noise.
    assert (abs(conditions.mean() - free.max(1)) < 3 * conditions.sem()).all()


def test_trials_that_cannot_be_known_are_nan_and_other_conditions_are_fitted(rng):
    onsets = [6, 20, 20, 40, 60, 80, 99.5, 12, 50]
    events = Events(onsets, ["a", "b", "c", "a", "b", "c", "a", "press", "press"], others=["press"])
    times = np.arange(100.0)[:, None] - onsets
    responses = np.where(
        times > 0, times**5 * np.exp(-times.clip(0)) / 120 - times**15 * np.exp(-times.clip(0)) / 7.846e12, 0
    )
    bold = responses / responses.max() @ [1, 2, 2, 3, 4, 5, 6, 9, 9]
    run = np.c_[bold, np.full(100, np.nan), np.zeros(100)] + 1e-4 * rng.standard_normal((100, 1)) * [1, 1, 0]
    with pytest.warns(BrainencWarning, match=r"3 trials \(run 1 at 20 s|1 of 3 voxels") as caught:
        found = estimate_trials([run], [events], 1, denoise=False)
    assert len(caught) == 2
    np.testing.assert_allclose(found.amplitudes[:, 0], [1, np.nan, np.nan, 3, 4, 5, np.nan], atol=0.05)
    assert np.isnan(found.amplitudes[:, 1]).all()
    assert np.isnan([*found.reliability, *found.rho[1:], *found.time_to_peak[1:]]).all()


def test_more_trials_than_volumes_need_the_ridge(rng):
    arguments = [rng.standard_normal((40, 2))], [Events(np.arange(0, 70, 0.7), np.arange(100))], 2
    with pytest.raises(InputError, match="too dense without a ridge"):
        estimate_trials(*arguments, denoise=False, ridge=False)
    with pytest.warns(BrainencWarning, match="no stimulus is shown in two runs"):
        assert np.isfinite(estimate_trials(*arguments).amplitudes).all()


@pytest.mark.parametrize("kind", ["cuda", "mps"])
def test_a_pretended_gpu_and_small_chunks_change_nothing(study, kind, monkeypatch):
    arguments = [run[:, 70:150] for run in study.runs[:4]], study.events[:4], TR
    expected = estimate_trials(*arguments, hrf="canonical", noise="white")
    monkeypatch.setattr("brainenc.core.memory.CACHE_BUDGET", 60_000)
    with pretend_gpu(kind):
        found = estimate_trials(*arguments, hrf="canonical", noise="white", device=kind)
    np.testing.assert_allclose(found.amplitudes, expected.amplitudes, atol=1e-3)
