import numpy as np
import pytest
import torch
from torch import nn

from brainenc import EncodingModel
from brainenc.data.pixel_survey import made_alike
from brainenc.features import FeatureCache, GaborPyramid
from brainenc.heads import Ridge


@pytest.fixture
def images(rng):
    return rng.integers(0, 256, (12, 16, 16), dtype=np.uint8)


def test_features_are_found_by_content_and_settings_alone(images, tmp_path):
    def computed(features, stimuli):
        model = EncodingModel(features, Ridge())
        plain, model.cache = model.transform(stimuli), FeatureCache(tmp_path)
        assert model.transform(stimuli).equal(plain)
        return model.cache.counts["computed"]

    tuned, changed = GaborPyramid(16), images.copy()
    tuned.gain_offset.data[0], changed[5, 3, 3] = 0.1, changed[5, 3, 3] ^ 1
    assert [computed(GaborPyramid(16), own) for own in (images, images.astype(np.float32), changed, images * 1.0)] == [
        1,
        0,
        1,
        1,
    ]
    others = (tuned, GaborPyramid(16, output="sqrt"), GaborPyramid(16).fit(images))
    assert [computed(own, images) for own in others] == [1, 1, 1]
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:-9])
    assert [computed(GaborPyramid(16), images) for _ in range(2)] == [1, 0]
    assert computed(nn.AvgPool2d(2), images) == 0


def test_a_cache_that_cannot_be_written_costs_nothing(images, tmp_path):
    (tmp_path / "file").touch()
    model = EncodingModel(GaborPyramid(), Ridge(1))
    model.cache = FeatureCache(tmp_path / "file/below")
    assert model.fit(images, np.arange(12)).predict(images).isfinite().all()


def test_candidates_are_put_behind_the_training_aperture(rng):
    inside = np.hypot(*np.mgrid[-7.5:8, -7.5:8]) < 7
    training, files = np.where(inside, rng.uniform(-0.5, 0.5, (400, 16, 16)), 0.1), rng.uniform(0, 255, (3, 16, 16))
    expected = np.where(inside, files / 255 - 0.5, 0.1)
    torch.testing.assert_close(made_alike(files, training)[:], torch.tensor(expected), atol=1e-3, rtol=0)
