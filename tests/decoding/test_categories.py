import numpy as np
import pytest
import torch
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score

from brainenc import InputError
from brainenc.decoding import CategoryDecoder, likelihood_ratios, roc


@pytest.fixture
def problem(rng):
    x = rng.standard_normal((120, 12)) + rng.standard_normal((120, 1))
    return (x - x.mean(0)) / x.std(0), special.softmax(x[:, :4] @ rng.standard_normal((4, 3)), 1)


def peer(alpha, l1_ratio):
    return LogisticRegression(
        C=1 / (120 * alpha), l1_ratio=l1_ratio, solver="saga", tol=1e-10, max_iter=10**5, random_state=0
    )


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_hard_labels_give_scikit_learns_fit(problem, l1_ratio, device):
    x, probabilities = problem
    labels = probabilities.argmax(1)
    decoder = CategoryDecoder(0.03, l1_ratio).fit(
        torch.tensor(5 + 3 * x, device=device, dtype=torch.float32), np.eye(3)[labels]
    )
    expected = peer(0.03, l1_ratio).fit(x, labels)
    np.testing.assert_allclose(decoder.predict(5 + 3 * x), expected.predict_proba(x), atol=1e-4)
    np.testing.assert_allclose(decoder.weights.cpu(), expected.coef_.T, atol=1e-3)


def test_soft_targets_count_as_weighted_labels(problem):
    x, probabilities = problem
    expected = peer(0.03, 0.5).fit(np.repeat(x, 3, 0), np.tile(np.arange(3), 120), probabilities.ravel())
    with torch.device("meta"):
        decoder = CategoryDecoder(0.03, 0.5).fit(x, probabilities)
    np.testing.assert_allclose(decoder.predict(x), expected.predict_proba(x), atol=1e-4)


def test_the_penalty_follows_the_signal(problem, rng):
    x, probabilities = problem
    informed, blind = CategoryDecoder().fit(x, probabilities), CategoryDecoder().fit(rng.permutation(x), probabilities)
    assert np.abs(informed.predict(x).numpy() - probabilities).mean() < 0.02
    assert blind.weights.abs().max() < 0.1 * informed.weights.abs().max()


def test_constant_voxels_and_absent_categories_are_harmless(problem):
    x, probabilities = problem
    predicted = CategoryDecoder().fit(np.ones_like(x), np.pad(probabilities, ((0, 0), (0, 1)))).predict(x)
    np.testing.assert_allclose(predicted[0], [*probabilities.mean(0), 0], atol=1e-6)


def test_likelihood_ratios_by_hand():
    counts, decoded = [[2, 1, 0], [0, 0, 0]], [[0.5, 0.25, 0.25]] * 2
    np.testing.assert_allclose(likelihood_ratios(counts, decoded), [3 * np.log(3) / np.log(16), np.nan])
    np.testing.assert_allclose(likelihood_ratios(counts, decoded, [0.25, 0.5, 0.25]), [5 / 4, np.nan])


def test_the_area_equals_scikit_learns_and_its_error_the_spread_of_simulations(rng):
    present = np.arange(100) < 12
    draws = rng.exponential(size=(600, 100)) * np.where(present, 4, 1)  # the model behind Hanley and McNeil's formula
    curves = [roc(present, scores) for scores in draws]
    assert np.mean([own.standard_error for own in curves]) == pytest.approx(
        np.std([own.auc for own in curves]), rel=0.1
    )
    assert roc(present, draws[0].round()).auc == pytest.approx(roc_auc_score(present, draws[0].round()))
    assert np.isnan(roc(np.zeros(100), draws[0]).auc)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda x, p: CategoryDecoder().fit(x, 2 * p), "sum to 1"),
        (lambda x, p: CategoryDecoder().fit(x[1:], p), "one row of responses"),
        (lambda x, p: CategoryDecoder().fit(x * np.nan, p), "NaN"),
        (lambda x, p: CategoryDecoder().predict(x), "not fitted"),
        (lambda x, p: CategoryDecoder(1, 1).fit(x, p).predict(x[:, :2]), r"\(n, 12\)"),
        (lambda x, p: CategoryDecoder(l1_ratios=2), "from 0 to 1"),
    ],
)
def test_mistakes_are_named(problem, action, message):
    with pytest.raises(InputError, match=message):
        action(*problem)
