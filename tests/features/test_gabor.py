import numpy as np
import pytest
import torch

from benchmarks.dense_gabor import dense_energy, dense_wavelets, layout, wavelet_pair
from brainenc import InputError
from brainenc.features import GaborPyramid

OUTPUTS = ["energy", "sqrt", "log_sqrt", "linear", "log_abs"]


@pytest.mark.parametrize(
    ("size", "frequencies"),
    [((10, 10), [1, 2, 4]), ((28, 28), [1, 2, 4, 8]), ((21, 45), [1, 2, 4, 8, 16]), ((32, 11), [1, 2, 4, 8])],
)
@torch.no_grad()
def test_every_output_matches_dense_wavelets(rng, size, frequencies, small_chunks):
    images, bank = rng.standard_normal((3, *size)), dense_wavelets(size, frequencies)
    energy, even = dense_energy(images, bank), images.reshape(3, -1) @ bank[0].T
    expected = [energy, np.sqrt(energy), np.log1p(np.sqrt(energy)), even, np.log1p(np.abs(even))]
    for output, values in zip(OUTPUTS, expected, strict=True):
        np.testing.assert_allclose(GaborPyramid(size, output=output)(images), values, atol=1e-9)
    channels = GaborPyramid(size).channels()
    table = torch.stack([channels.x, channels.y, channels.frequency, channels.orientation], 1)
    np.testing.assert_allclose(table[:-1], list(layout(size, frequencies)), atol=1e-4)


@pytest.mark.parametrize("side", [128, 425])
@torch.no_grad()
def test_full_size_float32_matches_dense_wavelets(rng, side, device):
    images = rng.uniform(0, 255, (2, side, side)).astype(np.float32)
    features = GaborPyramid(side, output="sqrt").to(device)(torch.tensor(images, device=device)).cpu()
    assert features.shape == (2, 10921)
    channels = list(layout((side, side), [1, 2, 4, 8, 16, 32]))
    for index in [*range(0, 200, 11), *range(200, 10920, 233), 10919]:
        pair = np.einsum("nyx,pyx->np", images, wavelet_pair((side, side), *channels[index]))
        np.testing.assert_allclose(features[:, index], np.hypot(*pair.T), atol=2e-3)


def test_channel_count_at_64_px_is_the_published_one():
    assert GaborPyramid(64).n_features == 2729


@torch.no_grad()
def test_moved_parameters_match_dense_wavelets_at_the_reported_values(rng):
    model = GaborPyramid(24, frequencies=[1.5, 5], n_orientations=3, output="sqrt", luminance=False).double()
    for parameter in model.parameters():
        parameter.uniform_(-0.2, 0.2)
    image, channels = rng.standard_normal((24, 24)), model.channels()
    expected = []
    for *where, scale in zip(
        channels.x, channels.y, channels.frequency, channels.orientation, channels.scale, strict=True
    ):
        pair = wavelet_pair((24, 24), *map(float, where), float(model.bandwidth[scale]))
        expected.append((float(model.gain[scale]) * np.hypot(*(pair * image).sum((1, 2)))) ** float(model.exponent))
    np.testing.assert_allclose(model(image[None])[0], expected, rtol=1e-8)


@torch.no_grad()
def test_a_rising_grating_in_the_upper_right_of_a_wide_image():
    rows, columns = np.mgrid[:48, :96]
    patch = np.exp(-((rows - 9) ** 2 + (columns - 75) ** 2) / 40) * np.cos((rows + columns) * 2 * np.pi / 6 / 2**0.5)
    model = GaborPyramid((48, 96), field_of_view=8)
    best, channels = model(patch[None]).argmax(), model.channels()
    found = [float(values[best]) for values in (channels.x, channels.y, channels.frequency, channels.orientation)]
    assert found == pytest.approx([2.25, 1.25, 2, 45])  # stripes that run like "/"


@pytest.mark.parametrize("output", OUTPUTS)
def test_gradients_of_every_parameter_and_the_image_are_right(output):
    model = GaborPyramid((7, 9), frequencies=[1, 3], n_orientations=3, output=output, exponent=0.8).double()
    model.fit(torch.rand(4, 7, 9))
    names, values = zip(*model.named_parameters(), strict=True)

    def features(images, *parameters):
        return torch.func.functional_call(model, dict(zip(names, parameters, strict=True)), images)

    images = torch.rand(2, 7, 9, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(features, (images, *values), fast_mode=True)
    model(images).square().sum().backward()
    assert len(values) == 5
    assert all((value.grad != 0).all() for value in values)


@pytest.mark.parametrize("output", OUTPUTS)
@pytest.mark.parametrize("exponent", [0.1, 1])
def test_blank_images_give_zeros_and_finite_gradients(output, exponent):
    model = GaborPyramid(16, output=output, exponent=exponent)
    images = torch.zeros(2, 16, 16, requires_grad=True)
    features = model(images)
    features.sum().backward()
    assert (features == 0).all()
    assert all(tensor.grad.isfinite().all() for tensor in (images, *model.parameters()))


@pytest.mark.parametrize("size", [(1, 1), (2, 2), (1, 30), (3, 3)])
def test_degenerate_sizes_work_or_are_refused(size):
    if max(size) <= 2:
        with pytest.raises(InputError, match="larger images"):
            GaborPyramid(size)
    else:
        assert GaborPyramid(size)(torch.rand(2, *size)).abs().max() < 2


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"image_size": 16, "frequencies": [8]}, "more than 16 px"),
        ({"frequencies": []}, "frequencies"),
        ({"frequencies": [1, "a"]}, "frequencies"),
        ({"image_size": (1, 2, 3)}, "height, width"),
        ({"output": "power"}, "output must be one of"),
        ({"bandwidth": 0}, "bandwidth"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        GaborPyramid(**settings)
