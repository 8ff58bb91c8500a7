import numpy as np
import pytest
import torch

import brainenc
from brainenc import EncodingModel, InputError
from brainenc.data import Dataset
from brainenc.features import Concatenate, Delayed, GaborPyramid, Pixels, Precomputed
from brainenc.heads import BandedRidge, Ridge

RUNS = np.repeat(["b", "a", "c"], 8)


def shifted(features, delay, fill):
    return np.concatenate([np.r_[np.tile(fill, (delay, 1)), run[: len(run) - delay]] for run in np.split(features, 3)])


def test_copies_never_cross_runs(rng):
    stream, model = rng.standard_normal((24, 3)), Delayed(Precomputed(), [0, 3, 1])
    histories = model.histories(stream, RUNS)
    expected = np.hstack([shifted(stream, delay, stream.mean(0)) for delay in (0, 3, 1)])
    np.testing.assert_allclose(model.fit(histories)(histories[:]), expected, atol=1e-6)
    np.testing.assert_allclose(model(histories[[9, 2]]), expected[[9, 2]], atol=1e-6)
    with pytest.raises(InputError, match="histories"):
        model(stream)
    with pytest.raises(InputError, match="consecutive"):
        model.histories(stream, np.arange(24) % 2)


def test_any_features_keep_their_bands_and_gradients_and_are_stored(rng, tmp_path):
    stream = rng.integers(0, 256, (24, 3, 8, 8), dtype=np.uint8)
    features = Delayed(Concatenate(edges=GaborPyramid(), pixels=Pixels()), [0, 2])
    histories, responses = features.histories(stream, RUNS), rng.standard_normal((24, 2))
    model = EncodingModel(features, BandedRidge(n_mixtures=2)).fit(histories, responses, RUNS, detect_repeats=False)
    pixels = features.features(stream)[:, -64:].detach().numpy()
    expected = np.hstack([shifted(pixels, delay, pixels.mean(0)) for delay in (0, 2)])
    assert features.bands(histories.shape)["pixels"] == 128
    np.testing.assert_allclose(model.transform(histories)[:, -128:], expected, atol=1e-5)
    model.save(tmp_path / "m.h5")
    assert brainenc.load(tmp_path / "m.h5").predict(histories).equal(model.predict(histories))
    batch = torch.tensor(histories[:], requires_grad=True)
    model(batch).sum().backward()
    assert (batch.grad.flatten(2).abs().sum(2) > 0).sum(0).tolist() == [24, 18]


def test_validation_is_by_run(rng):
    stream, runs = rng.standard_normal((240, 4)), np.repeat(np.arange(3), 80)
    bold = np.c_[shifted(stream, 2, np.zeros(4))[:, 0], np.zeros(240)] + 0.3 * rng.standard_normal((240, 2))
    model = EncodingModel(Delayed(Precomputed(), [1, 2, 3]), Ridge())
    histories = model.features.histories(stream, runs)
    results = brainenc.analyse(model, Dataset(histories, bold, groups=runs, tr=2, detect_repeats=False))
    assert len(set(zip(results.held_out.fold, runs, strict=True))) == 3
    assert results.voxels["pearson_r"][0] > 0.9 > 0.2 > results.voxels["pearson_r"][1]
    assert model.head.weights[:, 0].argmax() == 4
    with pytest.raises(InputError, match="runs as groups"):
        brainenc.analyse(model, Dataset(histories, bold))
