"""Offsets and drifts are removed or named. All responses are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import brainenc
from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.data import Dataset, level_runs, load_arrays
from brainenc.features import Precomputed
from brainenc.heads import Ridge
from tests.oracles import linear_problem

RUNS = np.arange(120) // 40


def analysed(data):
    return brainenc.analyse(EncodingModel(Precomputed(), Ridge(1)), data)


def test_levelling_equals_scipy(rng):
    responses = 100 + rng.standard_normal((120, 3)) + np.arange(120)[:, None] / 10
    detrended = signal.detrend(responses, 0, bp=[40, 80])
    np.testing.assert_allclose(level_runs(responses, RUNS, zscore=False, detrend=1), detrended, atol=1e-8)
    zscores = np.concatenate([stats.zscore(run) for run in np.split(responses, 3)])
    np.testing.assert_allclose(level_runs(responses, RUNS), zscores, atol=1e-9)
    with pytest.raises(InputError, match="only 2 rows"):
        level_runs(responses, np.arange(120) // 2)


@pytest.mark.parametrize("excluded_value", [1e6, np.nan])
def test_excluded_rows_enter_no_mean_or_scale(rng, tmp_path, monkeypatch, excluded_value):
    monkeypatch.chdir(tmp_path)
    responses, is_kept = rng.standard_normal((120, 3)), np.arange(120) % 13 > 0
    responses[~is_kept] = excluded_value
    np.savez("a.npz", x=rng.standard_normal((120, 2)), y=responses)
    trials = {"stimulus": range(120), "run": RUNS, "split": np.where(is_kept, "train", "exclude")}
    pd.DataFrame(trials).to_csv("trials.csv", index=False)
    data = load_arrays("a.npz:x", "a.npz:y", trials="trials.csv", zscore_runs=True)
    expected = np.concatenate([stats.zscore(responses[is_kept & (run == RUNS)]) for run in range(3)])
    np.testing.assert_allclose(data.responses, expected, atol=1e-6)


def test_a_code_for_blank_trials_does_not_say_how_stimuli_are_counted(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", x=rng.standard_normal((10, 2)), y=rng.standard_normal((12, 3)))
    trials = {"stimulus": [0, 0, 0, *range(1, 10)], "split": ["exclude"] * 3 + ["train"] * 9}
    pd.DataFrame(trials).to_csv("trials.csv", index=False)
    with pytest.raises(brainenc.InputError, match="from 0 or from 1"):
        load_arrays("a.npz:x", "a.npz:y", trials="trials.csv")


def test_offsets_between_files_are_named_and_their_remedy_works(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    features, responses = linear_problem(rng, 120, 4)
    clean = analysed(Dataset(features, responses, groups=RUNS)).voxels["pearson_r"]
    np.save("x.npy", features)
    for run, values in enumerate(np.split(responses, 3)):
        np.save(f"day{run}.npy", values + 3 * responses.std(0) * rng.standard_normal(6))
    for look in (analysed, brainenc.inspect):
        with pytest.warns(BrainencWarning, match="3 runs or files differ in their mean"):
            look(load_arrays("x.npy", "day?.npy"))
    for remedy in ({"zscore_runs": True}, {"detrend": 0}):
        found = analysed(load_arrays("x.npy", "day?.npy", **remedy)).voxels["pearson_r"]
        np.testing.assert_allclose(found[3:], clean[3:], atol=0.1)


def test_drift_and_a_test_set_on_another_level_are_named(rng):
    features, responses = linear_problem(rng, 120, 4)
    responses = stats.zscore(responses)
    with pytest.warns(BrainencWarning, match="drift over the rows"):
        analysed(Dataset(features, responses + np.linspace(0, 5, 120)[:, None]))
    for changed, message in ((responses + 5, "off their predictions"), (responses * 300, "times as much")):
        with pytest.warns(BrainencWarning, match=message):
            analysed(Dataset(features[:80], responses[:80], features[80:], changed[80:]))


def test_folds_that_can_learn_drift_are_named(rng):
    features = rng.standard_normal((12, 4))[np.arange(120) // 10] + 0.3 * rng.standard_normal((120, 4))
    responses = signal.lfilter([1], [1, -0.8], rng.standard_normal((120, 30)), axis=0)
    with pytest.warns(BrainencWarning, match="similar stimuli follow each other"):
        runs = {name: analysed(Dataset(features[:, :width], responses)) for name, width in (("a", 2), ("b", 4))}
    with pytest.warns(BrainencWarning, match="no valid test for a, b"):
        assert np.isnan(brainenc.compare(runs).summary["pairs"][0]["overall"]["p_value"])


@pytest.mark.slow
@pytest.mark.parametrize("n", [24, 60, 240])
def test_clean_data_with_shared_noise_draw_no_warning(rng, n):
    for _ in range(15):
        shown = rng.permutation(n) // 2
        features = rng.standard_normal((n, 3))[shown]
        responses = features @ rng.normal(0, 0.3, (3, 20)) + rng.standard_normal((n, 20)) + rng.standard_normal((n, 1))
        assert "noise_ceiling" in analysed(Dataset(features, responses, runs=np.arange(n) // 12)).voxels


def test_a_time_series_is_never_shuffled_into_folds(rng):
    results = analysed(Dataset(rng.standard_normal((120, 2)), rng.standard_normal((120, 3)), tr=2))
    assert np.count_nonzero(np.diff(results.held_out.fold)) < 10
