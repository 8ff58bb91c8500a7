"""Tests over subjects who truly differ: each prefers one model, and the population neither."""

import numpy as np
import pytest
from scipy import stats

import brainenc
from brainenc.analysis import Results
from brainenc.analysis.groups.maps import corrected_p_values
from brainenc.evaluation.held_out import HeldOut, score_voxels

pytestmark = pytest.mark.slow

N_STIMULI = 100
N_VOXELS = 6
METRICS = {
    "simulated": True,
    "data": {"n_training_trials": 10_000, "n_training_stimuli": 10_000},
    "model": {"features": {"class": "Precomputed"}, "head": {"class": "Ridge"}},
    "evaluation": {"fdr": 0.05},
}


def simulated_group(rng, n_subjects, shares_stimuli, lead=0.0):
    """Two sources drive all voxels, and each model knows one. With shared stimuli, one is stronger by chance."""
    runs = {"a": [], "b": []}
    sources = rng.standard_normal((2, N_STIMULI, 1))
    for subject in range(n_subjects):
        sources = sources if shares_stimuli else rng.standard_normal(sources.shape)
        preference = lead + 0.15 * rng.standard_normal()
        signals = sources * np.exp([preference, -preference])[:, None, None] * np.ones(N_VOXELS)
        measured = signals.sum(0) + rng.uniform(1, 3) * rng.standard_normal((N_STIMULI, N_VOXELS))
        rows = np.arange(N_STIMULI)
        for name, predicted in zip(runs, signals, strict=True):
            stimuli = rows + (not shares_stimuli) * subject * N_STIMULI
            held_out = HeldOut(measured, predicted, rows, stimuli, 0 * rows, np.zeros((1, N_VOXELS)))
            voxels = score_voxels(held_out, np.ones(N_VOXELS, bool)) | {"roi": np.repeat(["x", "y"], 3)}
            runs[name].append(Results(None, voxels, METRICS, held_out, None))
    return brainenc.group(runs).pairs


@pytest.mark.parametrize(("n_subjects", "n_groups"), [(3, 300), (8, 150), (20, 100)])
@pytest.mark.parametrize("shares_stimuli", [True, False])
def test_one_null_group_in_twenty_is_significant(n_subjects, n_groups, shares_stimuli, rng):
    groups = [simulated_group(rng, n_subjects, shares_stimuli) for _ in range(n_groups)]
    fewest, most = stats.binom.ppf([0.002, 0.998], n_groups, 0.05)
    n_false = sum(pairs[0]["p_value"] < 0.05 for pairs in groups)
    print(f"{n_subjects} subjects: {n_false / n_groups:.1%} of {n_groups}")
    assert fewest <= n_false <= most
    assert sum(any(row["p_corrected"] < 0.05 for row in pairs) for pairs in groups) <= most


def test_a_planted_lead_is_found(rng):
    rows = [simulated_group(rng, 8, True, lead=0.4)[0] for _ in range(20)]
    assert sum(row["p_corrected"] < 0.05 and row["mean_difference"] < 0 for row in rows) >= 16


@pytest.mark.parametrize("n_subjects", [4, 10])
def test_one_null_map_in_twenty_has_a_significant_place(n_subjects, rng):
    def null_map():
        own = rng.standard_normal((n_subjects, 20)).repeat(3, 1) + 0.3 * rng.standard_normal((n_subjects, 60))
        return own * rng.uniform(0.7, 1.4, (n_subjects, 1))

    n_found = sum((corrected_p_values(null_map(), 100, seed)[1] <= 0.05).any() for seed in range(200))
    assert 2 <= n_found <= 19
