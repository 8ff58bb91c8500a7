"""Weak voxels, features that differ only by rounding, and features that an aperture hides."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

from brainenc import BrainencWarning, EncodingModel
from brainenc.evaluation import pearson_r
from brainenc.features import ContrastEnergy, GaborPyramid, SOCCascade
from brainenc.heads import BandedRidge, Lasso, ReceptiveFieldRidge, Ridge, SecondOrderContrast, SparseAdditive

pytestmark = pytest.mark.filterwarnings("ignore:.*(smallest penalty|chose)")


@pytest.mark.slow
@pytest.mark.parametrize(("head", "share"), [(Lasso, 0.8), (SparseAdditive, 0.6)])  # curves cost on linear voxels
def test_sparse_heads_predict_weak_voxels_that_pool_many_features(rng, head, share):
    x = rng.standard_normal((1400, 6)) @ rng.standard_normal((6, 60)) + rng.standard_normal((1400, 60))
    signal = x @ rng.standard_normal((60, 12))
    signal /= signal.std(0)
    y = 0.25 * signal + rng.standard_normal(signal.shape)

    def accuracy(own):
        return pearson_r(signal[400:], own.fit(x[:400], y[:400]).predict(x[400:])).nan_to_num().mean()

    assert accuracy(head()) > share * accuracy(Ridge())
    assert accuracy(head()) > 1.2 * accuracy(head(cv="bic"))


@pytest.mark.parametrize("head", [Lasso, SparseAdditive])
def test_sparse_heads_stay_sparse_on_noise_and_on_few_features(rng, head):
    x, noise = rng.standard_normal((200, 80)), rng.standard_normal((200, 12))
    assert head().fit(x, noise).n_terms.median() <= 2
    fitted = head().fit(x, noise + x[:, :1] + x[:, 1:2])
    assert all({0, 1} <= set(fitted.active_features(voxel).tolist()) for voxel in range(12))
    assert fitted.n_terms.median() < 25


@pytest.mark.parametrize("groups", [None, np.arange(60) // 12])
@pytest.mark.parametrize("head", [Ridge, lambda: BandedRidge([4, 4])])
def test_twin_features_give_the_fit_of_exact_twins(rng, head, groups):
    x = rng.standard_normal((80, 8)).astype(np.float32)
    x[:, 1] = x[:, 0]
    y = (x @ rng.standard_normal((8, 40)) + rng.standard_normal((80, 40))).astype(np.float32)
    near = x.copy()
    near[:, 1] += 1e-6 * rng.standard_normal(80).astype(np.float32)
    exact, found = (head().fit(own[:60], y[:60], groups).predict(own[60:]) for own in (x, near))
    np.testing.assert_allclose(found, exact, atol=5e-3)


@pytest.mark.parametrize(
    "head",
    [
        lambda: Ridge(scaling="zscore"),
        lambda: Lasso(scaling="zscore"),
        lambda: BandedRidge(scaling="zscore"),
        lambda: SparseAdditive(n_screened=40),
        ReceptiveFieldRidge,
    ],
)
def test_a_shifted_aperture_does_not_blow_up_predictions(rng, head):
    places = np.arange(32) - 15.5
    contrast = rng.uniform(0, 40, (160, 1, 1))
    images = np.where(np.hypot(places, places[:, None]) < 10, 128 + contrast * rng.normal(size=(160, 32, 32)), 128)
    images = images.astype(np.float32)
    responses = contrast[:, 0] / contrast.std() + 0.3 * rng.standard_normal((160, 6))
    model = EncodingModel(GaborPyramid(), head()).fit(images[:120], responses[:120])
    errors = model.predict(np.roll(images[120:], 1, 2)).numpy() - responses[120:]
    assert errors.var() + errors.mean() ** 2 < responses.var()


def test_given_features_at_the_level_of_rounding_are_not_z_scored(rng):
    x = rng.standard_normal((80, 6)).astype(np.float32)
    y = x[:, :3] + 0.3 * rng.standard_normal((80, 3))
    x[:60, 5] *= 1e-9
    with pytest.warns(BrainencWarning, match="1 features vary by less"):
        head = Ridge(scaling="zscore").fit(x[:60], y[:60])
    assert pearson_r(y[60:], head.predict(x[60:])).min() > 0.8


def test_the_size_of_a_small_soc_field_is_that_of_its_response_to_spots(rng):
    features = ContrastEnergy(64, field_of_view=16, pixel_range=[0, 254])
    images = 127 + 40 * rng.standard_normal((90, 64, 64)) * np.kron(rng.random((90, 16, 16)) < 0.4, np.ones((4, 4)))
    degrees = features.map_grid(images.shape).cell * 16 * features(torch.zeros(1, 64, 64)).shape[-1]
    planted = SecondOrderContrast.from_parameters(
        features(torch.zeros(1, 64, 64)).shape[-1], x=0, y=0, sigma=0.5, c=0.9, n=0.3, field_of_view=degrees
    )
    responses = planted.predict(features(torch.from_numpy(images)).detach())
    model = EncodingModel(features, SecondOrderContrast()).fit(images, responses)

    columns = np.arange(8, 56)
    spots = np.full((len(columns), 64, 64), 127.0)
    spots[np.arange(len(columns)), 32, columns] = 254
    profile = model.predict(spots).numpy()[:, 0]
    fitted = least_squares(
        lambda own: own[0] * np.exp(-0.5 * (((columns - 31.5) / 4 - own[1]) / own[2]) ** 2) - profile,
        [profile.max(), 0.1, 1],
    )
    assert float(model.head.size) == pytest.approx(abs(fitted.x[2]), rel=0.1)
    assert model.head.size > 1.15 * model.head.sigma / model.head.n.sqrt()


@pytest.mark.parametrize("size", [24, 32])
def test_every_sigma_of_the_cascade_moves_the_features_of_small_images(rng, size):
    images = torch.from_numpy(rng.uniform(0, 255, (3, size, size)))
    cascade = SOCCascade().fit(images).double()
    (gradient,) = torch.autograd.grad(cascade(images).sum(), cascade.sigma_offset)
    with torch.no_grad():
        for grid in range(len(gradient)):
            before = cascade(images).sum()
            cascade.sigma_offset[grid] += 1e-5
            slope = (cascade(images).sum() - before) / 1e-5
            assert abs(slope) > 1e-3
            assert float(gradient[grid]) == pytest.approx(float(slope), rel=0.01)
