import numpy as np
import pytest
import torch
from scipy import linalg

from brainenc import InputError
from brainenc.bold import estimate_amplitudes, estimate_trials
from brainenc.solvers.glm import confounds as solver
from tests.bold.designs import TR, draw_events, mean_r, response, runs_of
from tests.pretend_gpu import pretend_gpu

QUICK = {"n_folds": None, "standard_errors": False}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_showings", "gap", "method"), [(1, 4, "trials"), (2, 2, "trials"), (30, 4, "trials"), (10, 2, "least_squares")]
)
@pytest.mark.filterwarnings("ignore:the design hardly")
def test_the_design_chooses_a_method_that_is_as_good_as_the_best(n_showings, gap, method, rng):
    events = draw_events(rng, max(240 // n_showings, 12), n_showings, per_run=60, gap=gap)
    planted = rng.normal(1, 0.7, (max(240 // n_showings, 12), 30))
    runs = runs_of(rng, events, planted, noise=1.5, shift=0.7)
    found = estimate_amplitudes(runs, events, TR, hrf="auto", **QUICK)
    rivals = [estimate_amplitudes(runs, events, TR, hrf=hrf, **QUICK) for hrf in ("canonical", "fitted")]
    assert [result.method for result in (found, *rivals)] == [method, "least_squares", "vu2011"]
    assert mean_r(found.amplitudes, planted) > max(mean_r(rival.amplitudes, planted) for rival in rivals) - 0.015


@pytest.mark.parametrize("method", ["trials", "least_squares"])
@pytest.mark.parametrize(
    "shape", [{"shift": -1.5}, {"shift": 2}, {"stretch": 0.75}, {"stretch": 1.4}, {"stretch": 0.78, "shift": 2.3}]
)
def test_an_early_late_narrow_or_wide_hrf_biases_neither_amplitudes_nor_errors(shape, method, rng):
    events = draw_events(rng, 24, 4, gap=5)
    planted = rng.normal(2, 0.7, (24, 20))
    found = estimate_amplitudes(runs_of(rng, events, planted, 0.4, **shape), events, TR, hrf="auto", method=method)
    assert found.amplitudes.mean() / planted.mean() == pytest.approx(1, abs=0.06)
    assert 0.6 < np.mean((found.amplitudes - planted) ** 2) / np.mean(found.standard_errors**2) < 1.6
    assert np.median(found.left_out_score) > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("hrf", ["auto", "fitted"])
def test_errors_and_left_out_runs_are_honest_in_slow_noise(hrf, rng):
    events = draw_events(rng, 24, 6, gap=4)
    planted = np.hstack([np.zeros((24, 80)), rng.normal(1, 0.5, (24, 80))])
    runs = runs_of(rng, events, planted, 0.8)
    slow = linalg.cholesky(linalg.toeplitz(0.92 ** np.arange(len(runs[0]))), lower=True)
    runs = [run + 0.8 * slow @ rng.standard_normal(run.shape) for run in runs]
    found = estimate_amplitudes(runs, events, TR, hrf=hrf)
    for voxels in (slice(80), slice(80, None)):
        true = np.mean((found.amplitudes - planted)[:, voxels] ** 2)
        assert 0.65 < true / np.mean(found.standard_errors[:, voxels] ** 2) < 1.35
    assert np.median(found.left_out_score[:80]) < 0 < np.median(found.left_out_score[80:])


@pytest.mark.slow
@pytest.mark.parametrize("strength", [0, 0.5, 3])
def test_optional_confounds_cost_nothing_without_artefacts_and_remove_them_if_there_are(strength, rng):
    events = draw_events(rng, 120, 1, per_run=60, gap=4)
    planted = rng.normal(1, 0.7, (120, 30))
    runs = runs_of(rng, events, planted, 0.7)
    motion = [np.cumsum(rng.standard_normal((len(run), 12)), 0) / 5 for run in runs]
    confounds = [np.hstack([columns, np.gradient(columns, axis=0) * 7]) for columns in motion]
    runs = [
        run + strength * columns @ rng.standard_normal((24, 30)) / 5
        for run, columns in zip(runs, confounds, strict=True)
    ]
    r = {
        key: mean_r(estimate_amplitudes(runs, events, TR, hrf="auto", **{key: given}, **QUICK).amplitudes, planted)
        for key, given in (("device", None), ("confounds", confounds), ("optional_confounds", confounds))
    }
    assert r["optional_confounds"] > max(r.values()) - 0.01
    assert r["optional_confounds"] > min(r.values()) + 0.015


def test_the_weights_of_confounds_are_the_posterior_mean(rng, monkeypatch):
    for name, value in (("RHOS", 0.3), ("PENALTIES", 0.2), ("VARIANCES", 0.25)):
        monkeypatch.setattr(solver, name, (value,))
    trials = response(2.0 * np.arange(50)[:, None] - np.arange(4, 80, 7))
    confounds, series = rng.standard_normal((50, 4)), rng.standard_normal((50, 3))
    constant = np.full((50, 1), 50**-0.5)
    free = linalg.null_space(constant.T)
    noise = free.T @ linalg.toeplitz(0.3 ** np.arange(50)) @ free / (1 - 0.3**2)
    of_trials = free.T @ trials @ trials.T @ free
    penalty = 0.2 * np.trace(np.linalg.solve(noise, of_trials)) / trials.shape[1]
    covariance = noise + of_trials / penalty + 0.25 * free.T @ confounds @ confounds.T @ free
    expected = 0.25 * confounds.T @ free @ np.linalg.solve(covariance, free.T @ series)
    lists = ([torch.from_numpy(values)] for values in (trials, constant, confounds))
    found = solver.ConfoundWeights(*lists, torch.zeros(0).double())([torch.from_numpy(series)])
    np.testing.assert_allclose(found[0], expected, atol=1e-10)


@pytest.mark.parametrize("method", ["trials", "least_squares"])
def test_the_methods_run_on_a_pretended_gpu(method, rng):
    events = draw_events(rng, 12, 4)
    runs = runs_of(rng, events, rng.normal(2, 0.7, (12, 3)), shift=1)
    options = {
        "hrf": "auto",
        "method": method,
        "optional_confounds": [rng.standard_normal((len(run), 2)) for run in runs],
    }
    expected = estimate_amplitudes(runs, events, TR, **options)
    with pretend_gpu("cuda"):
        found = estimate_amplitudes(runs, events, TR, device="cuda", **options)
    np.testing.assert_allclose(found.amplitudes, expected.amplitudes, atol=1e-4)


def test_bad_choices_are_named(rng):
    events = draw_events(rng, 12, 2)
    runs = runs_of(rng, events, np.ones((12, 2)))
    with pytest.raises(InputError, match="one of auto, trials, least_squares, vu2011"):
        estimate_amplitudes(runs, events, TR, method="best")
    with pytest.raises(InputError, match="n_harmonics is for method=vu2011"):
        estimate_amplitudes(runs, events, TR, method="trials", n_harmonics=2)
    with pytest.raises(InputError, match="optional_confounds for each of the 1 runs"):
        estimate_trials(runs, events, TR, optional_confounds=[])
