from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from sklearn import linear_model

import brainenc
from brainenc import EncodingModel, InputError, analyse, load
from brainenc.data import Dataset
from brainenc.evaluation import band_shares, coefficient_of_determination, partition_variance
from brainenc.features import Concatenate, GaborPyramid, Pixels, Precomputed
from brainenc.heads import BandedRidge, Ridge


def banded_problem(rng, n, widths):
    """Voxel k follows band k, and the last one all of them."""
    bands = [rng.standard_normal((n, width)) * 3**k for k, width in enumerate(widths)]
    signals = [band @ rng.standard_normal(band.shape[1]) for band in bands]
    signals = np.stack([own / own.std() for own in signals], 1)
    return np.hstack(bands), np.column_stack([signals, signals.sum(1)]) + rng.standard_normal((n, len(widths) + 1))


def refit(x, y, penalties, widths, new):
    scale = np.repeat(penalties, widths) ** -0.5
    return linear_model.Ridge(1).fit(x * scale, y).predict(new * scale)


@pytest.mark.parametrize(
    ("n", "widths", "dtype"), [(80, [4, 9, 6], float), (40, [5, 60], float), (420, [10, 500, 450], np.float32)]
)
def test_predictions_are_those_of_ridge_at_the_reported_penalties(rng, n, widths, dtype):
    x, y = banded_problem(rng, n + 10, widths)
    head = BandedRidge(widths, scaling="none", n_mixtures=8).fit(x[:n].astype(dtype), y[:n])
    penalties = torch.stack(list(head.penalties.values()), 1).double().numpy()
    for voxel, own in enumerate(penalties):
        np.testing.assert_allclose(head.predict(x)[:, voxel], refit(x[:n], y[:n, voxel], own, widths, x), atol=2e-4)
    np.testing.assert_allclose(x @ head.weights.numpy() + head.intercept.numpy(), head.predict(x), atol=2e-4)
    torch.testing.assert_close(sum(head.band_predictions(x).values()) + head.response_mean, head.predict(x))


@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
@pytest.mark.parametrize("n", [60, 420])
@pytest.mark.parametrize("memory", [None, "1MB"])
def test_only_voxels_whose_duals_would_cancel_have_their_weights_multiplied_out(rng, tmp_path, n, memory):
    widths = [n + 30, 8, n + 10]
    x = rng.standard_normal((n + 20, sum(widths))) + 30 * rng.standard_normal((n + 20, 1))
    x[:, -5:] += 3 * rng.standard_normal((n + 20, 5))
    x = x.astype(np.float32)
    y = rng.standard_normal((n + 20, 12))
    y[:, ::3] = 5 * (x[:, -4:] - x[:, [-5]]) + y[:, ::3]
    y[:, 1::3] += x[:, :4] / 30
    y = (y / y.std(0) * np.arange(1, 13))[:n]
    with brainenc.resources(memory=memory):
        model = EncodingModel(Precomputed(), BandedRidge(widths, scaling="none", n_mixtures=6)).fit(x[:n], y)
    head = model.head
    assert set(head.weak_voxels.tolist()) >= {0, 3, 6, 9}
    assert len(head.weak_voxels) < 12
    assert head.duals.shape == (12, n)
    penalties = torch.stack(list(head.penalties.values()), 1).double().numpy()
    wide = x.astype(np.float64)
    expected = np.column_stack([refit(wide[:n], y[:, k], own, widths, wide) for k, own in enumerate(penalties)])
    by_weights = wide @ head.weights.double().numpy() + head.intercept.numpy()
    for found in (model.predict(x).numpy(), by_weights):
        assert (np.abs(found - expected).max(0) < 1e-3 * y.std(0)).all()
    model.save(tmp_path / "model.h5")
    assert load(tmp_path / "model.h5").predict(x).equal(model.predict(x))


def test_a_file_with_duals_for_each_band_is_migrated_whole(tmp_path):
    path = Path(__file__).parents[1] / "files" / "models_v1" / "banded_wide.h5"
    with h5py.File(path) as file:
        basis, coefficients, scale = (
            file[f"state/head.{name}"][:] for name in ("basis", "coefficients", "feature_scale")
        )
    first, narrow, last = np.split(coefficients, [20, 25])
    expected = np.vstack([basis[:, :30].T @ first, narrow, basis[:, 30:].T @ last]) / scale[:, None]
    model = load(path)
    np.testing.assert_allclose(model.head.weights, expected, atol=1e-12)
    model.save(tmp_path / "again.h5")
    assert load(tmp_path / "again.h5").head.weights.equal(model.head.weights)


def test_the_score_is_that_of_refitting_each_fold(rng):
    x, y = banded_problem(rng, 50, [5, 70])
    head = BandedRidge([5, 70], scaling="none", cv="kfold", n_mixtures=6).fit(x, y)
    own, squares = [float(values[2]) for values in head.penalties.values()], 0
    for fold in np.array_split(np.arange(50), 5):
        squares += np.square(
            refit(np.delete(x, fold, 0), np.delete(y[:, 2], fold), own, [5, 70], x[fold]) - y[fold, 2]
        ).sum()
    assert float(head.cv_score[2]) == pytest.approx(1 - squares / 50 / y[:, 2].var())


@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
def test_one_band_is_ridge(rng):
    x, y = banded_problem(rng, 40, [5, 60])
    torch.testing.assert_close(BandedRidge().fit(x, y).predict(x), Ridge().fit(x, y).predict(x))


def test_it_beats_ridge_and_credits_the_right_band(rng):
    x, y = banded_problem(rng, 900, [6, 12, 200])
    head = BandedRidge({"a": 6, "b": 12, "c": 200}).fit(x[:300], y[:300])
    scores = [
        coefficient_of_determination(y[300:], own.predict(x[300:])) for own in (head, Ridge().fit(x[:300], y[:300]))
    ]
    assert (scores[0][:2] > scores[1][:2] + 0.1).all()
    shares = np.stack(list(band_shares(head, x[300:], y[300:]).values()))
    assert (np.diag(shares) > 0.9 * shares.sum(0)[:3]).all()
    total = np.square(y[300:] - y[:300].mean(0)).sum(0)
    np.testing.assert_allclose(shares.sum(0), 1 - np.square(y[300:] - head.predict(x[300:]).numpy()).sum(0) / total)


@pytest.mark.parametrize("n_bands", [2, 3, 4])
def test_planted_unique_and_shared_variance_is_found(rng, n_bands):
    own, pair, common, noise = rng.standard_normal((4, 6000))
    bands = [np.stack([own, pair, common], 1), np.stack([pair, common], 1), common[:, None], common[:, None]][:n_bands]
    x, y = np.hstack(bands), 0.1**0.5 * own + 0.2**0.5 * pair + 0.3**0.5 * common + 0.4**0.5 * noise
    head = BandedRidge(dict(zip("abcd", [band.shape[1] for band in bands], strict=False)), alphas=1, n_mixtures=1)
    parts = partition_variance(head.fit(x[:2000], y[:2000]), x[:2000], y[:2000], x[2000:], y[2000:])
    shared = {2: {"shared_a+b": 0.5}, 3: {"shared_a+b": 0.2, "shared_a+b+c": 0.3}, 4: {"shared": 0.5}}[n_bands]
    expected = dict.fromkeys(parts, 0) | {"unique_a": 0.1} | shared
    assert {name: values[0] for name, values in parts.items()} == pytest.approx(expected, abs=0.03)
    assert len(parts) == {2: 3, 3: 7, 4: 5}[n_bands]


def test_bands_are_named_after_the_feature_model_even_when_loaded(rng, tmp_path):
    images, y = rng.uniform(size=(40, 8, 8)), rng.standard_normal((40, 2))
    features = Concatenate(edges=GaborPyramid(frequencies=[2]), pixels=Pixels())
    EncodingModel(features, BandedRidge(n_mixtures=3)).fit(images, y).save(tmp_path / "model.h5")
    assert load(tmp_path / "model.h5").head.band_widths == {"edges": 33, "pixels": 64}
    head = EncodingModel(GaborPyramid(), BandedRidge(n_mixtures=3)).fit(images, y).head
    assert head.band_widths == {"1_cycles": 8, "2_cycles": 32, "luminance": 1}


def test_a_cross_validated_analysis_pools_shares_and_parts(rng):
    x, y = banded_problem(rng, 150, [4, 6])
    y = np.column_stack([y, np.ones(150)])
    results = analyse(EncodingModel(Precomputed(), BandedRidge({"a": 4, "b": 6}, n_mixtures=4)), Dataset(x, y))
    voxels, (measured, predicted) = results.voxels, results.held_out.deviations(slice(3))
    score = 1 - np.square(measured - predicted).sum(0) / np.square(measured).sum(0)
    np.testing.assert_allclose((voxels["share_a"] + voxels["share_b"])[:3], score)
    np.testing.assert_allclose((voxels["unique_a"] + voxels["unique_b"] + voxels["shared_a+b"])[:3], score)
    assert np.isnan(voxels["share_a"][3])
    assert results.metrics["bands"]["overall"]["unique_a"]["mean"] == pytest.approx(voxels["unique_a"][:3].mean())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda x, y: BandedRidge({"a": 4, "b": 5}).fit(x, y), r"\(a 4, b 5\) hold 9 features, but there are 10"),
        (lambda x, y: BandedRidge([4, 0]), "the width of band 1 must"),
        (lambda x, y: BandedRidge(3), "by name or as a list"),
        (lambda x, y: partition_variance(BandedRidge().fit(x, y), x, y, x, y), "2 or more bands"),
        (lambda x, y: band_shares(BandedRidge().fit(x, y), x, y[:, :1]), "1 voxels, but the head has 3"),
    ],
)
def test_mistakes_are_named(rng, action, message):
    with pytest.raises(InputError, match=message):
        action(*banded_problem(rng, 30, [4, 6]))
