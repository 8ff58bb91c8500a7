"""The networks' weights are random numbers in local files, since tests stay off the network."""

import urllib.error

import numpy as np
import pytest
import torch
from torch.nn import functional
from torchvision import models
from torchvision.transforms.functional import normalize

from brainenc import BrainencWarning, EncodingModel, InputError, finetune, load
from brainenc.features import Backbone, Concatenate, GaborPyramid, Pixels
from brainenc.heads import Ridge
from tests.planted import crops, plant


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    torch.manual_seed(1)
    network, path = models.resnet18().eval(), tmp_path_factory.mktemp("weights") / "resnet18.pth"
    for module in network.modules():
        if isinstance(module, torch.nn.BatchNorm2d):
            module.running_mean.normal_(0, 0.1)
    torch.save(network.state_dict(), path)
    return network, path


@pytest.fixture
def images(rng):
    return rng.integers(0, 256, (12, 3, 32, 32), dtype=np.uint8)


def stem(network, images):
    scaled = normalize(torch.tensor(images) / 255, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    return network.bn1(network.conv1(scaled))


def balanced(values):
    return values.flatten(1) / values.flatten(1).var(0, correction=0).sum().sqrt()


def test_layers_equal_torchvisions_own_even_before_an_in_place_step(saved, images, small_chunks):
    network, path = saved
    backbone = Backbone("resnet18", ["layer1", "bn1"], weights=path, input_size=32, max_features=1100).fit(images)
    first = stem(network, images)
    second = network.layer1(network.maxpool(first.relu()))
    expected = torch.cat([balanced(functional.avg_pool2d(second, 2)), balanced(functional.avg_pool2d(first, 4))], 1)
    torch.testing.assert_close(backbone.train()(images), expected)
    assert not any("layer2" in name or "fc" in name for name in backbone.state_dict())


def test_a_projection_keeps_the_distances_between_images(saved, images):
    network, path = saved
    backbone = Backbone("resnet18", "bn1", weights=path, input_size=32, reduction="project", max_features=3000)
    features = backbone.fit(images)(images)
    assert features.shape == (12, 3000)
    torch.testing.assert_close(torch.pdist(features), torch.pdist(balanced(stem(network, images))), rtol=0.06, atol=0)


@pytest.mark.parametrize(
    ("name", "layer", "size", "width"),
    [
        ("squeezenet1_1", "features.3", 48, 128),
        ("swin_t", "features.1", 32, 96 * 4),
        ("googlenet", "inception3a", 64, 256),
        ("mnasnet0_5", "layers.8", 32, 16 * 25),
        ("lraspp_mobilenet_v3_large", "backbone.2", 32, 24 * 16),
        ("shufflenet_v2_x0_5", "fc", 32, 400),
    ],
)
def test_other_families_are_saved_and_loaded(name, layer, size, width, rng, tmp_path):
    images = rng.uniform(size=(6, 20, 30)).astype(np.float32)
    with pytest.warns(BrainencWarning, match="random weights"):
        backbone = Backbone(name, layer, weights="random", input_size=size, max_features=400)
    model = EncodingModel(backbone, Ridge(1)).fit(images, rng.normal(size=(6, 2)))
    assert model.transform(images).shape == (6, width)
    model.save(tmp_path / "model.h5")
    with pytest.warns(BrainencWarning, match="random weights"):
        assert torch.equal(load(tmp_path / "model.h5").predict(images), model.predict(images))


def test_a_saved_concatenation_needs_neither_the_weights_file_nor_a_download(saved, images, rng, tmp_path):
    path = tmp_path / "wrapped.pth"
    torch.save({"state_dict": {f"module.{key}": value for key, value in saved[0].state_dict().items()}}, path)
    random_state = torch.get_rng_state()
    features = Concatenate(
        Pixels(), Concatenate(GaborPyramid()), net=Backbone("resnet18", "layer1", weights=path, input_size=32)
    )
    assert torch.equal(random_state, torch.get_rng_state())
    model = EncodingModel(features, Ridge(1)).fit(images, rng.normal(size=(12, 2)))
    model.save(tmp_path / "model.h5")
    path.unlink()
    assert torch.equal(load(tmp_path / "model.h5").predict(images), model.predict(images))
    assert model.transform(images).var(0, correction=0).sum() == pytest.approx(3, rel=1e-4)


def test_named_weights_come_from_torchvisions_download_or_not_at_all(saved, images, monkeypatch):
    def offline(url, **options):
        raise urllib.error.URLError("no route")

    monkeypatch.setattr("torchvision.models._api.load_state_dict_from_url", offline)
    with pytest.raises(InputError, match=r"cannot get the weights of resnet18 from .*resnet18.*give its path"):
        Backbone("resnet18", "conv1")
    monkeypatch.setattr("torchvision.models._api.load_state_dict_from_url", lambda url, **_: saved[0].state_dict())
    assert torch.equal(Backbone("resnet18", "conv1").network.conv1.weight, saved[0].conv1.weight)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda state: {key: value for key, value in state.items() if "bn1.bias" not in key}, "lack bn1.bias"),
        (lambda state: state | {"layer1.2.conv1.weight": torch.ones(1)}, "also hold layer1.2.conv1.weight"),
        (lambda state: state | {"conv1.weight": torch.ones(1)}, "do not fit: size mismatch for conv1.weight"),
        (lambda state: torch.nn.ReLU(), "not a state dict"),
        (lambda state: [1, 2], "not a state dict"),
    ],
)
def test_weights_of_another_kind_are_refused(saved, change, message, tmp_path):
    early = {key: value for key, value in saved[0].state_dict().items() if key < "layer2"}
    torch.save(change(early), tmp_path / "w.pth")
    with pytest.raises(InputError, match=message):
        Backbone("resnet18", "layer1", weights=tmp_path / "w.pth", input_size=32)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "resnet19"}, "no image classification .* try resnet18"),
        ({"layers": ["layer9"]}, "no layer 'layer9'.* try conv1, bn1"),
        ({"layers": []}, "one or more different names"),
        ({"weights": None}, '"random" for an untrained network'),
        ({"weights": "missing.pth"}, "is no file, and none of IMAGENET1K_V1"),
    ],
)
def test_bad_arguments(saved, arguments, message):
    with pytest.raises(InputError, match=message):
        Backbone(**{"model": "resnet18", "layers": "layer1", "weights": saved[1], "input_size": 32} | arguments)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_backbone_is_fine_tuned_unless_it_is_frozen(saved, rng, precision):
    images = crops(400, 16, rng)
    data = plant(GaborPyramid(frequencies=[2]).fit(images), images, 200, np.full(60, 0.7), rng)
    settings = {"weights": saved[1], "input_size": 16, "max_features": 256}
    start = EncodingModel(Backbone("resnet18", "relu", **settings), Ridge()).fit(data.images, data.responses)
    tuned = finetune(start, data.images, data.responses, max_steps=12, freeze=["bn1"], trainer={"precision": precision})
    assert data.score(tuned) > data.score(start) + 0.01
    assert torch.equal(tuned.features.network.bn1.weight, saved[0].bn1.weight)
    with pytest.warns(BrainencWarning, match="no parameter that is free"):
        finetune(EncodingModel(Backbone("resnet18", "relu", frozen=True, **settings), Ridge()), images, images[:, 0])
