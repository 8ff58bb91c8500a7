"""Amplitudes of a fast design, whose neighbours in time share noise and show similar stimuli."""

from pathlib import Path

import numpy as np
import pytest

import brainenc
from brainenc import BrainencWarning, InputError
from brainenc.bold import Events, estimate_amplitudes
from brainenc.cli.main import main
from brainenc.data import Dataset, Showings, load_arrays, load_betas
from brainenc.data.showings import order_in_time, showings_of
from brainenc.features import Precomputed
from brainenc.heads import Ridge
from tests.bold.designs import TR, response

N = 160


def experiment(rng, n_showings, signal=0.0):
    """Categories of 10 stimuli come in blocks, in white noise. The stimuli's numbers say nothing of their times."""
    blocks = rng.permutation(N).reshape(-1, 10)
    features = 0.5 * rng.standard_normal((N, 40))
    features[blocks] += rng.standard_normal((N // 10, 1, 40))
    shown = np.concatenate([rng.permuted(rng.permutation(blocks), axis=1).ravel() for _ in range(n_showings)])
    events = [Events(8 + 4.0 * np.arange(N), names, 1) for names in shown.reshape(-1, N)]
    planted = signal * features @ rng.standard_normal((40, 200)) / 7
    design = response(TR * np.arange(2 * N + 16)[:, None] - events[0].onsets)
    runs = [design @ planted[names] + rng.standard_normal((len(design), 200)) for names in shown.reshape(-1, N)]
    showings = Showings(shown, np.arange(len(shown)) // N, np.tile(events[0].onsets, n_showings))
    return features, runs, events, showings


def analysed(dataset):
    return brainenc.analyse(brainenc.EncodingModel(Precomputed(), Ridge()), dataset)


def amplitudes(runs, events):
    return estimate_amplitudes(runs, events, TR, hrf="canonical", n_folds=None, standard_errors=False).amplitudes


def split(features, responses, showings):
    training, test = np.flatnonzero(np.arange(N) % 4), np.arange(0, N, 4)
    times = {"showings": showings_of(showings, training, N), "test_showings": showings_of(showings, test, N)}
    return Dataset(features[training], responses[training], features[test], responses[test], **times)


@pytest.mark.filterwarnings("ignore:the design hardly", "ignore:.*drift over the rows")
def test_noise_stays_insignificant_under_cross_validation_and_with_a_test_set_among_the_training_trials(rng):
    features, runs, events, showings = experiment(rng, 1)
    noise = amplitudes(runs, events)
    assert np.mean(analysed(Dataset(features, noise)).voxels["p_value"] < 0.05) > 0.3  # without the times
    voxels = analysed(Dataset(features, noise, showings=showings)).voxels
    assert np.mean(voxels["p_value"] < 0.05) < 0.08
    assert voxels["pearson_r"].mean() < 0.1
    with pytest.warns(BrainencWarning, match="share their noise"):
        results = analysed(split(features, noise, showings))
    assert np.mean(results.voxels["p_value"] < 0.05) < 0.1
    with pytest.warns(BrainencWarning, match="no valid test"):
        brainenc.compare({"a": results, "b": results})


@pytest.mark.filterwarnings("ignore:held-out trials follow", "ignore:.*drift over the rows")
def test_a_planted_effect_is_still_found(rng):
    features, runs, events, showings = experiment(rng, 3, signal=1)
    responses = amplitudes(runs, events)
    for dataset in (Dataset(features, responses, showings=showings), split(features, responses, showings)):
        assert np.mean(analysed(dataset).voxels["q_value"] < 0.05) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("per", ["stimulus", "trial"])
def test_betas_carry_their_times_to_the_folds(per, rng, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    features, runs, events, showings = experiment(rng, 3)
    np.save("stimuli.npy", features)
    for number, (run, shown) in enumerate(zip(runs, events, strict=True)):
        np.save(f"run{number}.npy", run[:, :60])
        rows = "".join(f"{onset}\t1\t{name}\n" for onset, name in zip(shown.onsets, shown.stimuli, strict=True))
        Path(f"run{number}.tsv").write_text("onset\tduration\tstim_file\n" + rows)
    assert main(["betas", "bold='run*.npy'", "events='run*.tsv'", "tr=2", f"per={per}", "out=b"]) == 0
    assert not capsys.readouterr().err
    dataset = load_betas("b", "stimuli.npy")
    np.testing.assert_array_equal(np.array(dataset.stimulus_names, int)[dataset.showings.rows], showings.rows)
    results = analysed(dataset)
    assert results.metrics["evaluation"]["folds_follow_time"]
    assert not (results.voxels["q_value"] < 0.05).any()


def test_the_order_of_a_trial_table_changes_no_result(rng, tmp_path):
    stimuli = np.concatenate([rng.permutation(40) for _ in range(3)])
    drift = np.cumsum(rng.standard_normal((120, 30)), 0) / 12
    responses = rng.standard_normal((40, 30))[stimuli] + drift + rng.standard_normal((120, 30))
    np.save(tmp_path / "x.npy", rng.standard_normal((40, 5)))
    found = []
    for order in (np.arange(120), stimuli.argsort(kind="stable")):
        np.save(tmp_path / "y.npy", responses[order])
        rows = "".join(f"{stimuli[trial]},1,{4 * trial}\n" for trial in order)
        (tmp_path / "t.csv").write_text("stimulus,run,onset\n" + rows)
        found.append(analysed(load_arrays(tmp_path / "x.npy", tmp_path / "y.npy", trials=tmp_path / "t.csv")).voxels)
    for name in ("pearson_r", "p_value", "noise_ceiling"):
        np.testing.assert_allclose(found[0][name], found[1][name], atol=1e-4)


def test_single_trials_are_lined_up_by_run_and_onset(rng):
    rows = rng.permutation(60)
    showings = Showings(rows, np.arange(60) // 20, np.cumsum(rng.uniform(2, 70, 60)))
    np.testing.assert_array_equal(order_in_time(showings, 60)[0], rows)
    with pytest.raises(InputError, match="for each of the 61 rows"):
        Dataset(np.eye(61), np.eye(61), showings=showings)
