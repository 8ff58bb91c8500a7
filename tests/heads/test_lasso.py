import numpy as np
import pytest
import torch
from sklearn import linear_model

from brainenc import BrainencWarning
from brainenc.heads import Lasso
from brainenc.solvers.sparse import homotopy, lasso
from tests.oracles import linear_problem


def sparse_problem(rng, n, p, n_voxels=5):
    """Correlated features, so that some leave the path again."""
    x = rng.standard_normal((n, p)) + rng.standard_normal((n, 4)) @ rng.standard_normal((4, p)) + 2
    weights = rng.standard_normal((p, n_voxels)) * (rng.uniform(size=(p, n_voxels)) < 6 / p)
    return x, x @ weights + rng.standard_normal((n, n_voxels))


def reference(x, y, alpha):
    return linear_model.Lasso(alpha, tol=1e-12, max_iter=10**6).fit(x, y)


def held_out_squares(x, y, fold, grid):
    seen_x, seen_y = np.delete(x, fold, 0), np.delete(y, fold)
    knots, _, path = linear_model.lars_path(seen_x - seen_x.mean(0), seen_y - seen_y.mean(), method="lasso")
    predicted = np.stack([np.interp(-grid, -knots, row) for row in (x[fold] - seen_x.mean(0)) @ path])
    return np.square(predicted + seen_y.mean() - y[fold, None]).sum(0)


def worst_violation(head, x, y, alpha):
    """Of the conditions for a minimum, as a share of the penalty."""
    weights = head.weights.double().numpy()
    correlations = (x - x.mean(0)).T @ (y - x @ weights - head.intercept.double().numpy()) / len(x) / alpha
    return np.where(weights != 0, np.abs(correlations - np.sign(weights)), np.abs(correlations) - 1).max()


@pytest.fixture(params=["gram", "features", "float32"])
def route(request, monkeypatch):
    """Each way of finding the path; gives the features' type."""
    monkeypatch.setattr(
        "brainenc.solvers.sparse.homotopy.FEATURES_PER_VOXEL", 0 if request.param == "features" else 1000
    )
    monkeypatch.setattr(lasso, "FEWEST_FLOAT32_VALUES", 0)
    return np.float32 if request.param == "float32" else np.float64


@pytest.mark.parametrize(("n", "p"), [(100, 20), (50, 150)])
@pytest.mark.parametrize("alpha", [0.02, 0.5, 1000])
def test_it_equals_scikit_learn_at_the_same_penalty(rng, route, n, p, alpha):
    x, y = sparse_problem(rng, n, p)
    head, expected = Lasso(alpha, scaling="none").fit(x.astype(route), y), reference(x, y, alpha)
    tolerance = 1e-7 if route is np.float64 else 1e-4
    np.testing.assert_allclose(head.weights, expected.coef_.T, atol=tolerance)
    np.testing.assert_allclose(head.predict(x), expected.predict(x), atol=10 * tolerance)
    np.testing.assert_array_equal(head.degrees_of_freedom, (expected.coef_ != 0).sum(1))


def test_z_scored_features_are_penalised_alike(rng):
    x, y = sparse_problem(rng, 60, 30)
    scaled = (x - x.mean(0)) / x.std(0)
    predicted = Lasso(0.1, scaling="zscore").fit(x, y).predict(x)
    np.testing.assert_allclose(predicted, reference(scaled, y, 0.1).predict(scaled), atol=1e-6)


def test_bic_picks_the_best_knot_of_scikit_learns_path(rng, route):
    x, y = sparse_problem(rng, 120, 300, 12)
    head = Lasso(cv="bic", scaling="none").fit(x.astype(route), y)
    for voxel, response in enumerate((y - y.mean(0)).T):
        alphas, _, path = linear_model.lars_path(x - x.mean(0), response, method="lasso", max_iter=70)
        counts, squares = (np.abs(path) > 1e-12).sum(0), np.square(response[:, None] - (x - x.mean(0)) @ path).sum(0)
        scores = np.where(
            counts <= 60, 120 * np.log(squares / squares[0]) + np.maximum(counts, 2 * counts - 30) * np.log(120), np.inf
        )
        best = scores.argmin()
        assert head.n_terms[voxel] == counts[best]
        assert float(head.penalties[voxel]) == pytest.approx(alphas[best], rel=5e-4)
        sizes, values = head.bic_path(voxel)
        assert float(values[sizes == counts[best]]) == pytest.approx(scores[best], abs=0.02)


@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
def test_cross_validation_equals_scikit_learns(rng, route):
    x, y = sparse_problem(rng, 60, 45, 3)
    alphas = np.geomspace(3, 0.03, 9)
    given = Lasso(alphas, cv="kfold", n_folds=3, scaling="none").fit(x.astype(route), y)
    own_grid = Lasso(cv="kfold", n_folds=3, scaling="none", patience=1).fit(x.astype(route), y)
    for voxel, response in enumerate(y.T):
        largest = np.abs((x - x.mean(0)).T @ response).max() / 60
        for head, grid in ((given, alphas), (own_grid, largest * 0.93 ** np.arange(96))):
            errors = sum(held_out_squares(x, response, fold, grid) for fold in np.split(np.arange(60), 3)) / 60
            assert float(head.penalties[voxel]) == pytest.approx(grid[errors.argmin()], rel=1e-5)
            assert float(head.cv_score[voxel]) == pytest.approx(1 - errors.min() / response.var(), abs=1e-4)


def test_bic_does_not_collapse_on_noise_with_many_features(rng):
    x, y = rng.standard_normal((40, 400)), rng.standard_normal((40, 20))
    alphas, _, path = linear_model.lars_path(x - x.mean(0), y[:, 0] - y[:, 0].mean(), method="lasso", alpha_min=1e-5)
    squares = np.square((y[:, :1] - y[:, 0].mean()) - (x - x.mean(0)) @ path).sum(0)
    assert np.argmin(40 * np.log(squares) + (path != 0).sum(0) * np.log(40)) == len(alphas) - 1  # plain BIC does
    head = Lasso(cv="bic", patience=None).fit(x, y)
    assert head.n_terms.median() == 0
    assert head.n_terms.max() <= 40 / 4
    assert head.noise_variance.min() > 0.3


@pytest.mark.parametrize("repeats", [False, True])
def test_a_tiny_penalty_with_twice_as_many_features_meets_its_conditions(rng, route, repeats):
    x, y = sparse_problem(rng, 40, 80)
    if repeats:
        x[:, 40:60], x[:, 60:70] = x[:, :20], -x[:, :10]
    x = x.astype(route)
    head = Lasso(1e-5, scaling="none").fit(x, y)
    if route is np.float64:
        assert worst_violation(head, x, y, 1e-5) < 1e-4
    exact = Lasso(1e-5, scaling="none").fit(x.astype(np.float64), y)
    np.testing.assert_allclose(head.predict(x), exact.predict(x), atol=1e-3)
    assert head.noise_variance.isfinite().all()
    assert not head.cv_score.isnan().any()


def test_tied_correlations_of_binary_features(rng):
    x, y = (rng.uniform(size=(24, 60)) < 0.2).astype(float), rng.integers(0, 3, (24, 30)).astype(float)
    assert worst_violation(Lasso(0.003, scaling="none").fit(x, y), x, y, 0.003) < 1e-4


def test_a_path_that_goes_wrong_is_reported(rng, monkeypatch):
    follow = lasso.LassoProblem._floors
    monkeypatch.setattr(lasso.LassoProblem, "_floors", lambda self, alphas: follow(self, 10 * alphas))
    with pytest.warns(BrainencWarning, match="missed its optimality conditions for 5 of 5 voxels"):
        Lasso(0.01).fit(*sparse_problem(rng, 40, 80))


@pytest.mark.slow
def test_weights_are_stored_sparsely(rng):
    head = Lasso().fit(*sparse_problem(rng, 100, 2000, 100))
    assert sum(buffer.numel() for buffer in head.state_dict().values()) < 2000 * 100 / 10
    assert torch.equal(head.weights.count_nonzero(0), head.n_terms)


@pytest.mark.slow
@pytest.mark.parametrize("repeated", [False, True])
def test_all_folds_at_once_give_the_errors_of_each_in_turn(rng, monkeypatch, repeated):
    x, y = linear_problem(rng, 40, 30, n_voxels=5)
    x[:, 0] = np.arange(40) < 3  # constant in one fold's training set
    y[:, 1] = 2
    shown = np.arange(70 if repeated else 40) % 40
    y = y[shown] + repeated * rng.standard_normal((len(shown), 5)) * (np.arange(5) != 1)
    together = Lasso(cv="kfold").fit(x[shown], y, shown)
    monkeypatch.setattr("brainenc.heads.lasso.suits_all_folds", lambda x, n_voxels: False)
    in_turn = Lasso(cv="kfold").fit(x[shown], y, shown)
    assert in_turn.n_terms.max() > 5
    torch.testing.assert_close(together.penalties, in_turn.penalties, equal_nan=True)
    torch.testing.assert_close(together.cv_score, in_turn.cv_score, equal_nan=True)


@pytest.mark.parametrize("width", [8 * homotopy.BLOCK, 8 * homotopy.BLOCK + 5])
def test_the_search_by_blocks_finds_the_first_largest_value(rng, width):
    values = torch.tensor(rng.integers(3000, size=(40, width)), dtype=torch.float32)  # with ties
    values[0, -1] = 3000
    largest, place = homotopy._largest(values)
    assert largest.tolist() == values.numpy().max(1).tolist()
    assert place.tolist() == values.numpy().argmax(1).tolist()
