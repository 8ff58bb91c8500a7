import numpy as np
import pytest
import torch
from sklearn import linear_model
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from brainenc.heads import Ridge
from tests.oracles import hat_matrix, linear_problem, refit_scores, ridge_predictions

ALPHAS = [0.01, 1, 10, 100, 1e4]
pytestmark = pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
shapes = pytest.mark.parametrize(("n", "p"), [(42, 7), (23, 60), (20, 20), (21, 20), (200, 3)])


@shapes
@pytest.mark.parametrize("scaling", ["none", "zscore"])
def test_fixed_penalty_matches_scikit_learn(rng, n, p, scaling):
    x, y = linear_problem(rng, n + 5, p)
    x *= rng.uniform(0.1, 10, p)
    head = Ridge(3, scaling=scaling).fit(x[:n], y[:n])
    peer = make_pipeline(StandardScaler(with_std=scaling == "zscore"), linear_model.Ridge(3)).fit(x[:n], y[:n])
    np.testing.assert_allclose(head.predict(x[n:]), peer.predict(x[n:]), atol=1e-9)
    np.testing.assert_allclose(x[n:] @ head.weights.numpy() + head.intercept.numpy(), peer.predict(x[n:]), atol=1e-9)
    np.testing.assert_allclose(head.weights * head.feature_scale[:, None], peer[1].coef_.T, atol=1e-9)


def test_default_scaling_shrinks_only_the_strong_features(rng):
    x, y = linear_problem(rng, 50, 10)
    x = x / x.std(0) * [31, *[1] * 9]  # the mean standard deviation is 4
    capped = x / [31 / 8, *[1] * 9]
    np.testing.assert_allclose(Ridge(5).fit(x, y).predict(x), ridge_predictions(capped, y, 5, capped))


@shapes
def test_gcv_and_statistics_match_the_hat_matrix(rng, n, p):
    x, y = linear_problem(rng, n, p)
    hats = [hat_matrix(x, alpha) for alpha in ALPHAS]
    squares = np.array([((y - hat @ y) ** 2).sum(0) for hat in hats])
    traces = np.array([np.trace(hat) for hat in hats])
    gcv = squares / n / (1 - traces[:, None] / n) ** 2
    best = gcv.argmin(0)
    head = Ridge(ALPHAS).fit(x, y)
    np.testing.assert_allclose(head.penalties, np.array(ALPHAS)[best])
    np.testing.assert_allclose(head.cv_score, 1 - gcv.min(0) / y.var(0), atol=1e-8)
    np.testing.assert_allclose(head.degrees_of_freedom, traces[best] - 1, atol=1e-8)
    np.testing.assert_allclose(head.noise_variance, squares[best, range(6)] / (n - traces[best]), rtol=1e-6)


@shapes
def test_leave_one_out_matches_scikit_learn_and_refitting(rng, n, p, small_chunks):
    x, y = linear_problem(rng, n, p, n_voxels=30)
    head = Ridge(ALPHAS, cv="loo").fit(x, y)
    peer = linear_model.RidgeCV(ALPHAS, alpha_per_target=True).fit(x, y)
    np.testing.assert_allclose(head.penalties, peer.alpha_)
    np.testing.assert_allclose(head.predict(x), peer.predict(x), atol=1e-7)
    np.testing.assert_allclose(head.cv_score, refit_scores(x, y, ALPHAS, np.arange(n)[:, None]).max(0), atol=1e-7)


@shapes
def test_k_fold_matches_refitting(rng, n, p, small_chunks):
    x, y = linear_problem(rng, n, p, n_voxels=30)
    scores = refit_scores(x, y, ALPHAS, [fold for _, fold in KFold(3).split(x)])
    head = Ridge(ALPHAS, cv="kfold", n_folds=3).fit(x, y)
    np.testing.assert_allclose(head.penalties, np.array(ALPHAS)[scores.argmax(0)])
    np.testing.assert_allclose(head.cv_score, scores.max(0), atol=1e-7)


@pytest.mark.parametrize("p", [4, 50])
@pytest.mark.parametrize("settings", [{"cv": "loo"}, {"cv": "auto", "n_folds": 9}])
def test_uneven_groups_of_repeats_are_left_out_whole(rng, p, settings):
    groups = rng.permutation(np.repeat(np.arange(9), [1, 2, 2, 3, 3, 3, 4, 5, 1]))
    x, y = linear_problem(rng, 9, p)
    x, y = x[groups], y[groups] + rng.standard_normal((len(groups), 6))
    scores = refit_scores(x, y, ALPHAS, [np.flatnonzero(groups == group) for group in range(9)])
    head = Ridge(ALPHAS, scaling="none", **settings).fit(x, y, [f"run {group}" for group in groups])
    np.testing.assert_allclose(head.cv_score, scores.max(0), atol=1e-7)


@pytest.mark.parametrize("p", [5, 50])
@pytest.mark.parametrize("cv", ["gcv", "loo", "kfold"])
def test_each_voxel_can_have_its_own_fixed_penalty(rng, p, cv, small_chunks):
    x, y = linear_problem(rng, 30, p, n_voxels=20)
    alphas = np.logspace(-1, 3, 20)
    head = Ridge(voxel_alphas=alphas, cv=cv).fit(x, y)
    for voxel, alpha in enumerate(alphas):
        alone = Ridge(alpha, cv=cv).fit(x, y[:, voxel])
        np.testing.assert_allclose(head.predict(x)[:, [voxel]], ridge_predictions(x, y[:, [voxel]], alpha, x))
        np.testing.assert_allclose(head.cv_score[voxel], alone.cv_score[0])


@pytest.mark.parametrize("cv", ["gcv", "loo", "kfold"])
def test_the_float32_route_agrees_with_float64(rng, cv, device):
    x, y = linear_problem(rng, 430, 900, n_voxels=40)
    exact = Ridge(cv=cv).fit(x[:420], y[:420])
    quick = Ridge(cv=cv).fit(torch.tensor(x[:420], dtype=torch.float32, device=device), y[:420])
    assert quick.rotation.numel(), "this problem should be solved in float32"
    predicted = quick.predict(x[420:].astype(np.float32))
    assert (predicted.dtype, predicted.device.type) == (torch.float32, device.type)
    np.testing.assert_allclose(quick.cv_score.cpu(), exact.cv_score, atol=1e-4)
    refit = Ridge(voxel_alphas=quick.penalties).fit(x[:420], y[:420])  # near-ties may fall either way
    np.testing.assert_allclose(predicted.cpu(), refit.predict(x[420:]), atol=1e-4)
    np.testing.assert_allclose(quick.weights.cpu(), refit.weights, atol=1e-5)


def test_default_grid_shrinks_noise_and_recovers_the_noise_variance(rng):
    x = rng.standard_normal((300, 10)) @ rng.standard_normal((10, 600)) + 0.3 * rng.standard_normal((300, 600))
    y = 2 * rng.standard_normal((300, 100))
    y[:, 50:] += x @ rng.standard_normal((600, 50)) / 10
    head = Ridge().fit(x, y)
    assert head.degrees_of_freedom[:50].median() < 2
    assert head.cv_score[:50].mean().abs() < 0.02
    assert head.cv_score[50:].mean() > 0.8
    assert head.noise_variance[50:].median() == pytest.approx(4, rel=0.1)


def test_gradients_reach_the_input(rng):
    x, y = linear_problem(rng, 12, 20)
    assert torch.autograd.gradcheck(Ridge().fit(x, y), torch.tensor(x[:2], requires_grad=True))
