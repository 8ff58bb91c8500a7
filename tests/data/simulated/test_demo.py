import numpy as np
import pytest
from PIL import Image

from brainenc import EncodingModel
from brainenc.data import load_demo
from brainenc.data.simulated.cortex import SimulatedCortex
from brainenc.evaluation import noise_ceiling
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge


def test_demo_test_crops_come_from_unseen_photographs(tmp_path):
    for level in range(8):
        Image.new("L", (40, 30), 30 * level).save(tmp_path / f"{level}.png")
    demo = load_demo(n_train=30, n_test=8, n_voxels=3, image_size=16, photos=tmp_path)
    training, test = set(np.unique(demo.stimuli)), set(np.unique(demo.test_stimuli[:]))
    assert (len(training), len(test), training & test, demo.simulated) == (6, 2, set(), True)


def test_demo_follows_its_seed():
    first, again, other = (load_demo(n_train=9, n_test=2, n_voxels=3, image_size=16, seed=seed) for seed in (1, 1, 2))
    assert first.responses.equal(again.responses)
    assert not first.responses.equal(other.responses)


def test_simulated_noise_has_the_stated_reliability(rng):
    cortex = SimulatedCortex(100, rng)
    repeats = np.tile(np.arange(2000), 10)
    reliability = cortex.truth["reliability"]
    ceiling = noise_ceiling(cortex.measure(rng.standard_normal((2000, 100))[repeats]), repeats)
    np.testing.assert_allclose(ceiling, reliability / (reliability + (1 - reliability) / 10), atol=0.1)


def test_a_patch_in_the_upper_right_drives_voxels_there(rng):
    cortex = SimulatedCortex(600, rng)
    image = np.full((1, 64, 64), 128.0)
    image[0, 16:24, 44:52] = rng.uniform(0, 255, (8, 8))  # centred on x = 5°, y = 3.75°
    driven = np.argsort(-(cortex.signal(image)[0] * (cortex.rois == "V1")))[:3]
    assert (np.hypot(cortex.truth["x"][driven] - 5, cortex.truth["y"][driven] - 3.75) < 2.5).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
def test_fitted_weights_lie_at_the_planted_fields(rng):
    cortex = SimulatedCortex(90, rng)
    images = load_demo(n_train=500, n_test=1, n_voxels=1, image_size=64).stimuli
    model = EncodingModel(GaborPyramid(field_of_view=20), Ridge()).fit(images, cortex.signal(images))
    channels, peak = model.features.channels(), model.head.weights.argmax(0)
    distance = np.hypot(channels.x[peak].numpy() - cortex.truth["x"], channels.y[peak].numpy() - cortex.truth["y"])
    assert np.median(distance) < 1.25  # one step of the finest grid
