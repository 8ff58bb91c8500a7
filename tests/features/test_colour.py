import numpy as np
import pytest
import torch
from scipy import ndimage

from brainenc import InputError
from brainenc.features import GaborPyramid, LocalColour

pytestmark = pytest.mark.usefixtures("without_gradients")


@pytest.fixture
def without_gradients():
    with torch.no_grad():
        yield


@pytest.fixture
def images(rng):
    return rng.uniform(size=(3, 3, 16, 24))


def test_each_plane_is_the_grey_pyramid_of_that_plane(images):
    red, green, blue = images.transpose(1, 0, 2, 3)
    planes = [0.299 * red + 0.587 * green + 0.114 * blue, red - green, blue - (red + green) / 2]
    pyramid = GaborPyramid((16, 24), colour=True)
    features, channels = pyramid(images), pyramid.channels()
    grey = GaborPyramid((16, 24))
    for number, plane in enumerate(planes):
        torch.testing.assert_close(features[:, channels.plane == number], grey(plane))
        torch.testing.assert_close(channels.x[channels.plane == number], grey.channels().x)
    assert not pyramid(red)[:, channels.plane > 0].any()


def test_pooling_is_scipys_gaussian_filter_of_the_energies(images):
    options = {"frequencies": [9], "luminance": False}
    energies = GaborPyramid(output="energy", **options)(images).view(3, 8, 6, 9).numpy()
    pooled, weight = (
        ndimage.gaussian_filter(maps, (0, 0, 0.8, 0.8), mode="constant", truncate=12)
        for maps in (energies, np.ones_like(energies))
    )
    features = GaborPyramid(output="sqrt", pooling=0.8, **options)(images)
    np.testing.assert_allclose(features, np.sqrt(pooled / weight).reshape(3, -1), atol=1e-6)


def test_the_new_parameters_have_exact_gradients(images):
    pyramid = GaborPyramid((16, 24), frequencies=[4], n_orientations=2, colour=True, pooling=0.7).double()

    def features(colour, pooling):
        return torch.func.functional_call(pyramid, {"colour_offset": colour, "pooling_offset": pooling}, images[:1])

    offsets = [torch.full(shape, 0.1, dtype=torch.float64, requires_grad=True) for shape in ((2,), ())]
    with torch.enable_grad():
        assert torch.autograd.gradcheck(features, offsets)
    assert set(pyramid.parameter_rules()) == set(dict(pyramid.named_parameters()))


def test_signed_outputs_cannot_be_pooled():
    with pytest.raises(InputError, match="pooling averages energies"):
        GaborPyramid(output="linear", pooling=1)


def test_local_colour_tells_which_hue_is_where():
    images = np.full((2, 3, 8, 8), 100.0)
    images[0, 0, :4, :4] = 200  # red at the top left
    images[1, 2, 4:, 4:] = 200  # blue at the bottom right
    maps = LocalColour(grid=2).fit(images)(images).view(2, 6, 4)
    assert (maps[0, 2].argmax(), maps[1, 4].argmax()) == (0, 3)
    assert maps[0, 3].max() == maps[0, 2].min()  # no green anywhere
