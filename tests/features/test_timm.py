import argparse

import numpy as np
import pytest
import timm
import torch
from safetensors.torch import save_file
from torch.nn import functional

from brainenc import EncodingModel, InputError, analyse, load
from brainenc.data import Dataset
from brainenc.features import Backbone
from brainenc.heads import Ridge

pytestmark = pytest.mark.filterwarnings("ignore:.*has random weights")
SMALL = "timm/test_resnet.r160_in1k"


def images_of(rng, height, width, n=4):
    images = rng.integers(0, 256, (n, 3, height, width)).astype(np.float32)
    images[:, :, 0, :2] = 0, 255
    return torch.from_numpy(images)


def timms_maps(network, images, indices):
    config = network.pretrained_cfg
    mean, std = (torch.tensor(config[key])[:, None, None] for key in ("mean", "std"))
    return network.eval().forward_intermediates((images / 255 - mean) / std, indices=indices, intermediates_only=True)


def assert_proportional(features, backbone, expected):
    for part, scale, maps in zip(
        features.split([stack.width for stack in backbone.map_stacks(())], 1),
        backbone.layer_scales,
        expected,
        strict=True,
    ):
        torch.testing.assert_close(part / scale, maps.flatten(1), atol=1e-4 * float(maps.abs().max()), rtol=1e-3)


@pytest.mark.parametrize(
    ("name", "options", "shape", "indices"),
    [
        ("test_resnet.r160_in1k", {}, (64, 96), [1, 2, 3]),
        ("test_convnext.r160_in1k", {}, (96, 64), [0, 1, 2]),
        ("test_vit.r160_in1k", {"dynamic_img_size": True}, (64, 96), [1, 2, 3]),
        ("deit_tiny_distilled_patch16_224", {"dynamic_img_size": True}, (80, 64), [2, 4, 7]),
    ],
)
@torch.no_grad()
def test_default_layers_from_a_file_are_timms_own_maps_at_the_images_size(name, options, shape, indices, rng, tmp_path):
    network = timm.create_model(name, **options)
    save_file(network.state_dict(), tmp_path / "model.safetensors")
    images = images_of(rng, *shape)
    backbone = Backbone(f"timm/{name}", weights=tmp_path / "model.safetensors", grid=100).fit(images)
    assert_proportional(backbone(images), backbone, timms_maps(network, images, indices))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "sides"),
    [
        ("vit_small_patch14_dinov2.lvd142m", [8, 8, 8]),
        ("vit_small_patch14_reg4_dinov2.lvd142m", [8, 8, 8]),
        ("vit_base_patch32_clip_224.openai", [4, 4, 4]),
        ("resnet50_clip.openai", [56, 28, 14]),
        ("swin_tiny_patch4_window7_224", [56, 28, 14]),
        ("efficientnet_b0", [28, 14, 7]),
        ("eva02_tiny_patch14_224", [8, 8, 8]),
    ],
)
def test_other_architectures_give_maps(name, sides, rng):
    images = images_of(rng, 112, 112, n=2)
    backbone = Backbone(f"timm/{name}", weights="random", grid=100).fit(images)
    stacks = backbone.map_stacks(images.shape)
    assert [(stack.rows, stack.columns) for stack in stacks] == [(side, side) for side in sides]
    assert backbone(images).shape == (2, sum(stack.width for stack in stacks))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["resnet18.a1_in1k", "resnet50.a1_in1k"])
@torch.no_grad()
def test_the_published_weights_are_loaded_by_name(name, rng):
    images = images_of(rng, 112, 112)
    backbone = Backbone(f"timm/{name}", grid=7).fit(images)
    expected = timms_maps(timm.create_model(name, pretrained=True), images, [1, 2, 3])
    assert_proportional(backbone(images), backbone, [functional.adaptive_avg_pool2d(maps, 7) for maps in expected])


@pytest.mark.parametrize(("side", "seen"), [(10, 64), (100, 100), (400, 160)])
def test_images_are_enlarged_only_if_tiny_and_shrunk_to_the_training_size(side, seen, rng):
    backbone = Backbone(SMALL, "layer1", weights="random", grid=100).fit(rng.uniform(size=(3, side, side)))
    assert backbone.map_stacks(())[0].rows == seen // 4


@torch.no_grad()
def test_zooms_average_the_maps_of_two_sizes(rng):
    images = images_of(rng, 64, 64)
    options = [{"input_size": 64}, {"input_size": 32}, {"zooms": [1, 0.5]}]
    backbones = [Backbone(SMALL, "layer1", weights="random", grid=4, **own).fit(images) for own in options]
    large, small, both = (backbone(images) / backbone.layer_scales for backbone in backbones)
    torch.testing.assert_close(both, (large + small) / 2)


def test_a_saved_model_needs_no_download_and_has_gradients(rng, tmp_path):
    images = images_of(rng, 32, 48, n=12)
    model = EncodingModel(Backbone(SMALL, weights="random"), Ridge(1.0)).fit(images, rng.standard_normal((12, 2)))
    model.features.weights = "DEFAULT"
    model.save(tmp_path / "model.h5")
    loaded = load(tmp_path / "model.h5")
    assert torch.equal(loaded.predict(images), model.predict(images))
    loaded(images.requires_grad_()).sum().backward()
    assert images.grad.abs().sum() > 0


@pytest.mark.slow
def test_folds_reuse_the_features_and_get_the_same_scores(rng, monkeypatch):
    dataset = Dataset(images_of(rng, 32, 32, n=30), rng.standard_normal((30, 3)))
    counts = []
    compute = Backbone._computed_layers
    monkeypatch.setattr(Backbone, "_computed_layers", lambda self, x: counts.append(len(x)) or compute(self, x))
    reused = analyse(EncodingModel(Backbone(SMALL, weights="random"), Ridge(1.0)), dataset)
    assert sum(counts) == 30
    reused.model.predict(dataset.stimuli)
    assert sum(counts) == 60  # the store has gone
    monkeypatch.setattr("brainenc.model.stored_modules", lambda module: [])
    anew = analyse(EncodingModel(Backbone(SMALL, weights="random"), Ridge(1.0)), dataset)
    np.testing.assert_allclose(reused.held_out.predicted, anew.held_out.predicted, atol=1e-3)


def test_offline_the_error_says_how_to_give_a_file(monkeypatch):
    def unreachable(*arguments, **options):
        raise OSError("no route to the hub")

    monkeypatch.setattr(timm, "create_model", unreachable)
    with pytest.raises(InputError, match=r"no route to the hub.*model.safetensors.*features.weights=FILE"):
        Backbone("timm/resnet18.a1_in1k")


@pytest.mark.slow
def test_mistakes_are_named(tmp_path):
    for name in ("timm/resnet5", "timm/resnet50.nothing", "timm/hf-hub:someone/else"):
        with pytest.raises(InputError, match="timm has no model"):
            Backbone(name)
    save_file(timm.create_model("test_vit").state_dict(), tmp_path / "other.safetensors")
    with pytest.raises(InputError, match="are they of another model"):
        Backbone(SMALL, weights=tmp_path / "other.safetensors")
    with pytest.raises(InputError, match="alexnet has no default layers; name some, from features"):
        Backbone("alexnet", weights="random")
    with pytest.raises(InputError, match="zooms needs a timm network"):
        Backbone("resnet18", weights="random", zooms=[1, 0.5])


@pytest.mark.parametrize(("side", "seen"), [(10, 32), (40, 40), (100, 48)])
def test_a_range_of_input_sizes_keeps_the_images_own_within_it(side, seen, rng):
    backbone = Backbone(SMALL, "layer1", weights="random", grid=100, input_size=[32, 48])
    assert backbone.fit(rng.uniform(size=(3, side, side))).map_stacks(())[0].rows == seen // 4
    with pytest.raises(InputError, match="the least and the most"):
        Backbone(SMALL, weights="random", input_size=[48, 32])


def test_an_exponent_compresses_the_outputs_and_keeps_gradients_finite(rng):
    images = images_of(rng, 32, 32)
    plain, rooted = (Backbone(SMALL, "conv1", weights="random", exponent=power).fit(images) for power in (1, 0.5))
    values = (plain(images) / plain.layer_scales).detach()
    torch.testing.assert_close(
        rooted(images) / rooted.layer_scales, values.sign() * values.abs().sqrt(), atol=0.02, rtol=0
    )
    blank = torch.zeros(1, 3, 32, 32, requires_grad=True)
    Backbone(SMALL, "layer1", weights="random", exponent=0.5).fit(images)(blank).sum().backward()
    assert blank.grad.isfinite().all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "layer"),
    [
        ("test_vit", "blocks.0"),
        ("deit_tiny_distilled_patch16_224", "blocks.0"),
        ("eva02_tiny_patch14_224", "blocks.0"),
        ("xcit_nano_12_p16_224", "blocks.0"),
        ("cait_xxs24_224", "blocks.0"),
        ("levit_128s", "stages.0.blocks.0"),
        ("pit_ti_224", "transformers.0.blocks.0"),
        ("sam2_hiera_tiny", "blocks.0"),
    ],
)
def test_a_patch_shows_in_its_own_quarter_of_the_map(name, layer, rng):
    backbone = Backbone(f"timm/{name}", layer, weights="random", grid=2, max_features=10**6, image_size=224)
    images = torch.full((5, 3, 224, 224), 0.5)
    for quarter in range(4):
        row, column = 24 + 112 * np.array(divmod(quarter, 2))
        images[quarter, :, row : row + 64, column : column + 64] = torch.from_numpy(rng.random((3, 64, 64)) ** 4)
    with torch.no_grad():
        maps = backbone.fit(images)(images)
    if backbone.map_stacks(images.shape)[0].rows > 1:  # PiT's tokens follow one that timm does not declare
        effects = (maps[:4] - maps[4]).view(4, -1, 4).square().sum(1)
        assert effects.argmax(1).tolist() == [0, 1, 2, 3]
    else:
        assert name == "pit_ti_224"


@pytest.mark.parametrize(
    ("name", "layers", "message"),
    [
        ("hiera_tiny_224", None, "do not lie in the order of the image"),
        ("test_vit", "blocks.0.attn.attn_drop", "do not lie in the order of the image"),
        ("cait_xxs24_224", "blocks.0:class", "has no class token"),
        ("coat_lite_tiny", None, "has no default layers; name some, from patch_embed1"),
    ],
)
def test_layers_without_places_and_defaults_that_do_not_exist_are_refused(name, layers, message):
    with pytest.raises(InputError, match=message):
        Backbone(f"timm/{name}", layers, weights="random")


@pytest.mark.parametrize("form", ["with arguments", "wrapped", "ten classes", "no classifier"])
def test_checkpoints_as_people_have_them_give_the_same_features(form, rng, tmp_path):
    state = timm.create_model(SMALL.removeprefix("timm/")).state_dict()
    forms = {
        "with arguments": {"args": argparse.Namespace(lr=0.1), "state_dict": state},
        "wrapped": {f"module._orig_mod.{key}": value for key, value in state.items()},
        "ten classes": {key: value[:10] if key.startswith("fc.") else value for key, value in state.items()},
        "no classifier": {key: value for key, value in state.items() if not key.startswith("fc.")},
    }
    images = images_of(rng, 64, 64, 12)
    predictions = []
    for content in (state, forms[form]):
        torch.save(content, tmp_path / "weights.pth")
        backbone = Backbone(SMALL, "layer1", weights=tmp_path / "weights.pth")
        EncodingModel(backbone, Ridge([1.0])).fit(images, images[:, 0, 9, :2]).save(tmp_path / "model.h5")
        predictions.append(load(tmp_path / "model.h5").predict(images))
    torch.testing.assert_close(*predictions)
