"""Three checks stand in for a GPU, for every feature model, head, decoder and training step.

On fake CUDA tensors a stray CPU tensor raises. With `meta` as the default device, so does a tensor that was made
without one, or it spoils the values. And the host must not wait for the device once for each voxel or stimulus.

Fake tensors have no values. Code that reads any (all fits, the label models, the cascade's settings, identification)
runs on a pretended GPU instead, as does everything else once more.
"""

import copy
from functools import partial

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode

import brainenc
from brainenc import EncodingModel, features, heads, probing, storage
from brainenc.check.jobs import JOBS
from brainenc.data import Dataset
from brainenc.decoding import CategoryDecoder, identify
from brainenc.features.labels import LabelFeatures
from brainenc.finetuning import FinetuneSettings
from brainenc.finetuning.objectives import ClosedForm, Joint
from brainenc.finetuning.passes import FeaturePasses
from brainenc.finetuning.split import split_trials
from brainenc.solvers.images.sparse_coding import Pooling, sparseness_loss
from brainenc.training.optimizers import turn_by_adam
from tests.every_head import HEADS, assert_same, outcome, problem
from tests.pretend_gpu import pretend_gpu
from tests.watcher import Watcher

pytestmark = pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")  # the data are too few, or noise
GPUS = pytest.mark.parametrize("kind", ["cuda", "mps"])
RANDOM = np.random.default_rng(0)
IMAGES = torch.from_numpy(RANDOM.uniform(size=(24, 16, 16)).astype(np.float32))
COUNTS = torch.from_numpy(RANDOM.poisson(2, (24, 9)).astype(np.float32))
# Its maps of 7 x 7 are pooled to 3 x 3.
BACKBONE = {
    "model": "squeezenet1_1",
    "layers": ["features.2"],
    "weights": "random",
    "input_size": 32,
    "max_features": 600,
}
FEATURES = {
    "Backbone": (BACKBONE, IMAGES),
    "ByKind": (
        {
            "layouts": {"a": {"shape": [15, 16]}, "b": {"shape": [16]}},
            "a": features.Pixels(),
            "b": features.Precomputed(),
        },
        IMAGES.flatten(1),
    ),
    "Concatenate": ({"a": features.Pixels(), "b": features.GaborPyramid(colour=True, pooling=1)}, IMAGES),
    "ContrastEnergy": ({"resolution": 16}, IMAGES),
    "Delayed": ({"features": features.Pixels(), "delays": [1, 2]}, IMAGES[:, None, None].expand(-1, 2, -1, -1, -1)),
    "DiagnosticObjects": ({}, COUNTS),
    "GaborPyramid": ({}, IMAGES),
    "Gist": ({"resolution": 32}, IMAGES),
    "LatentSemantics": ({}, COUNTS),
    "Averaged": ({"features": features.Pixels()}, IMAGES),
    "LocalColour": ({"grid": 3}, IMAGES),
    "Maps": ({}, IMAGES),
    "MotionEnergy": ({"fps": 12}, IMAGES),
    "Resampled": ({"features": features.MotionEnergy(), "tr": 0.25, "n_frames": 3}, IMAGES.view(8, 3, 1, 16, 16)),
    "OrientedEnergy": ({"resolution": 16}, IMAGES),
    "Pixels": ({}, IMAGES),
    "Precomputed": ({}, COUNTS),
    "SceneCategories": ({"n_categories": 2, "n_restarts": 1}, COUNTS),
    "SOCCascade": ({"grids": [2], "resolution": 16}, IMAGES),
    "SparseCoder": ({"patch_size": 4, "max_steps": 3, "n_patches": 200}, IMAGES),
}


def fitted_features(name):
    settings, stimuli = FEATURES[name]
    return getattr(features, name)(**copy.deepcopy(settings)).fit(stimuli), stimuli


def fake(tensor):
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")


def on_a_fake_gpu(module, inputs):
    real = dict([*module.named_parameters(), *module.named_buffers()])
    with torch.no_grad(), FakeTensorMode():
        return torch.func.functional_call(module, {name: fake(own) for name, own in real.items()}, fake(inputs))


def waits(work):
    with Watcher() as watcher:
        work()
    return watcher.n_waits


def test_no_module_is_left_out():
    assert {*FEATURES, *(type(make()).__name__ for make in HEADS.values())} == set(storage.STORABLE)


@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_model(name):
    model, stimuli = fitted_features(name)
    expected = model(stimuli)
    with torch.device("meta"):
        again = model(stimuli)
    torch.testing.assert_close(again, expected)
    assert waits(partial(model, torch.cat([stimuli] * 4))) <= waits(partial(model, stimuli)) + 8
    if not isinstance(model, LabelFeatures):
        found = on_a_fake_gpu(model, stimuli)
        assert (found.device.type, found.shape) == ("cuda", expected.shape)


@pytest.mark.parametrize("name", FEATURES)
def test_fitting_a_feature_model(name):
    settings, stimuli = FEATURES[name]
    model = getattr(features, name)(**copy.deepcopy(settings))
    with torch.device("meta"):
        model.fit(stimuli)
    torch.testing.assert_close(model(stimuli), fitted_features(name)[0](stimuli))


@pytest.mark.parametrize("name", HEADS)
def test_a_head(name, device):
    (x, y), head, other = problem(name), HEADS[name](), HEADS[name]()
    x = x.to(device, torch.float32 if device.type == "mps" else x.dtype)
    few = waits(partial(head.fit, x, y))
    with torch.device("meta"):
        again = outcome(other.fit(x, y), x)
    assert_same(again, outcome(head, x))
    assert again["predictions"].device.type == device.type
    if "given" not in name:
        assert waits(partial(other.fit, x, y.repeat(1, 10))) <= 1.2 * few + 5
    if name != "cascade":
        found = on_a_fake_gpu(head, x)
        assert (found.device.type, found.shape) == ("cuda", y.shape)


def test_the_category_decoder():
    responses, probabilities = COUNTS[:, :5], COUNTS[:, :3].softmax(1)
    decoder, other = (CategoryDecoder(alphas=[0.1], l1_ratios=[0.5]) for _ in range(2))
    few = waits(partial(decoder.fit, responses, probabilities))
    with torch.device("meta"):
        again = other.fit(responses, probabilities).predict(responses)
    torch.testing.assert_close(again, decoder.predict(responses))
    wide = torch.cat([responses, torch.zeros(len(responses), 500)], 1)
    assert waits(partial(other.fit, wide, probabilities)) <= 1.2 * few + 5
    assert on_a_fake_gpu(decoder, responses).device.type == "cuda"


def test_identification():
    def identified(factor):
        y = torch.cat([COUNTS] * factor, 1)
        model = EncodingModel(features.Pixels(), heads.Ridge(1)).fit(IMAGES[:12], y[:12])
        return partial(identify, model, IMAGES[12:], y[12:])

    small = identified(1)
    with torch.device("meta"):
        again = small()
    np.testing.assert_equal(again.n_rivals, small().n_rivals)
    assert waits(identified(30)) == waits(small)


def test_a_step_of_sparse_coding():
    def step(weights, patches):
        weights.grad = sparseness_loss(weights, patches, Pooling("topographic", 3, 3))[1]
        turn_by_adam(weights, {}, 0.1, 0.5, 0.99)
        return weights

    start, again = torch.eye(9), torch.eye(9)
    assert waits(partial(step, start, COUNTS)) == 0
    with torch.device("meta"):
        step(again, COUNTS)
    torch.testing.assert_close(again, start)
    with FakeTensorMode():
        assert step(fake(start), fake(COUNTS)).device.type == "cuda"


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["closed_form", "joint"])
def test_steps_of_fine_tuning(objective, monkeypatch):
    monkeypatch.setattr("lightning.pytorch.LightningModule.log", lambda *a, **k: None)  # it uses the default device
    images = torch.rand(60, 8, 8)
    y = features.GaborPyramid(8, bandwidth=2)(images).detach()[:, :6]

    def curves(model, responses):
        return brainenc.finetune(model, images, responses, objective=objective, max_steps=2).info["finetuning"][
            "curves"
        ]

    model = EncodingModel(features.GaborPyramid(8), heads.Ridge([0.01, 1])).fit(images, y)
    with torch.device("meta"):
        again = curves(model, y)
    assert again == curves(model, y)
    assert waits(partial(curves, model, y.repeat(1, 30))) <= waits(partial(curves, model, y)) + 5


@GPUS
def test_the_pretended_gpu_refuses_what_a_real_one_would(kind):
    with pretend_gpu(kind) as device:
        there, here = torch.ones(3, device=device), torch.ones(3)
        assert (there[here.long()] * here.sum()).device == device != there.cpu().device
        mistakes = [lambda: there + here, lambda: here[there.long()], there.numpy, lambda: torch.cat([here, there])]
        pool = partial(torch.nn.functional.adaptive_avg_pool2d, torch.ones(1, 1, 7, 7, device=device))
        assert pool(7).device == device
        of_mps = [there.double, lambda: there.to(here.double()), lambda: pool(2)]
        for mistake in mistakes + of_mps * (kind == "mps"):
            with pytest.raises((RuntimeError, TypeError)):
                mistake()


@GPUS
@pytest.mark.parametrize("name", FEATURES)
def test_a_feature_model_on_a_pretended_gpu(name, kind, monkeypatch):
    monkeypatch.setattr("brainenc.training.sparse_coding.train", lambda *arguments: None)  # Lightning wants a real one
    (settings, stimuli), expected = FEATURES[name], fitted_features(name)[0]
    with pretend_gpu(kind) as device:
        model = getattr(features, name)(**copy.deepcopy(settings)).to(device).fit(stimuli)
        found = model(stimuli.to(device))
        assert found.device == device
        torch.testing.assert_close(found.cpu(), expected(stimuli), atol=1e-3, rtol=1e-3)


@GPUS
@pytest.mark.parametrize("name", HEADS)
def test_a_head_on_a_pretended_gpu(name, kind):
    x, y = (own.float() for own in problem(name))
    expected = HEADS[name]().fit(x, y).predict(x)
    with pretend_gpu(kind) as device:
        head = HEADS[name]().fit(x.to(device), y)
        assert {own.device for own in [*head.buffers(), *outcome(head, x).values()] if own.numel()} == {device}
        torch.testing.assert_close(head.predict(x).cpu(), expected, atol=1e-3, rtol=1e-3)


@GPUS
@pytest.mark.parametrize("shape", [(410, 420), (5000, 30)])  # in float32, and through the primal form
@pytest.mark.parametrize("cv", ["gcv", "kfold"])
def test_large_ridge_fits_on_a_pretended_gpu(shape, cv, kind):
    x, y = torch.randn(shape), torch.randn(shape[0], 3)
    expected = heads.Ridge([100, 1000], cv=cv).fit(x, y).predict(x)
    with pretend_gpu(kind) as device, brainenc.resources(memory="1MB"):
        torch.testing.assert_close(heads.Ridge([100, 1000], cv=cv).fit(x.to(device), y).predict(x).cpu(), expected)


@GPUS
@pytest.mark.parametrize("name", ["ridge", "banded", "fields", "lasso", "additive"])
def test_analysing_probing_and_decoding_on_a_pretended_gpu(name, kind, tmp_path):
    y = IMAGES[:, 4:8, 4] + 0.02 * COUNTS[:, :4]
    data = Dataset(IMAGES[:18], y[:18], IMAGES[18:].repeat(2, 1, 1), y[18:].repeat(2, 1))

    def work(device):
        head = heads.BandedRidge(n_mixtures=3) if name == "banded" else HEADS[name]()
        model = EncodingModel(features.GaborPyramid(frequencies=[2, 4]), head).to(device)
        found = brainenc.analyse(model, data)
        model.save(tmp_path / "model.h5")
        if name != "ridge":
            return found.held_out.predicted, found.identification.n_rivals
        decoder = CategoryDecoder(alphas=[0.1], l1_ratios=[0.5]).fit(y.to(device), COUNTS[:, :3].softmax(1))
        images = (
            probing.reconstruct(model, y[:2], n_steps=2),
            probing.most_exciting_images(model, [0], n_steps=2),
        )
        columns = probing.probe(model, [0, 1], n_positions=4).columns()
        return found.held_out.predicted, decoder.predict(y).cpu(), [own.cpu() for own in images], columns["x"]

    expected = work(torch.device("cpu"))
    with pretend_gpu(kind) as device:
        found = work(device)
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"criterion": "kfold"}, {"objective": "joint"}])
@pytest.mark.usefixtures("small_chunks")
def test_the_gradient_of_fine_tuning_on_a_pretended_gpu(settings):
    """CUDA alone: the pretence cannot follow a gradient from MPS to the CPU, where float64 solves go."""
    images = torch.rand(60, 6, 6)
    split = split_trials([Dataset(images, images[:, 2, :3].square())], 0.2, 0)

    def gradients(device):
        passes = FeaturePasses(features.GaborPyramid(6).to(device), split.stimuli)
        arguments = heads.Ridge([0.1]), split, FinetuneSettings(**settings)
        objective = Joint(*arguments, passes) if "objective" in settings else ClosedForm(*arguments)
        loss = objective.loss(passes, 0, objective.fit_heads(passes))
        return [own.cpu() for own in torch.autograd.grad(loss, passes.parameters)]

    expected = gradients(torch.device("cpu"))
    with pretend_gpu("cuda") as device:
        found = gradients(device)
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-3)


@GPUS
def test_a_film_on_a_pretended_gpu(kind):
    work = JOBS["film"].prepare(True)
    expected = work(torch.device("cpu"))
    with pretend_gpu(kind) as device:
        found = work(device).cpu()
    torch.testing.assert_close(found, expected, atol=0.02 * float(expected.std()), rtol=0)
