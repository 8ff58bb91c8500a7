import numpy as np
import pytest
import torch
from scipy import optimize
from sklearn import linear_model

from brainenc import BrainencWarning, EncodingModel, InputError, load
from brainenc.features import Concatenate, GaborPyramid, Pixels
from brainenc.heads import StackedRidge
from brainenc.solvers.ridge.stacking import stacking_weights


@pytest.fixture
def problem(rng):
    """Voxel 0 follows the first band, voxel 1 the second, and voxel 2 both."""
    x = rng.standard_normal((60, 12))
    return x, np.stack([x[:, 0], x[:, 5], x[:, 1] + x[:, 6]], 1) + 0.5 * rng.standard_normal((60, 3))


@pytest.mark.parametrize("n_models", [1, 2, 5, 14])
def test_the_weights_are_those_of_scipy(n_models, rng):
    residuals = rng.standard_normal((40, 50, 1)) + 0.2 * rng.standard_normal((40, 50, n_models))
    residuals *= rng.uniform(0.9, 1.1, (40, 1, n_models))
    weights = stacking_weights(torch.tensor(residuals.transpose(0, 2, 1) @ residuals))
    for found, errors in zip(weights.numpy(), residuals, strict=True):
        expected = optimize.nnls(np.vstack([errors, np.full(n_models, 1e5)]), np.r_[np.zeros(50), 1e5])[0]
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_identical_models_share_their_weight():
    np.testing.assert_allclose(stacking_weights(torch.ones(1, 4, 4, dtype=torch.float64)), 0.25, atol=1e-4)


@pytest.mark.parametrize("grouped", [False, True])
def test_it_is_the_blend_of_ridges_that_are_refitted_without_each_trial_or_group(problem, grouped, device):
    x, y = problem
    groups = np.arange(60) // (12 if grouped else 1)
    head = StackedRidge([4, 4, 4], scaling="none").fit(torch.tensor(x).float().to(device), y, groups)
    for voxel, response in enumerate(y.T):
        held_out, fitted = np.zeros((2, 60, 3))
        for band, (columns, ridge) in enumerate(zip(np.split(x, 3, 1), head.ridges, strict=True)):
            peer = linear_model.Ridge(float(ridge.penalties[voxel]))
            fitted[:, band] = peer.fit(columns, response).predict(columns)
            for out in groups == np.unique(groups)[:, None]:
                held_out[out, band] = peer.fit(columns[~out], response[~out]).predict(columns[out])
        weights = optimize.nnls(np.vstack([held_out, np.full(3, 1e5)]), np.r_[response, 1e5])[0]
        np.testing.assert_allclose(head.predict(x)[:, voxel].cpu(), fitted @ weights, atol=2e-3)
        error = np.mean((response - held_out @ weights) ** 2) / response.var()
        assert float(head.cv_score[voxel]) == pytest.approx(1 - error, abs=1e-3)
    assert head.voxel_statistics()["best_band"][:2].tolist() == [0, 1]


def test_noise_scores_nothing(rng):
    head = StackedRidge([30] * 4).fit(rng.standard_normal((200, 120)), rng.standard_normal((200, 100)))
    assert abs(head.cv_score.mean()) < 0.02


def test_dead_and_broken_voxels_keep_their_columns(problem):
    x, y = problem
    clean = StackedRidge([4, 8]).fit(x, y).predict(x)
    y[:, 0], y[2, 1] = 3, np.inf
    with pytest.warns(BrainencWarning, match="1 of 3 voxels hold NaN") as caught:
        head = StackedRidge([4, 8]).fit(x, y)
    assert len(caught) == 1
    assert (head.predict(x)[:, 0] == 3).all()
    assert head.predict(x)[:, 1].isnan().all()
    assert head.stacking_weights["0"][:2].isnan().all()
    torch.testing.assert_close(head.predict(x)[:, 2], clean[:, 2])


def test_gradients_match_finite_differences(problem):
    x, y = problem
    assert torch.autograd.gradcheck(StackedRidge([4, 8]).fit(x, y), torch.tensor(x[:2], requires_grad=True))


def test_the_bands_are_the_feature_models_and_are_saved(rng, tmp_path):
    images = rng.uniform(size=(60, 8, 8))
    model = EncodingModel(Concatenate(edges=GaborPyramid(), pixels=Pixels()), StackedRidge())
    model.fit(images, images[:, 2:4, 3] + 0.1 * rng.standard_normal((60, 2))).save(tmp_path / "model.h5")
    loaded = load(tmp_path / "model.h5")
    assert torch.equal(loaded.predict(images), model.predict(images))
    assert loaded.head.stacking_weights["pixels"].gt(loaded.head.stacking_weights["edges"]).all()


def test_bands_that_do_not_add_up_are_refused(problem):
    with pytest.raises(InputError, match="hold 9 features, but there are 12"):
        StackedRidge([4, 5]).fit(*problem)
