import itertools

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.decoding import IdentificationSettings, identification_error, identify
from brainenc.features import Precomputed
from brainenc.heads import Ridge
from tests.oracles import linear_problem


@pytest.fixture
def problem(rng):
    x, y = linear_problem(rng, 250, 6, n_voxels=30, noise=3)
    y *= rng.uniform(0.5, 20, 30)
    return EncodingModel(Precomputed(), Ridge()).fit(x[:100], y[:100]), x, y


def test_error_is_the_mean_over_all_draws():
    rivals = [0, 1, 3, 7]
    expected = [
        np.mean([any(i < k for i in draw) for k in rivals for draw in itertools.combinations(range(7), size - 1)])
        for size in range(1, 9)
    ]
    np.testing.assert_allclose(identification_error(rivals, 7, range(1, 9)), expected, atol=1e-12)


def test_error_is_hypergeometric_for_a_large_database():
    rivals, sizes = np.array([0, 1, 40, 9000]), np.array([2, 100, 11500])
    expected = 1 - stats.hypergeom.pmf(0, 11499, rivals, sizes[:, None] - 1).mean(1)
    np.testing.assert_allclose(identification_error(rivals, 11499, sizes), expected, atol=1e-9)
    with pytest.raises(InputError, match="from 1 to 11500"):
        identification_error(rivals, 11499, 11501)


@pytest.mark.parametrize("among_targets", [True, False])
def test_streamed_ranks_match_brute_force(problem, among_targets, small_chunks):
    model, x, y = problem
    outcome = identify(model, x[100:130], y[100:130], IdentificationSettings(12, x[130:], among_targets))
    voxels = np.argsort(-model.head.cv_score.numpy())[:12]
    measured, predicted = y[100:130, voxels], model.predict(x[100:]).numpy()[:, voxels]
    mean, std = y[:100, voxels].mean(0), y[:100, voxels].std(0)
    distances = {
        "correlation": cdist((measured - mean) / std, (predicted - mean) / std, "correlation"),
        "variance_weighted": cdist(measured, predicted, "seuclidean", V=model.head.noise_variance.numpy()[voxels]),
    }
    for rule, distance in distances.items():
        if not among_targets:
            distance[:, :30][~np.eye(30, dtype=bool)] = np.inf
        rivals, winner = (distance < distance.diagonal()[:, None]).sum(1), distance.argmin(1)
        assert 0 < (rivals > 0).sum() < 30
        np.testing.assert_array_equal(outcome.n_rivals[rule], rivals)
        np.testing.assert_array_equal(outcome.choice[rule], np.where(winner < 30, winner, 29 - winner))
        assert outcome.accuracy(rule) == pytest.approx((rivals == 0).mean())
    assert outcome.set_size == (150 if among_targets else 121)


def test_repeats_are_one_candidate(problem, rng):
    model, x, _ = problem
    stimuli = np.tile(x[100:110], (3, 1))
    responses = model.predict(stimuli).numpy() + 0.01 * rng.standard_normal((30, 30))
    for average, n_patterns in ((True, 10), (False, 30)):
        outcome = identify(model, stimuli, responses, average_repeats=average)
        assert (len(outcome.trial), outcome.set_size, outcome.accuracy()) == (n_patterns, 10, 1)


def test_copies_of_targets_are_no_distractors(problem):
    model, x, y = problem
    with pytest.warns(BrainencWarning, match="7 candidates repeat"):
        outcome = identify(
            model, x[100:110], y[100:110], IdentificationSettings(candidates=x[[*range(105, 120), 119, 119]])
        )
    assert outcome.set_size == 20


def test_a_model_that_cannot_tell_stimuli_apart_identifies_none(problem):
    _, x, y = problem
    blind = EncodingModel(Precomputed(), Ridge()).fit(np.ones((100, 6)), y[:100], detect_repeats=False)
    outcome = identify(blind, x[100:110], y[100:110])
    assert [outcome.accuracy(rule) for rule in outcome.n_rivals] == [0, 0]
    assert all((choice != outcome.trial).all() for choice in outcome.choice.values())


def test_voxels_with_nan_are_passed_over_and_two_voxels_are_not_correlated(problem):
    model, x, y = problem
    y[101, :28] = np.nan
    outcome = identify(model, x[100:110], y[100:110])
    assert (outcome.n_voxels, list(outcome.n_rivals)) == (2, ["variance_weighted"])


def test_training_stimuli_are_warned_of(problem):
    model, x, y = problem
    with pytest.warns(BrainencWarning, match="5 of the stimuli to identify were in the training set"):
        identify(model, x[95:110], y[95:110])
