"""What holds for every image feature model."""

from functools import partial

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from brainenc import EncodingModel, InputError, load
from brainenc.features import ContrastEnergy, GaborPyramid, Pixels, SOCCascade, SparseCoder
from brainenc.heads import Ridge

CODER = partial(SparseCoder, patch_size=4, max_steps=0, n_patches=500)
MODELS = [GaborPyramid, partial(GaborPyramid, output="log_abs"), Pixels, CODER, partial(CODER, normalise_contrast=True)]
MODELS += [ContrastEnergy, partial(SOCCascade, grids=[2, 3]), partial(GaborPyramid, pooling=0.7)]
pytestmark = pytest.mark.parametrize("make", MODELS)


@pytest.fixture
def images(rng):
    return rng.integers(0, 256, (15, 20, 24), dtype=np.uint8)


def test_batches_of_any_size_give_the_same_features(make, images):
    model = make().fit(images)
    for size in (1, 7):
        parts = [model(images[start : start + size]) for start in range(0, 15, size)]
        torch.testing.assert_close(torch.cat(parts), model(images))


def test_the_unit_of_pixels_does_not_matter(make, images):
    other = (images / 255 - 0.5).astype(np.float32)
    torch.testing.assert_close(make().fit(images)(images), make().fit(other)(other))


def test_colour_becomes_luminance(make, rng):
    colour = rng.uniform(size=(4, 3, 12, 12))
    grey = np.einsum("nchw,c->nhw", colour, [0.299, 0.587, 0.114])
    torch.testing.assert_close(make().fit(colour)(colour), make().fit(grey)(grey[:, None]))


def test_type_and_device_follow_the_input(make, images, device):
    model = make().fit(images)
    assert model(images.astype(np.float64)).dtype == torch.float64
    features = model(torch.tensor(images, device=device))
    assert (features.dtype, features.device.type) == (torch.float32, device.type)


def test_no_stray_cpu_tensor_on_a_fake_gpu(make, images):
    model = make().fit(images)
    shapes = {name: value.shape for name, value in model.state_dict().items()}
    with torch.no_grad(), FakeTensorMode():
        state = {name: torch.empty(shape, device="cuda") for name, shape in shapes.items()}
        features = torch.func.functional_call(model, state, torch.empty(3, 20, 24, device="cuda"))
    assert features.device.type == "cuda"


def test_the_input_is_left_untouched(make):
    image = torch.rand(1, 12, 12)
    before = image.clone()
    make().fit(image)(image)
    assert torch.equal(image, before)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((2, 24, 20), "24 x 20 px but .* takes 20 x 24"), ((20, 24), "first axis"), ((2, 20, 24, 3), "colour axis")],
)
def test_a_model_refuses_other_shapes_even_after_saving(make, images, shape, message, tmp_path):
    EncodingModel(make(), Ridge(1)).fit(images, np.arange(15)).save(tmp_path / "model.h5")
    with pytest.raises(InputError, match=message):
        load(tmp_path / "model.h5").predict(torch.zeros(shape))
