import numpy as np
import pytest
import torch
from PIL import Image

from brainenc import BrainencWarning, EncodingModel, InputError, finetune
from brainenc.data import stack_frames
from brainenc.features import ContrastEnergy, OrientedEnergy, SOCCascade
from brainenc.heads import Ridge
from brainenc.stimuli import grating
from tests import soc_equations


@pytest.mark.parametrize(("r", "s"), [(1, 0.5), (0.6, 0.05)])
def test_the_map_is_the_papers(rng, r, s):
    image = rng.uniform(-20, 270, (150, 150))
    expected = soc_equations.contrast_map(soc_equations.amplitudes(image), r, s)
    model = ContrastEnergy(r=r, s=s, pixel_range=(0, 254))
    np.testing.assert_allclose(model(image[None]).detach()[0, 0], expected, atol=2e-6)
    np.testing.assert_allclose(model(image[None].astype(np.float32)).detach()[0, 0], expected, atol=1e-4)


def test_large_images_shrink_by_antialiased_cubic_interpolation(rng):
    image = rng.uniform(0, 254, (400, 400)).astype(np.float32)
    small = np.array(Image.fromarray(image).resize((150, 150), Image.Resampling.BICUBIC))
    torch.testing.assert_close(OrientedEnergy()(image[None]), OrientedEnergy()(small[None]), atol=1e-5, rtol=0)


@pytest.mark.parametrize("size", [(150, 150), (41, 64)])
def test_each_filter_gives_one_for_its_own_grating(size):
    frequencies = [max(size) / 4, max(size) / 9]
    model = OrientedEnergy(frequencies=frequencies, pixel_range=(-1, 1))
    for scale, frequency in enumerate(frequencies):
        cells = model(grating(size, 1, frequency, np.arange(8) * 22.5, 40).astype(np.float32))[:, 0, scale]
        centre = cells[:, :, cells.shape[2] // 2, cells.shape[3] // 2]
        np.testing.assert_allclose(centre.diagonal(), 1, atol=0.005)
        assert centre.argmax(1).tolist() == list(range(8))


@pytest.mark.parametrize("size", [(33, 33), (30, 47), (160, 90)])
def test_the_grid_is_centred_on_the_image(rng, size):
    image = rng.uniform(0, 254, (1, *size))
    model = ContrastEnergy()
    torch.testing.assert_close(model(image[:, ::-1, ::-1]), model(image).flip(2, 3))


def test_a_blank_background_gives_exactly_zero_and_finite_gradients(rng):
    images = np.full((5, 200, 200), 128, np.float32)
    images[:, :40, :40] = rng.uniform(0, 255, (5, 40, 40))
    assert not ContrastEnergy().fit(images)(images)[:, :, 40:, 40:].any()
    model = SOCCascade(r=0.5, n=0.05, grids=[8]).fit(images)
    batch = torch.tensor(np.stack([images[0], np.full((200, 200), 128, np.float32)]), requires_grad=True)
    features = model(batch)
    features.sum().backward()
    assert not features[1].any()
    assert all(value.grad.isfinite().all() and value.grad.any() for value in (batch, *model.parameters()))


def test_the_bank_of_units_is_the_papers_cascade_near_c_of_one(rng):
    frames = np.stack([rng.uniform(0, 254, (48, 40)), 127 + 100 * grating((48, 40), 1, 12)])[None].astype(np.float32)
    model = SOCCascade((48, 40), grids=[3, 6], c=0.995, n=0.13, field_of_view=48)
    maps = ContrastEnergy()(frames).detach().double().numpy()
    sigmas = [0.3 * 24 / 3] * 9 + [0.3 * 24 / 6] * 30  # in cells of 2 px
    places = model.centres().double().numpy() / 2
    expected = [
        soc_equations.response(maps, *place, sigma, 0.995, 0.13) for place, sigma in zip(places, sigmas, strict=True)
    ]
    np.testing.assert_allclose(model(frames).detach()[0], np.ravel(expected), rtol=1e-5)
    assert places[0, 0] < 0 < places[0, 1]


def test_gradients_reach_every_parameter(rng):
    model = SOCCascade(grids=[2], frequencies=[3, 1.5], n_orientations=2, pixel_range=(-1, 2)).double()
    names, values = zip(*model.named_parameters(), strict=True)
    image = torch.tensor(rng.uniform(size=(1, 8, 12)), requires_grad=True)

    def call(image, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), image)

    assert torch.autograd.gradcheck(call, (image, *values), fast_mode=True)


def test_frames_are_averaged_whatever_their_number(rng):
    stimuli = [rng.uniform(0, 254, (count, 20, 20)) for count in (3, 1, 4)]
    model = SOCCascade(grids=[2]).fit(stack_frames(stimuli))
    torch.testing.assert_close(model(stack_frames(stimuli)), torch.stack([model(own).mean(0) for own in stimuli]))
    assert model.pixel_statistics[1] >= 0


@pytest.mark.slow
def test_fine_tuning_moves_c_and_n_toward_planted_values_within_bounds(rng):
    envelopes = np.kron(rng.uniform(size=(240, 4, 4)) ** rng.uniform(0, 3, (240, 1, 1)), np.ones((5, 5)))
    images = (127 + 127 * envelopes * grating(20, 1, 5, rng.uniform(0, 180, 240))).astype(np.float32)
    settings = {"grids": [3], "pixel_range": (0, 254), "n_orientations": 4}
    signal = SOCCascade(c=1, n=0.5, **settings)(images).detach().numpy()
    responses = signal / signal.std(0) + 0.1 * rng.standard_normal(signal.shape)
    start = EncodingModel(SOCCascade(c=0.5, n=0.2, **settings), Ridge(0.01))
    tuned = finetune(start, images, responses, freeze=["r", "s"], max_steps=30).features
    assert 0.9 < tuned.c.item() <= 1
    assert abs(tuned.n.item() - 0.5) < 0.15


def test_pixels_on_another_scale_are_noticed(rng):
    images = rng.uniform(size=(2, 12, 12))
    with pytest.warns(BrainencWarning, match="read as 0 to 254"):
        ContrastEnergy()(images)
    with pytest.warns(BrainencWarning, match="does not fit pixel_range"):
        ContrastEnergy(pixel_range=(0, 254)).fit(images)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"image_size": 40, "frequencies": [20]}, "need more than 40 px"),
        ({"c": 1.1}, "c must be a number from 0 to 1"),
        ({"grids": [2.5]}, "whole number"),
        ({"pixel_range": [254, 0]}, "black, white"),
        ({"sigmas": 1}, "no setting 'sigmas'"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        SOCCascade(**settings)
