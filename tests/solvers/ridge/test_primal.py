import numpy as np
import pytest
import torch
from sklearn import linear_model
from sklearn.model_selection import KFold, cross_val_predict

import brainenc
from brainenc import BrainencWarning
from brainenc.heads import Ridge
from brainenc.heads.ridge_fitting import RidgeProblem
from tests.watcher import Watcher

N = 6000


@pytest.fixture
def data(rng):
    x = rng.standard_normal((N, 30)) * np.geomspace(0.05, 5, 30) + 100
    return x, x @ rng.standard_normal((30, 5)) * [1, 0.1, 0.01, 0.003, 0] + rng.standard_normal((N, 5))


def streamed(head, *arguments):
    with brainenc.resources(memory="1MB"):
        return head.fit(*arguments)


def by_spectrum(head, *arguments):
    """Fit by the other route, in float64."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RidgeProblem, "_is_cheaper_from_sums", lambda *arguments: False)
        patch.setattr("brainenc.heads.ridge_fitting.narrowed", lambda *arguments: None)
        return head.fit(*arguments)


def test_folds_and_weights_equal_scikit_learns(data):
    x, y = data
    head, peer = streamed(Ridge(30, cv="kfold", n_folds=4, scaling="none"), x, y), linear_model.Ridge(30)
    np.testing.assert_allclose(head.weights, peer.fit(x, y).coef_.T, atol=1e-9)
    np.testing.assert_allclose(head.intercept, peer.intercept_, atol=1e-7)
    errors = np.square(cross_val_predict(peer, x, y, cv=KFold(4)) - y).mean(0)
    np.testing.assert_allclose(head.cv_score, 1 - errors / y.var(0), atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("settings", [{}, {"cv": "kfold"}, {"voxel_alphas": [0, 1, 2, 30, 400], "cv": "kfold"}])
def test_it_equals_the_other_route_with_repeated_constant_and_rare_features(data, settings, dtype):
    x, y = (own.astype(dtype) for own in data)
    x[:, 1], x[:, 2], x[:, 3], x[:5, 3] = x[:, 0], 7, 0, 1
    y[:, 3], y[9, 4] = 2, np.nan
    groups = np.arange(N) % 7 if settings else None
    with pytest.warns(BrainencWarning, match="hold NaN"):
        heads = by_spectrum(Ridge(**settings), x, y, groups), streamed(Ridge(**settings), x, y, groups)
    expected, found = ({"predictions": own.predict(x), **own.voxel_statistics()} for own in heads)
    torch.testing.assert_close(found, expected, equal_nan=True, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("cv", ["gcv", "kfold"])
def test_constant_features_predict_the_mean(data, cv):
    x, y = np.full((N, 30), 0.3), data[1]
    np.testing.assert_allclose(streamed(Ridge(cv=cv), x, y).predict(x[:1])[0], y.mean(0))


def test_nothing_as_large_as_the_inputs_is_made(rng):
    x, y = rng.standard_normal((2, 20_000, 40), np.float32)
    with Watcher() as watcher:
        streamed(Ridge(), x, y)
    assert max(watcher.allocated) < x.nbytes / 4


@pytest.mark.parametrize("drifts", [False, True])
def test_anchors_end_at_the_least_exact_error(rng, drifts):
    """Under drift each run has features of its own, so H is far from diagonal."""
    x = rng.standard_normal((600, 40)) @ rng.standard_normal((40, 40))
    x += drifts * 0.3 * rng.standard_normal((600, 40)).cumsum(0)
    y = x @ rng.standard_normal((40, 300)) * np.geomspace(1e-3, 0.1, 300) + rng.standard_normal((600, 300))
    runs = np.arange(600) // 60
    head, every = (Ridge(exhaustive=exhaustive).fit(x, y, runs) for exhaustive in (False, True))
    assert (head.penalties == every.penalties).float().mean() > 0.9
    assert (every.cv_score - head.cv_score).mean() < 1e-4
    exact = by_spectrum(Ridge(voxel_alphas=head.penalties), x, y, runs)
    torch.testing.assert_close(head.cv_score, exact.cv_score, atol=1e-8, rtol=0)


@pytest.mark.parametrize("n", [950, 3000])
@pytest.mark.parametrize("groups", ["none", "runs", "repeats"])
@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
def test_float32_gives_the_float64_fit_to_collinear_features_and_clean_voxels(rng, n, groups):
    x = (rng.standard_normal((n, 300)) * np.geomspace(1, 1e-4, 300)) @ rng.standard_normal((300, 300))
    shown = np.arange(n) % (n - 50 * (groups == "repeats"))
    x = x[shown].astype(np.float32)
    y = x @ rng.standard_normal((300, 4))
    y = (y / y.std(0) + rng.standard_normal((n, 4)) * [3, 1, 0.1, 1e-4]).astype(np.float32)
    codes = {"none": None, "runs": np.arange(n) * 6 // n, "repeats": shown}[groups]
    exact = by_spectrum(Ridge(), x, y, codes)
    head = Ridge().fit(x, y, codes)
    torch.testing.assert_close(head.predict(x), exact.predict(x), atol=2e-3, rtol=0)
    torch.testing.assert_close(head.noise_variance[:3], exact.noise_variance[:3], atol=0, rtol=1e-3)
    assert head.noise_variance[3] < 1e-5


@pytest.mark.parametrize("shape", [(2400, 60), (2400, 1)])
def test_the_penalties_do_not_depend_on_the_memory(rng, shape):
    shown = rng.permutation(np.arange(shape[0]) % 1500)
    x = rng.standard_normal((1500, shape[1]))[shown]
    y = x @ rng.standard_normal((shape[1], 50)) * 0.02 + rng.standard_normal((len(x), 50))
    for groups in (None, shown, np.arange(len(x)) // 200):
        assert streamed(Ridge(), x, y, groups).penalties.allclose(Ridge().fit(x, y, groups).penalties)
