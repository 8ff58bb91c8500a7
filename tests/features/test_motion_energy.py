import numpy as np
import pytest
import torch

from brainenc import EncodingModel, InputError
from brainenc.data import read_film
from brainenc.features import MotionEnergy
from brainenc.heads import Ridge
from tests.motion_equations import dense_motion_energy, grating


def test_the_counts_of_filters_are_the_published_ones():
    usual = [0, 2, 4, 8, 16]
    assert MotionEnergy(image_size=96).n_features == 6555
    assert MotionEnergy(image_size=96, spatial_frequencies=usual).n_features == 1380
    assert MotionEnergy(image_size=(90, 160), spatial_frequencies=usual).n_features == 2530


@pytest.mark.parametrize("fps", [15, 12.5, 24])
def test_every_filter_is_the_equations_also_after_tuning(fps, rng, device):
    frames = rng.uniform(0, 100, (70, 22, 30))
    model = MotionEnergy(fps, image_size=(22, 30)).double()
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(0.1 * torch.randn_like(parameter))
        expected = dense_motion_energy(frames, fps, model.channels(), float(model.temporal_envelope))
        outputs = model.float().to(device)(torch.from_numpy(frames).float().to(device)).cpu()
    np.testing.assert_allclose(outputs.exp(), np.exp(expected), rtol=2e-3, atol=0.03)


@pytest.mark.parametrize("direction", [0, 90, 225])
def test_the_strongest_filter_has_a_gratings_direction_and_frequencies(direction):
    model = MotionEnergy(fps=15)
    outputs = model(grating(40, 48, 15, 8, 4, direction))[10:30].mean(0)
    channels = model.channels()
    best = torch.where(channels.spatial_frequency == 8, outputs, -torch.inf).argmax()
    assert (channels.direction[best], channels.temporal_frequency[best]) == pytest.approx((direction, 4), abs=1e-3)


def test_colour_becomes_cie_lightness_on_either_scale(rng):
    from skimage.color import rgb2lab

    colour = rng.integers(0, 256, (12, 16, 16, 3), dtype=np.uint8)
    expected = MotionEnergy(fps=15)(rgb2lab(colour)[..., 0]).exp().float()
    for frames in (colour, colour.transpose(0, 3, 1, 2), (colour / 255).astype(np.float32)):
        torch.testing.assert_close(MotionEnergy(fps=15)(frames).exp(), expected, rtol=1e-3, atol=0.03)


def test_a_long_film_has_no_seams(rng, monkeypatch):
    frames = rng.uniform(size=(100, 12, 12))
    whole = MotionEnergy(fps=15)(frames)
    monkeypatch.setattr("brainenc.features.film_features.FRAMES_AT_ONCE", 7)
    torch.testing.assert_close(MotionEnergy(fps=15)(frames), whole)


def test_gradients_are_those_of_finite_differences(rng):
    frames = torch.from_numpy(rng.uniform(size=(12, 10, 10)))
    model = MotionEnergy(fps=12, image_size=10).double()
    names = [name for name, _ in model.named_parameters()]

    def mean_amplitude(frames, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), frames).exp().mean(0)

    assert torch.autograd.gradcheck(mean_amplitude, (frames.requires_grad_(), *model.parameters()), fast_mode=True)
    model(torch.zeros_like(frames)).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


def test_what_cannot_be_filtered_is_refused(rng):
    with pytest.raises(InputError, match="more than 8 frames a second"):
        MotionEnergy(fps=8)
    with pytest.raises(InputError, match="give it fps"):
        MotionEnergy()(np.zeros((3, 16, 16)))
    with pytest.raises(InputError, match="more than 32 px"):
        MotionEnergy(15, spatial_frequencies=[16])(np.zeros((3, 16, 16)))
    with pytest.raises(InputError, match="use data=films"):  # folds and batches would tear the frames apart
        EncodingModel(MotionEnergy(15), Ridge()).fit(rng.uniform(size=(30, 16, 16)), rng.uniform(size=(30, 2)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")  # the peer's own
@pytest.mark.parametrize(("clip", "fps"), [("car-detection", 12), ("bottle-detection", 30)])
def test_the_filters_match_pymotens_on_real_clips(clip, fps, real_data):
    moten = pytest.importorskip("moten")
    from benchmarks.motion_energy import matched_correlations

    frames = read_film(real_data(f"videos/{clip}.mp4"), image_size=96)[100:300].transpose(0, 2, 3, 1)
    moten.backend.set_backend("numpy")
    pyramid = moten.pyramids.MotionEnergyPyramid((96, 96), fps, spatial_frequencies=[0, 2, 4, 8, 16, 32])
    filters = pyramid.filters[::7]
    luminance = moten.io.imagearray2luminance(frames)
    model = MotionEnergy(fps)
    with torch.no_grad():
        ours = model(frames).numpy()

    def correlations(**options):
        theirs = moten.core.project_stimulus_batched(luminance, filters, **options)
        return matched_correlations(ours, model.channels(), theirs, filters)

    assert correlations(masklimit=0).min() > 0.999
    # By default it cuts its filters off at 0.001, which adds some mean luminance to the finest ones.
    assert np.median(correlations()) > 0.99
