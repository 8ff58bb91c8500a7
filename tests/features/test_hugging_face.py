import json
import shutil

import h5py
import numpy as np
import pytest
import torch
import transformers
from PIL import Image
from torch.nn import functional

from brainenc import BrainencWarning, EncodingModel, InputError, load
from brainenc.features import Backbone, hugging_face
from brainenc.heads import Ridge

SIDE = 32
TRANSFORMER = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
TRANSFORMER |= {"image_size": SIDE, "patch_size": 8}
SWIN = {"image_size": SIDE, "patch_size": 4, "embed_dim": 8, "depths": [1, 1], "num_heads": [1, 1], "window_size": 2}
CONVOLUTIONAL = {"hidden_sizes": [32, 32], "depths": [1, 1], "embedding_size": 32}
FAMILIES = dict.fromkeys(hugging_face.VISION_TRANSFORMERS, TRANSFORMER) | dict.fromkeys(hugging_face.WINDOWED, SWIN)
FAMILIES |= {
    family: CONVOLUTIONAL | {"num_stages": 2, "groups_width": 8, "num_groups": 2}
    for family in hugging_face.CONVOLUTIONAL
}
FAMILIES |= {"clip": {"vision_config": TRANSFORMER, "text_config": TRANSFORMER | {"vocab_size": 9}}}


def write_model(folder, family, **settings):
    """A small untrained model, as `save_pretrained` leaves it."""
    config = transformers.AutoConfig.for_model(family, **(settings or FAMILIES[family]))
    network = transformers.AutoModel.from_config(config).eval()
    network.save_pretrained(folder)
    size = {"height": SIDE, "width": SIDE}
    processor = transformers.ViTImageProcessor(size=size, image_mean=[0.2, 0.4, 0.6], image_std=[0.5, 0.3, 0.2])
    processor.save_pretrained(folder)
    return network, processor


def images_of(rng, height=SIDE, width=SIDE, n=6):
    images = rng.integers(0, 256, (n, 3, height, width), dtype=np.uint8)
    images[:, :, 0, :2] = 0, 255
    return images


def layers_of(backbone, images):
    stacks = backbone.map_stacks(())
    features = backbone(torch.as_tensor(images).float()).detach().split([stack.width for stack in stacks], 1)
    parts = zip(features, backbone.layer_scales, stacks, strict=True)
    return [(part / scale).unflatten(1, (-1, stack.rows, stack.columns)) for part, scale, stack in parts]


@torch.no_grad()
def own_tokens(network, processor, images, block, **options):
    pixels = processor(images=[Image.fromarray(image.transpose(1, 2, 0)) for image in images], **options)
    return network(torch.tensor(np.stack(pixels["pixel_values"])), output_hidden_states=True).hidden_states[block + 1]


def test_a_folders_model_gives_its_own_tokens_after_its_own_preprocessing(rng, tmp_path):
    network, processor = write_model(tmp_path, "vit")
    images = images_of(rng)
    maps, class_token = layers_of(Backbone(tmp_path, ["blocks.1", "blocks.1:class"]).fit(images), images)
    expected = own_tokens(network, processor, images, 1)
    torch.testing.assert_close(maps.flatten(2).mT, expected[:, 1:], atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(class_token.flatten(1), expected[:, 0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_patch_shows_where_it_was_put(family, rng, tmp_path):
    write_model(tmp_path, family)
    width = SIDE if family in hugging_face.WINDOWED else 48
    backbone = Backbone(str(tmp_path), "blocks.0", grid=4).fit(images_of(rng, SIDE, width))
    places = [(0, 3), (2, 0), (3, width // 8 - 2)]
    images = np.full((1 + len(places), 3, SIDE, width), 128.0, np.float32)
    for image, (row, column) in zip(images[1:], places, strict=True):
        image[:, 8 * row : 8 * row + 8, 8 * column : 8 * column + 8] = rng.choice([0, 255], (3, 8, 8))
    (maps,) = layers_of(backbone, images)
    change = (maps[1:] - maps[0]).norm(dim=1)
    assert change.shape[1:] == (4, width // 8)
    reach = 1 if family in hugging_face.CONVOLUTIONAL else 0
    for of_image, place in zip(change, places, strict=True):
        assert np.abs(np.subtract(divmod(int(of_image.argmax()), width // 8), place)).max() <= reach


def test_a_saved_model_opens_without_its_folder_and_runs_no_code_that_it_names(rng, tmp_path):
    write_model(tmp_path / "dino", "dinov2")
    images = images_of(rng, 20, 30, n=12)
    model = EncodingModel(Backbone(tmp_path / "dino"), Ridge(1.0)).fit(images, rng.standard_normal((12, 2)))
    model.save(file := tmp_path / "model.h5")
    shutil.rmtree(tmp_path / "dino")
    with h5py.File(file, "r+") as stored:
        description = json.loads(stored["description"][()])
        config = description["features"]["settings"]["_blueprint"]["config"]
        config |= dict.fromkeys(("attn_implementation", "_attn_implementation"), "someone/kernel")
        del stored["description"]
        stored["description"] = json.dumps(description)
    loaded = load(file)
    assert torch.equal(loaded.predict(images), model.predict(images))
    inputs = torch.tensor(images, dtype=torch.float32, requires_grad=True)
    loaded(inputs).sum().backward()
    assert inputs.grad.abs().sum() > 0


def test_mistakes_are_named(tmp_path, monkeypatch):
    write_model(tmp_path / "vit", "vit")
    write_model(tmp_path / "mae", "vit_mae", **TRANSFORMER)
    write_model(tmp_path / "siglip", "siglip_vision_model")
    transformers.BertConfig().save_pretrained(tmp_path / "bert")
    for arguments, cause in (
        ([tmp_path / "nothing"], "no folder with a config.json"),
        ([tmp_path / "bert"], "a bert model, which takes no images"),
        ([tmp_path / "mae"], "shuffles its patches"),
        ([tmp_path / "vit", "blocks.7"], "no layer 'blocks.7'.*try blocks.0, blocks.1"),
        ([tmp_path / "siglip", "blocks.0:class"], "has no class token"),
    ):
        with pytest.raises(InputError, match=cause):
            Backbone(*arguments, image_size=SIDE)
    shutil.copy(tmp_path / "siglip" / "model.safetensors", tmp_path / "vit")
    with pytest.raises(InputError, match="are they of another model"):
        Backbone(tmp_path / "vit")
    (tmp_path / "siglip" / "preprocessor_config.json").unlink()
    with pytest.warns(BrainencWarning, match="normalised as for ImageNet"):
        Backbone(tmp_path / "siglip")

    def unreachable(*arguments, **options):
        raise OSError("no such repository")

    monkeypatch.setattr(transformers.AutoConfig, "from_pretrained", unreachable)
    with pytest.raises(InputError, match=r"facebook/dino9 \(no such repository\); check its name"):
        Backbone("facebook/dino9")
    monkeypatch.setattr(hugging_face, "find_spec", lambda name: None)
    with pytest.raises(InputError, match="run pip install transformers"):
        Backbone("facebook/dinov2-small")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "side"), [("facebook/dinov2-small", 16), ("google/vit-base-patch16-224", 14)])
def test_the_published_models_are_loaded_by_name(name, side, rng):
    coarse = torch.tensor(images_of(rng, 14, 14, n=2)).float()
    images = functional.interpolate(coarse, 112).to(torch.uint8).numpy()
    (maps,) = layers_of(Backbone(name, "blocks.4", grid=100).fit(images), images)
    network = transformers.AutoModel.from_pretrained(name).eval()
    processor = transformers.AutoImageProcessor.from_pretrained(name)
    uncropped = {"size": {"height": 224, "width": 224}, "do_center_crop": False}
    expected = own_tokens(network, processor, images, 4, **uncropped)[:, 1:]
    assert maps.shape[2:] == (side, side)
    assert functional.cosine_similarity(maps.flatten(2).mT, expected, dim=2).mean() > 0.98
