import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

from brainenc import EncodingModel, load
from brainenc.features import Gist
from brainenc.heads import Ridge


def described(image):
    """The descriptor of one square image, a filter and a block at a time."""
    side = len(image)
    padded = np.pad(np.log1p(255 * (image - image.min()) / np.ptp(image)), 5, "symmetric")
    padded = np.pad(padded, (0, side % 2), "symmetric")
    fx, fy = np.meshgrid(*[np.arange(len(padded)) - len(padded) // 2] * 2)
    gain = np.fft.ifftshift(np.exp(-(fx**2 + fy**2) / (4 / np.sqrt(np.log(2))) ** 2))
    detail = padded - np.fft.ifft2(np.fft.fft2(padded) * gain).real
    detail /= 0.2 + np.sqrt(np.abs(np.fft.ifft2(np.fft.fft2(detail**2) * gain)))
    spectrum = np.fft.fft2(np.pad(detail[5 : 5 + side, 5 : 5 + side], 32, "symmetric"))
    fx, fy = np.meshgrid(*[np.fft.fftfreq(side + 64)] * 2)
    values, edges = [], np.linspace(0, side, 5).astype(int)
    for scale in range(4):
        for orientation in range(8):
            turn = np.angle((fx + 1j * fy) * np.exp(1j * np.pi * orientation / 8))
            gabor = np.exp(-3.5 * (np.hypot(fx, fy) * 1.85**scale / 0.3 - 1) ** 2 - 2 * np.pi * turn**2)
            gabor[0, 0] = np.exp(-3.5 - 2 * np.pi * (np.pi * orientation / 8) ** 2)
            magnitude = np.abs(np.fft.ifft2(spectrum * gabor))[32:-32, 32:-32]
            values += [
                magnitude[edges[y] : edges[y + 1], edges[x] : edges[x + 1]].mean() for x in range(4) for y in range(4)
            ]
    return values


@pytest.mark.parametrize("side", [32, 35])
def test_it_equals_the_description_written_out(rng, side, device):
    colour = rng.uniform(size=(2, 3, side, side)).astype(np.float32)
    features = Gist(resolution=side)(torch.tensor(colour, device=device)).detach().cpu()
    np.testing.assert_allclose(features, [described(image.mean(0, dtype=float)) for image in colour], rtol=1e-3)


def test_stripes_in_the_upper_right_excite_their_filter_and_block():
    image = np.full((1, 64, 64), 0.5)
    image[0, :16, 48:] += 0.5 * np.cos(2 * np.pi * 0.3 * np.arange(16))[:, None]
    assert np.unravel_index(int(Gist(resolution=64)(image).argmax()), (4, 8, 4, 4)) == (0, 4, 3, 0)


def test_blank_images_give_zeros_and_finite_gradients(rng):
    model, images = (
        Gist(resolution=32),
        torch.tensor(np.stack([np.full((20, 24), 0.1), rng.uniform(size=(20, 24))])).float(),
    )
    features = model(images.requires_grad_())
    features.sum().backward()
    assert features[0].max() < 1e-9
    assert all(own.grad.isfinite().all() and own.grad.any() for own in (images, *model.parameters()))


def test_it_is_saved_and_stays_on_a_fake_gpu(rng, tmp_path):
    images = rng.integers(0, 255, (6, 20, 24))
    model = EncodingModel(Gist(resolution=32), Ridge(1)).fit(images, np.arange(6))
    model.save(tmp_path / "model.h5")
    assert torch.equal(load(tmp_path / "model.h5").predict(images), model.predict(images))
    shapes = {name: value.shape for name, value in model.features.state_dict().items()}
    with torch.no_grad(), FakeTensorMode():
        state = {name: torch.empty(shape, device="cuda") for name, shape in shapes.items()}
        assert torch.func.functional_call(model.features, state, torch.empty(3, 20, 24, device="cuda")).is_cuda
