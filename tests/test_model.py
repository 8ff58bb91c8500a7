import itertools

import numpy as np
import pytest
import torch
from torch import nn

from brainenc import BrainencWarning, EncodingModel, InputError
from brainenc.data import find_repeats, load_miyawaki
from brainenc.evaluation import average_repeats
from brainenc.features import GaborPyramid, Pixels, Precomputed
from brainenc.heads import Ridge


@pytest.fixture
def data(rng):
    images = rng.uniform(size=(40, 12, 12)).astype(np.float32)
    return images, images[:, 3:6, 4] + 0.2 * rng.standard_normal((40, 3)).astype(np.float32)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
@pytest.mark.parametrize("features", [GaborPyramid, Pixels])
def test_miyawaki_images_are_told_apart_in_pairs(real_data, features):
    real_data("miyawaki/V1_mean_figure.mat")
    dataset = load_miyawaki()
    repeats = find_repeats(dataset.stimuli)
    images = dataset.stimuli[np.unique(repeats, return_index=True)[1]]
    responses = average_repeats(dataset.responses, repeats).float()
    n_right = 0
    for pair in map(list, itertools.combinations(range(10), 2)):
        rest = np.delete(np.arange(10), pair)
        model = EncodingModel(features(), Ridge()).fit(images[rest], responses[rest])
        n_right += int(model.predict(images[pair]).diff(dim=0)[0] @ responses[pair].diff(dim=0)[0] > 0)
    assert n_right >= 39


@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
@pytest.mark.parametrize("features", [GaborPyramid, Pixels])
@pytest.mark.parametrize("n", [60, 700])
@pytest.mark.parametrize("border", [1e-6, 1e-4, 1e-2])
def test_dark_borders_and_one_bright_corner(rng, features, n, border):
    images = rng.uniform(0, border, (n + 1, 24, 24))
    images[:, 9:15, 9:15] = rng.uniform(size=(n + 1, 6, 6))
    responses = np.tile(images[:n, 10:14, 12], 50) + 0.1 * rng.standard_normal((n, 200))
    images[n, :4, :4] = 1

    def within_range(head):
        predicted = EncodingModel(features(), head).fit(images[:n], responses).predict(images[n:]).numpy()
        return ((responses.min(0) <= predicted) & (predicted <= responses.max(0))).all()

    assert within_range(Ridge())
    assert within_range(Ridge(scaling="zscore"))
    vectors = features().fit(images[:n])(torch.from_numpy(images)).detach().numpy()
    plain_z_scores = (vectors - vectors[:n].mean(0)) / vectors[:n].std(0)
    assert np.abs(plain_z_scores[n]).max() > 100  # the trap is real on these images


@pytest.mark.filterwarnings("ignore:.*chose the smallest penalty")
def test_repeated_images_are_found_and_validated_together(rng):
    trials = rng.permutation(np.repeat(np.arange(40), 4))
    images = rng.uniform(size=(40, 10, 10))[trials]
    responses = rng.standard_normal((40, 50))[trials] + 0.3 * rng.standard_normal((160, 50))
    model = EncodingModel(Pixels(), Ridge())
    assert abs(model.fit(images, responses).head.cv_score.mean()) < 0.1
    assert model.fit(images, responses, detect_repeats=False).head.cv_score.mean() > 0.7


def test_category_codes_are_not_silently_taken_for_repeats(rng):
    codes = np.eye(4)[np.arange(80) % 4]
    responses = codes @ [1, 2, 3, 4] + rng.standard_normal(80)
    model = EncodingModel(Precomputed(), Ridge())
    with pytest.warns(BrainencWarning, match="repeats of 4 stimuli.*detect_repeats"):
        model.fit(codes, responses)
    assert model.fit(codes, responses, detect_repeats=False).head.cv_score > 0.3


def test_chunks_and_memory_maps_change_nothing(data, tmp_path, request):
    images, responses = data
    expected = EncodingModel(GaborPyramid(), Ridge(1)).fit(images, responses).predict(images)
    np.save(tmp_path / "images.npy", images)
    mapped = np.load(tmp_path / "images.npy", mmap_mode="r")
    request.getfixturevalue("small_chunks")
    model = EncodingModel(GaborPyramid(), Ridge(1)).fit(mapped, responses)
    torch.testing.assert_close(model.predict(mapped), expected)
    torch.testing.assert_close(model.predict(images[::-1][:1]), expected[-1:])


def test_calling_the_model_is_differentiable_and_equals_predict(data):
    images = torch.tensor(data[0], requires_grad=True)
    model = EncodingModel(GaborPyramid(), Ridge()).fit(images, data[1])
    responses = model(images)
    responses.square().sum().backward()
    torch.testing.assert_close(responses, model.predict(images))
    assert not model.predict(images).requires_grad
    assert all(tensor.grad.abs().sum() > 0 for tensor in (images, *model.parameters()))


def test_stimuli_and_responses_on_different_devices(data, device):
    images, responses = data
    expected = EncodingModel(GaborPyramid(), Ridge(1)).fit(images, responses).predict(images)
    for pair in ((torch.tensor(images, device=device), responses), (images, torch.tensor(responses, device=device))):
        predicted = EncodingModel(GaborPyramid(), Ridge(1)).fit(*pair).predict(images)
        torch.testing.assert_close(predicted.cpu(), expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("cv", ["gcv", "loo", "kfold"])
def test_no_tensor_is_made_on_the_default_device(data, cv):
    expected = EncodingModel(GaborPyramid(), Ridge(cv=cv)).fit(*data).predict(data[0])
    model = EncodingModel(GaborPyramid(), Ridge(cv=cv))
    with torch.device("meta"):
        predicted = model.fit(*data).predict(data[0])
    assert torch.equal(predicted, expected)


def test_no_global_state_changes(data):
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    model = EncodingModel(GaborPyramid(), Ridge()).fit(*data)
    next(model.predict_batches(data[0]))
    assert torch.equal(state, torch.get_rng_state())
    assert (torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled()) == (
        threads,
        torch.float32,
        True,
    )


def test_a_users_module_runs_in_evaluation_mode_and_gets_its_mode_back(data):
    images, responses = data[0][:, None].astype(np.float64), data[1]
    module = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Dropout())
    model = EncodingModel(module, Ridge(1)).fit(images, responses)
    torch.testing.assert_close(model.predict(images[:1]), model.predict(images)[:1])
    assert module.training
    assert module[1].num_batches_tracked == 0


def test_a_refit_learns_the_pixel_scale_again_but_a_borrowed_feature_model_keeps_its_own(data):
    images, responses = data
    first = EncodingModel(GaborPyramid(), Ridge(1)).fit(images * 255, responses).fit(images, responses)
    expected = EncodingModel(GaborPyramid(), Ridge(1)).fit(images, responses).predict(images)
    EncodingModel(first.features, Ridge(1)).fit(images[:20] / 2, responses[:20])
    assert torch.equal(first.predict(images), expected)


def test_a_failed_refit_leaves_the_model_as_it_was(data):
    images, responses = data
    model = EncodingModel(Pixels(), Ridge(voxel_alphas=[1, 2, 3])).fit(images, responses)
    before = model.predict(images)
    with pytest.raises(InputError):
        model.fit(images * 2, responses[:, :2])
    assert torch.equal(model.predict(images), before)


@pytest.mark.parametrize(("trained", "shown"), [(1, 255), (255, 1)])
def test_another_pixel_range_is_warned_of(data, trained, shown):
    model = EncodingModel(Pixels(), Ridge()).fit(data[0] * trained, data[1])
    with pytest.warns(BrainencWarning, match="one scale"):
        model.predict(data[0] * shown)


@pytest.mark.parametrize("features", [GaborPyramid, Precomputed])
def test_nan_in_a_stimulus_is_named(data, features, small_chunks):
    images, responses = data
    model = EncodingModel(features(), Ridge()).fit(images, responses)
    images[33, 2, 2] = np.nan
    for action in (lambda: model.fit(images, responses), lambda: model.predict(images)):
        with pytest.raises(InputError, match="stimulus 33 "):
            action()
