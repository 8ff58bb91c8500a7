import numpy as np
import pytest
import torch
from sklearn import linear_model
from sklearn.model_selection import KFold, cross_val_predict

import brainenc
from brainenc import BrainencWarning
from brainenc.heads import Ridge
from tests.watcher import Watcher

N = 6000


@pytest.fixture
def data(rng):
    x = rng.standard_normal((N, 30)) * np.geomspace(0.05, 5, 30) + 100
    return x, x @ rng.standard_normal((30, 5)) * [1, 0.1, 0.01, 0.003, 0] + rng.standard_normal((N, 5))


def streamed(head, *arguments):
    with brainenc.resources(memory="1MB"):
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
def test_it_equals_the_fit_in_memory_with_repeated_constant_and_rare_features(data, settings, dtype):
    x, y = (own.astype(dtype) for own in data)
    x[:, 1], x[:, 2], x[:, 3], x[:5, 3] = x[:, 0], 7, 0, 1
    y[:, 3], y[9, 4] = 2, np.nan
    groups = np.arange(N) % 7 if settings else None
    with pytest.warns(BrainencWarning, match="hold NaN"):
        heads = Ridge(**settings).fit(x, y, groups), streamed(Ridge(**settings), x, y, groups)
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
