import numpy as np
import pytest

import brainenc
from brainenc import EncodingModel
from brainenc.data import Dataset
from brainenc.features import Precomputed
from brainenc.heads import Ridge


def simulated_run(rng, signal, known=slice(None), n=300):
    """Voxels with these shares of a trial's variance from four features, of which the model has those `known`."""
    features = rng.standard_normal((2 * n, 4))
    rows = np.concatenate([np.arange(n), np.tile(np.arange(n, 2 * n), 3)])
    clean = features.sum(1)[rows, None] / 2 * np.sqrt(signal)
    responses = clean + np.sqrt(1 - signal) * rng.standard_normal(clean.shape)
    x = features[rows][:, known]
    rois = np.where(signal > 0, "driven", "silent")
    dataset = Dataset(x[:n], responses[:n], x[n:], responses[n:], rois=rois, simulated=True)
    return brainenc.analyse(EncodingModel(Precomputed(), Ridge()), dataset)


@pytest.mark.parametrize(("known", "share"), [(slice(4), 1.0), (slice(2), 0.5)])
def test_a_region_reaches_the_share_of_the_signal_that_the_model_knows(known, share, rng):
    results = simulated_run(rng, np.linspace(0.1, 0.6, 60), known, n=1000)
    overall = results.metrics["overall"]
    assert overall["normalised_variance"]["mean"] == pytest.approx(share, abs=0.06)
    assert overall["normalised_r"]["mean"] == pytest.approx(share**0.5, abs=0.04)
    voxels = results.voxels
    np.testing.assert_allclose(voxels["normalised_r"], voxels["pearson_r"] / np.sqrt(voxels["noise_ceiling"]))


def test_pure_noise_has_no_ceiling_and_no_normalised_score(rng):
    results = simulated_run(rng, np.zeros(1500), n=30)
    overall = results.metrics["overall"]
    assert results.voxels["noise_ceiling"].mean() > 0.06  # the bias of clipping, which the region must not inherit
    assert overall["noise_ceiling"]["mean"] < 0.02
    assert np.isnan(overall["normalised_r"]["mean"])
    assert np.isnan(results.voxels["normalised_r"]).mean() > 0.85


def test_the_headline_of_a_mostly_silent_brain_is_of_its_responsive_voxels(rng):
    results = simulated_run(rng, np.repeat([0.5, 0], [20, 380]))
    responsive = results.metrics["responsive"]
    assert 20 <= responsive["n_voxels"] <= 24
    assert responsive["pearson_r"]["mean"] > 0.7 > 0.1 > results.metrics["overall"]["pearson_r"]["mean"]
    assert "responsive voxels of 400" in repr(results).splitlines()[1]


def test_comparisons_and_groups_have_the_runs_normalised_scores():
    def pair(seed):
        signal = np.repeat([0.4, 0], 20)
        return [simulated_run(np.random.default_rng(seed), signal, known) for known in (slice(2), slice(4))]

    pairs = [pair(seed) for seed in range(3)]
    half, whole = pairs[0]
    compared = brainenc.compare({"half": half, "whole": whole}, score="normalised_variance")
    of_run = whole.metrics["rois"]["driven"]["normalised_r"]["mean"]
    assert compared.summary["normalised"]["whole"]["rois"]["driven"]["normalised_r"]["mean"] == pytest.approx(of_run)
    won = compared.summary["pairs"][0]["rois"]["driven"]["share_won"]
    assert 0.8 < won["low"] < won["value"] == won["high"] == 1

    found = brainenc.group(
        dict(zip(["half", "whole"], map(list, zip(*pairs, strict=True)), strict=True)), score="normalised_r"
    )
    means = {(row["roi"], row["model"]): row["mean"] for row in found.scores}
    assert means["driven", "half"] == pytest.approx(0.5**0.5, abs=0.08)
    assert means["driven", "whole"] == pytest.approx(1, abs=0.05)
    assert np.isnan(means["silent", "whole"])
