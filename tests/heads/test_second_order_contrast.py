import numpy as np
import pytest
import torch
from scipy import optimize
from torch._subclasses import FakeTensorMode

from brainenc import BrainencWarning, EncodingModel, InputError, load
from brainenc.data import stack_frames
from brainenc.data.frames import every_frame
from brainenc.features import ContrastEnergy, GaborPyramid, Maps
from brainenc.heads import SecondOrderContrast
from brainenc.solvers.fields.cascade import Cascade, SlopedCascade, from_search_space, to_search_space
from tests.soc_equations import blotches, response

NAMES = ("x", "y", "sigma", "c", "n", "gain")
PLANTED = np.array([[3.2, 2.1, 1.3, 0.995, 0.13, 2], [-5, -1.5, 2.4, 0.6, 0.4, -1], [0.3, -4, 0.9, 0.9, 0.8, 0.5]])


def in_cells(**settings):
    return SecondOrderContrast(field_of_view=18, **settings)


def parameters(head):
    return torch.stack([getattr(head, name) for name in NAMES], 1).cpu().numpy()


@pytest.fixture
def maps(rng):
    return blotches(rng, 60)


@pytest.fixture
def responses(maps):
    return np.stack([response(maps, *own) for own in PLANTED], 1)


@pytest.mark.parametrize("second_order", ["squared", "linear", "none"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_responses_are_the_papers_on_uniform_maps_and_in_the_far_tail_too(maps, second_order, dtype):
    maps[0], maps[1] = 1.7, 0
    maps[1, :, -1, 0] = 1  # 13 sigma from the first unit
    maps = maps.astype(dtype)
    units = dict(zip(NAMES, PLANTED.T, strict=True))
    head = SecondOrderContrast.from_parameters((14, 18), **units, field_of_view=18, second_order=second_order)
    expected = np.stack([response(maps.astype(float), *own, second_order) for own in PLANTED], 1)
    for found in (head.predict(maps), head(maps)):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-30)


@pytest.mark.parametrize("cascade", [Cascade(), Cascade("linear"), Cascade("none"), Cascade("none", tr=2.0)])
def test_the_analytic_jacobian_is_autograds(rng, cascade):
    frames = every_frame(torch.tensor(np.pad(blotches(rng, 4, 6, (6, 7)), [(0, 0), (0, 0), (2, 0), (0, 1)])))
    point = to_search_space(torch.tensor([[1.2, -2.5, 1.6, 0.9, 0.3, 0.7]], dtype=torch.float64))

    def values(searched):
        return cascade.predict(frames, from_search_space(searched))[:, 0]

    sloped = SlopedCascade(cascade, frames)(point)[0]
    torch.testing.assert_close(sloped[0], values(point))
    torch.testing.assert_close(sloped[1:], torch.autograd.functional.jacobian(values, point)[:, 0].T)


def test_planted_parameters_are_recovered(maps, responses, device):
    head = in_cells().fit(torch.tensor(maps, dtype=torch.float32, device=device), responses)
    np.testing.assert_allclose(parameters(head), PLANTED, atol=2e-3)
    assert head.converged.all()


def test_noisy_fits_are_optima_and_their_statistics_follow_the_paper(maps, responses, rng):
    noisy = responses + 0.05 * rng.standard_normal(responses.shape)
    head = in_cells().fit(maps, noisy)
    errors = np.square(noisy - head.predict(maps).numpy()).sum(0)
    bounds = [-99, -99, 0.01, 0, 0, -99], [99, 99, 99, 1, 9, 99]
    for voxel, start in enumerate(PLANTED):
        peer = optimize.least_squares(lambda p, y=noisy[:, voxel]: response(maps, *p) - y, start, bounds=bounds)
        assert errors[voxel] <= 2 * peer.cost * 1.001
    columns, z_scored = head.voxel_statistics(), errors / noisy.var(0, ddof=1)
    np.testing.assert_allclose(columns["aicc"], 60 * np.log(z_scored / 60) + 2 * 6 + 2 * 6 * 7 / (60 - 6 - 1))
    np.testing.assert_allclose(columns["bic"], 60 * np.log(z_scored / 60) + 6 * np.log(60))
    np.testing.assert_allclose(head.noise_variance, errors / 54)
    np.testing.assert_allclose(columns["training_coefficient_of_determination"], 1 - z_scored / 59)


def test_the_number_of_frames_can_vary(rng):
    stimuli = [own[: 1 + place % 3] for place, own in enumerate(blotches(rng, 50, 3))]
    measured = np.array([response(own, *PLANTED[1]) for own in stimuli])
    head = in_cells().fit(stimuli, measured)
    np.testing.assert_allclose(parameters(head)[0], PLANTED[1], atol=1e-3)
    np.testing.assert_allclose(head.predict(stimuli[1][None])[0], measured[1], rtol=1e-4)
    model = EncodingModel(Maps(18), SecondOrderContrast()).fit(stack_frames(stimuli), measured)
    torch.testing.assert_close(model.predict(stack_frames(stimuli)), head(stimuli))


def test_dead_and_broken_voxels_keep_their_columns(maps, responses):
    spoilt = np.column_stack([np.zeros(60), np.full(60, 3), responses[:, 0], responses[:, 0]])
    spoilt[5, 2] = np.nan
    with pytest.warns(BrainencWarning, match="1 of 4 voxels hold NaN"):
        head = in_cells().fit(maps, spoilt)
    predicted = head.predict(maps).numpy()
    np.testing.assert_allclose(predicted[:, [0, 1, 3]], spoilt[:, [0, 1, 3]], atol=1e-4)
    assert np.isnan(predicted[:, 2]).all()
    assert head.cv_score.isnan().tolist() == head.x.isnan().tolist() == [True, True, True, False]
    assert (in_cells().fit(maps, np.full(60, 2)).predict(maps) == 2).all()


def test_a_bright_corner_that_training_left_dark_keeps_predictions_in_range(maps, rng):
    maps[:, :, :7, :9] = 0
    noise = rng.standard_normal((60, 40))
    head = in_cells().fit(maps, noise)
    bright = np.zeros((1, 1, 14, 18))
    bright[:, :, :4, :5] = maps.max()
    assert head.predict(bright).abs().max() <= 3 * np.abs(noise).max()


def test_an_unfinished_fit_is_reported(maps, responses):
    with pytest.warns(BrainencWarning, match="3 well-predicted voxels had not converged"):
        assert not in_cells(max_steps=1).fit(maps, responses).converged.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*had not converged")  # c and n are fixed at wrong values
def test_chunks_and_the_default_device_change_nothing(maps, responses, request):
    expected = in_cells(c=0.9, n=0.3).fit(maps[:20], responses[:20]).predict(maps)
    request.getfixturevalue("small_chunks")
    with torch.device("meta"):
        head = in_cells(c=0.9, n=0.3).fit(maps[:20], responses[:20])
    torch.testing.assert_close(head.predict(maps), expected, atol=1e-5, rtol=1e-5)
    shapes = {name: value.shape for name, value in head.state_dict().items()}
    with FakeTensorMode():
        state = {name: torch.empty(shape, device="cuda") for name, shape in shapes.items()}
        assert torch.func.functional_call(head, state, torch.empty(3, 2, 14, 18, device="cuda")).device.type == "cuda"


def test_a_patch_in_the_upper_right_of_a_wide_image_is_found_there_and_saved(rng, tmp_path):
    contrast = np.kron(rng.uniform(size=(70, 4, 6)) ** 3, np.ones((6, 6)))
    images = 127 + 127 * contrast * np.cos(np.pi / 2 * np.arange(36))
    model = EncodingModel(ContrastEnergy(field_of_view=36), SecondOrderContrast(c=0))
    model.fit(images, contrast[:, 6, 24]).save(tmp_path / "model.h5")
    loaded = load(tmp_path / "model.h5")
    np.testing.assert_allclose([loaded.head.x.item(), loaded.head.y.item()], [9, 3], atol=0.5)
    torch.testing.assert_close(loaded.predict(images), model.predict(images))
    blank = torch.full((2, 24, 36), loaded.features.pixel_statistics[0].item())
    blank[1, -3:, :3] = 0
    loaded(blank.requires_grad_()).sum().backward()
    assert blank.grad.isfinite().all()


def test_bad_input_is_named(maps, responses):
    broken = maps.copy()
    broken[7, 1, 2, 3] = np.nan
    cases = {
        "stimulus 7 .* NaN": lambda: in_cells().fit(broken, responses),
        "negative values": lambda: in_cells(second_order="none").fit(maps - 1, responses),
        "transposed": lambda: in_cells().fit(maps, responses.T),
        "at least 8 stimuli": lambda: in_cells().fit(maps[:7], responses[:7]),
        "zero everywhere": lambda: in_cells().fit(0 * maps, responses),
        "n_frames, rows, columns": lambda: in_cells().fit(maps.reshape(60, -1), responses),
        "had .14, 18. in training": lambda: in_cells().fit(maps, responses[:, 0]).predict(maps[..., 1:]),
        "features=contrast_energy": lambda: EncodingModel(GaborPyramid(), in_cells()),
        "9 in the features and 18": lambda: EncodingModel(Maps(9), in_cells()).fit(maps, responses),
        "not fitted": lambda: in_cells().predict(maps),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()
