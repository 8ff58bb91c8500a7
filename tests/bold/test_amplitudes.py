"""All runs here are simulated, except where a test says otherwise."""

import itertools

import numpy as np
import pytest
import torch
from scipy import linalg, optimize, signal, stats

from brainenc import BrainencWarning, InputError
from brainenc.bold import Events, estimate_amplitudes, read_events
from brainenc.bold.events import read_confounds

TR, N_VOLUMES = 1.5, 160
FINE = np.arange(0, 32, 0.25)


def canonical(t):
    return stats.gamma.pdf(t, 16) / -6 + stats.gamma.pdf(t, 6)


def design_of(events, names, response=canonical):
    """Impulses, scaled to a peak of 1."""
    lags = TR * np.arange(N_VOLUMES)[:, None] - events.onsets
    return response(lags) * (lags < 32) @ (np.array(events.stimuli)[:, None] == names) / response(FINE).max()


def draw_events(rng, n_runs, n_stimuli=6, shift=0):
    onsets = 4 + 7 * np.arange(30)
    return [
        Events(onsets + rng.uniform(0, 3, 30), [f"s{k % n_stimuli + shift * run:02}" for k in rng.permutation(30)])
        for run in range(n_runs)
    ]


def simulate(rng, events, n_voxels, noise=0.5, rho=0.4, response=canonical):
    names = sorted({name for own in events for name in own.stimuli})
    planted = rng.normal(1.5, 1, (len(names), n_voxels))
    runs = []
    for own in events:
        drift = np.vander(np.linspace(-1, 1, N_VOLUMES), 4) @ rng.standard_normal((4, n_voxels))
        innovations = noise * rng.standard_normal((N_VOLUMES, n_voxels))
        runs.append(
            design_of(own, names, response) @ planted + drift + signal.lfilter([1], [1, -rho], innovations, axis=0)
        )
    return runs, planted


def whole_design(events, names, extra=None, response=canonical):
    drift = np.vander(np.linspace(-1, 1, N_VOLUMES), 4)
    nuisance = [drift if extra is None else np.c_[drift, extra[run]] for run in range(len(events))]
    return np.c_[np.concatenate([design_of(own, names, response) for own in events]), linalg.block_diag(*nuisance)]


@pytest.mark.usefixtures("small_chunks")
def test_a_fixed_hrf_equals_generalised_least_squares(rng, device):
    events, confounds = draw_events(rng, 3, shift=2), rng.standard_normal((3, N_VOLUMES, 2))
    runs = [run + extra[:, :1] for run, extra in zip(simulate(rng, events, 40)[0], confounds, strict=True)]
    redundant = [np.c_[extra, extra.sum(1), np.ones(N_VOLUMES)] for extra in confounds]
    found = estimate_amplitudes(runs, events, TR, hrf="canonical", confounds=redundant, device=device)
    design, bold = whole_design(events, found.stimuli, confounds), np.concatenate(runs)
    for voxel in range(0, 40, 8):
        precision = np.kron(np.eye(3), np.linalg.inv(linalg.toeplitz(found.rho[voxel] ** np.arange(N_VOLUMES))))
        expected = np.linalg.solve(design.T @ precision @ design, design.T @ precision @ bold[:, voxel])
        np.testing.assert_allclose(found.amplitudes[:, voxel], expected[:10], atol=1e-4)


@pytest.mark.parametrize("rho", [-0.2, 0, 0.3, 0.6])
def test_the_noise_is_recovered_although_many_stimuli_absorb_it(rng, rho):
    events = draw_events(rng, 4, 30, shift=25)
    runs, _ = simulate(rng, events, 200, rho=rho)
    assert estimate_amplitudes(runs, events, TR, hrf="canonical", n_folds=None).rho.mean() == pytest.approx(
        rho, abs=0.02
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["ar1", "white"])
def test_a_fixed_hrf_agrees_with_nilearn(rng, noise):
    import pandas as pd
    from nilearn.glm import ARModel
    from nilearn.glm.first_level import make_first_level_design_matrix, run_glm

    (events,) = draw_events(rng, 1)
    events = Events(events.onsets, events.stimuli, rng.choice([1.0, 2.5], 30))
    table = pd.DataFrame({"onset": events.onsets, "duration": events.durations, "trial_type": events.stimuli})
    options = {"hrf_model": "spm", "drift_model": "polynomial", "drift_order": 3, "oversampling": 500}
    design = make_first_level_design_matrix(TR * np.arange(N_VOLUMES) + 0.75, table, **options).to_numpy()
    bold = design @ rng.normal(10, 5, (10, 30)) + signal.lfilter(
        [1], [1, -0.4], rng.normal(0, 0.5, (N_VOLUMES, 30)), axis=0
    )
    labels, fits = run_glm(bold, design, "ar1" if noise == "ar1" else "ols")
    theirs = np.empty((6, 30))
    for label, fit in fits.items():
        theirs[:, labels == label] = fit.theta[:6]
    found = estimate_amplitudes([bold], [events], TR, hrf="canonical", noise=noise, reference_time=0.75, scaling="none")
    area = lambda t: stats.gamma.cdf(t, 6) - stats.gamma.cdf(t, 16) / 6  # noqa: E731
    peak = (area(FINE) - area(FINE - np.median(events.durations))).max() / area(32)  # theirs has unit area
    assert np.corrcoef(found.amplitudes.ravel(), theirs.ravel())[0, 1] > 0.9999
    if noise == "ar1":  # nilearn takes the residuals' autocorrelation as it is, which is too low; give it ours
        theirs = np.hstack([ARModel(design, [rho]).fit(bold[:, [k]]).theta[:6] for k, rho in enumerate(found.rho)])
    np.testing.assert_allclose(found.amplitudes, theirs * peak, atol=0.03)


@pytest.mark.parametrize(("n_stimuli", "shift"), [(6, 0), (10, 8)])  # as one block, and as a block a run
@pytest.mark.parametrize("shape", [4.5, 7.5])
def test_planted_hrfs_and_amplitudes_are_recovered(rng, n_stimuli, shift, shape):
    def response(t):
        return stats.gamma.pdf(t, shape, scale=0.9)

    events = draw_events(rng, 6, n_stimuli, shift)
    runs, planted = simulate(rng, events, 12, noise=0.3, response=response)
    runs = [np.c_[run, -run[:, 0]].astype(np.float32) for run in runs]
    found, fixed = (estimate_amplitudes(runs, events, TR, hrf=hrf) for hrf in ("fitted", "canonical"))
    assert np.corrcoef(found.hrf.T, response(found.hrf_times))[-1].min() > 0.98
    assert np.abs(found.time_to_peak - 0.9 * (shape - 1)).max() <= 0.5
    errors = [np.abs(own.amplitudes[:, :12] - planted).mean() for own in (found, fixed)]
    assert errors[0] < min(0.2, errors[1])
    assert (found.left_out_score > fixed.left_out_score).all()
    np.testing.assert_allclose(found.amplitudes[:, -1], -found.amplitudes[:, 0], atol=1e-3)
    assert found.converged.all()


@pytest.mark.parametrize("shift", [0, 6])
def test_the_alternation_reaches_scipys_optimum(rng, shift):
    events = draw_events(rng, 2, shift=shift)
    runs, planted = simulate(rng, events, 1, response=lambda t: stats.gamma.pdf(t, 5))
    found = estimate_amplitudes(runs, events, TR, noise="white")
    phases = [(np.cos, 0), *itertools.product((np.cos, np.sin), (1, 2, 3))]
    basis = [lambda t, f=f, k=k: f(k * np.pi * t / 8) * ((t >= 0) & (t < 16)) for f, k in phases]
    columns = np.stack([whole_design(events, found.stimuli, response=own) for own in basis], 2)
    k, drift = len(planted), np.linalg.qr(columns[:, len(planted) :, 0]).Q

    def residuals(p):
        left = np.concatenate(runs)[:, 0] - columns[:, :k] @ p[k:] @ p[:k]
        return left - drift @ (drift.T @ left)

    best = optimize.least_squares(residuals, np.r_[planted[:, 0], np.ones(7)]).x
    curve = best[k:] @ [own(found.hrf_times) / own(FINE).max() for own in basis]
    np.testing.assert_allclose(found.hrf * found.amplitudes.T, np.outer(curve, best[:k]), atol=0.01)


def test_fitted_hrfs_come_to_rest_on_noise_in_few_steps(rng, monkeypatch):
    """Plain alternation leaves a third of these voxels moving after so many."""
    monkeypatch.setattr("brainenc.bold.glm.MAX_STEPS", 30)
    events = draw_events(rng, 4, n_stimuli=30, shift=15)
    runs = list(rng.standard_normal((4, N_VOLUMES, 100)))
    found = estimate_amplitudes(runs, events, TR, noise="white", n_folds=None, standard_errors=False)
    assert found.converged.mean() > 0.95


def test_errors_are_those_of_flipping_whole_runs_residuals(rng):
    events = draw_events(rng, 1) * 4
    runs, _ = simulate(rng, events, 3)
    found = estimate_amplitudes(runs, events, TR, hrf="canonical", noise="white")
    design, bold = whole_design(events, found.stimuli), np.concatenate(runs)
    fitted = design @ np.linalg.lstsq(design, bold)[0]
    flips = (np.repeat(signs, N_VOLUMES)[:, None] for signs in itertools.product((1, -1), repeat=4))
    draws = [np.linalg.lstsq(design, fitted + flip * (bold - fitted))[0][:6] for flip in flips]
    np.testing.assert_allclose(found.standard_errors, np.std(draws, 0) * (4 / 3) ** 0.5, rtol=1e-3)


@pytest.mark.parametrize("hrf", ["canonical", "fitted"])
def test_errors_match_the_scatter_of_repeated_experiments(rng, hrf):
    events = draw_events(rng, 5, 10, shift=4)
    signal_alone, _ = simulate(rng, events, 1, noise=0)
    noise = [signal.lfilter([1], [1, -0.4], rng.standard_normal((N_VOLUMES, 500)), axis=0) for _ in events]
    found = estimate_amplitudes(
        [a + 0.7 * b for a, b in zip(signal_alone, noise, strict=True)], events, TR, hrf=hrf, n_folds=None
    )
    repeated = (found.presentations > 0).sum(1) > 1
    assert np.isnan(found.standard_errors[~repeated]).all()
    ratios = np.sqrt((found.standard_errors[repeated] ** 2).mean(1)) / found.amplitudes[repeated].std(1)
    assert 0.9 < ratios.mean() < 1.1


@pytest.mark.slow
def test_left_out_runs_are_predicted_without_them(rng):
    events = draw_events(rng, 3, shift=1)
    runs, _ = simulate(rng, events, 4)
    found = estimate_amplitudes(runs, events, TR, hrf="canonical", noise="white")
    drift, missed, total = np.linalg.qr(np.vander(np.linspace(-1, 1, N_VOLUMES), 4)).Q, 0, 0
    for out in range(3):
        others = estimate_amplitudes(
            runs[:out] + runs[out + 1 :], events[:out] + events[out + 1 :], TR, hrf="canonical", noise="white"
        )
        known = dict(zip(others.stimuli, others.amplitudes, strict=True))
        predicted = design_of(events[out], found.stimuli) @ [
            known.get(name, others.amplitudes.mean(0)) for name in found.stimuli
        ]
        left, whole = (own - drift @ (drift.T @ own) for own in (runs[out] - predicted, runs[out]))
        missed, total = missed + (left**2).sum(0), total + (whole**2).sum(0)
    np.testing.assert_allclose(found.left_out_score, 1 - missed / total, atol=1e-4)
    noise = list(rng.standard_normal((3, N_VOLUMES, 100)))
    assert np.median(estimate_amplitudes(noise, events, TR).left_out_score) < 0


@pytest.mark.parametrize("hrf", ["fitted", canonical(TR * np.arange(20))])
def test_raw_runs_become_percent_and_bad_voxels_keep_their_columns(rng, hrf):
    events = draw_events(rng, 2)
    runs = [run - run.mean(0) for run in simulate(rng, events, 5)[0]]
    clean = estimate_amplitudes(runs, events, TR, hrf=hrf)
    raw = [(baseline * (1 + run / 100)).astype(np.float32) for run, baseline in zip(runs, (900, 12000), strict=True)]
    raw[1][7, 0], raw[0][:, 1], raw[1][:, 1] = np.inf, 0, 0
    with pytest.warns(BrainencWarning, match="1 of 5 voxels"), torch.device("meta"):
        found = estimate_amplitudes(raw, events, TR, hrf=hrf)
    assert (found.unit, clean.unit) == ("percent signal change", "the unit of the runs")
    np.testing.assert_allclose(found.amplitudes[:, 2:], clean.amplitudes[:, 2:], atol=2e-3)
    np.testing.assert_array_equal(found.amplitudes[0, :2], [np.nan, 0])
    assert np.isnan([found.left_out_score[:2], found.time_to_peak[:2]]).all()


def test_real_mt_responses_match_a_model_free_estimate(real_data):
    table = pytest.importorskip("pandas").read_csv(real_data("event_related/event_related_fmri.csv"))
    bold, codes = table["bold"].to_numpy(), table["events"].to_numpy()
    parts = np.split(np.arange(len(bold)), 12)
    events = [Events(2.0 * np.flatnonzero(codes[rows]), codes[rows][codes[rows] > 0]) for rows in parts]
    found, fixed = (
        estimate_amplitudes([bold[rows] for rows in parts], events, 2, hrf=hrf) for hrf in ("fitted", "canonical")
    )
    lags = np.stack([np.roll(codes == kind, lag) for kind in range(1, 7) for lag in range(8)], 1)
    free = np.linalg.lstsq(np.c_[lags, np.ones(len(bold))], bold)[0][:-1].reshape(6, 8)
    assert np.corrcoef(found.hrf[::8, 0], free.mean(0))[0, 1] > 0.9
    assert np.corrcoef(found.amplitudes[:, 0], free @ free.mean(0))[0, 1] > 0.8
    assert 4 <= found.time_to_peak[0] <= 8
    assert found.left_out_score[0] > max(fixed.left_out_score[0], 0.1)
    assert (found.amplitudes > 4 * found.standard_errors).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tr": 1}, "lasts 160 s.*check tr"),
        ({"events": [Events([5, 5], ["a", "b"])] * 2}, "amplitudes of a, b cannot"),
        ({"events": [Events([5], ["a"])]}, "each of the 2 runs"),
        ({"confounds": [np.ones((9, 1))] * 2}, "160 volumes"),
        ({"runs": [np.zeros((160, 2)), np.zeros((160, 3))]}, "same voxels"),
        ({"hrf": "glover"}, "fitted, canonical"),
    ],
)
def test_a_mistake_is_named(rng, change, message):
    arguments = {"runs": list(rng.standard_normal((2, N_VOLUMES, 2))), "events": draw_events(rng, 2), "tr": TR}
    with pytest.raises(InputError, match=message):
        estimate_amplitudes(**arguments | change)


def test_bids_tables(tmp_path):
    path = tmp_path / "events.tsv"
    path.write_text("Onset;Duration;trial_type;stim_file\n-1,5;0,5;face;a\\1.png\nn/a;1;face;b.png\n4;0;press;n/a\n")
    with pytest.warns(BrainencWarning, match="1 events have no onset"):
        events, by_type = read_events(path), read_events(path, "trial_type")
    assert (events.onsets.tolist(), events.durations.tolist()) == ([-1.5, 4], [0.5, 0])
    assert (events.stimuli, events.others, by_type.stimuli) == (["a/1.png", "press"], ["press"], ["face", "press"])
    path.write_text("trans_x\ttrans_x_derivative1\tcsf\n0.5\tn/a\t9\n1.5\t1\tn/a\n4.5\t3\t9\n")
    assert read_confounds(path, ["Trans_*"]).tolist() == [[0.5, 2], [1.5, 1], [4.5, 3]]
    for columns, message in ((None, "lacks values"), (["rot_*"], "no column rot_")):
        with pytest.raises(InputError, match=message):
            read_confounds(path, columns)
