"""Opening a network of torchvision, timm or Hugging Face by its name, and where its weights come from."""

import os
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from brainenc.core.errors import InputError, first_few
from brainenc.features import networks
from brainenc.features.hugging_face import from_hugging_face, is_hugging_face_name
from brainenc.features.networks import DEFAULT_DEPTHS, Architecture

TIMM = "timm/"
DEFAULT_REDUCTIONS = (4, 8, 16)  # the middle stages, which predict visual cortex best
PROBED_SIZE = 224
# By timm's family: Hiera keeps its tokens unrolled, and EfficientViM's states have no places.
UNPLACED = {"hiera": r"unroll|blocks\..*", "efficientvim": r"norm\.\d"}


def open_architecture(
    name: str, weights: str, input_size: int | None, seed: int, restoring: bool, blueprint: Mapping[str, Any] | None
) -> Architecture:
    """Build a network. With `restoring` no weights are read, since the model file has them, and any `blueprint`."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        if str(name).startswith(TIMM):
            return _from_timm(name.removeprefix(TIMM), "random" if restoring else weights, blueprint)
        if blueprint is not None or is_hugging_face_name(name):
            return from_hugging_face(name, weights, blueprint)
        return _from_torchvision(name, weights, input_size, restoring)


def _from_torchvision(name: str, weights: str, input_size: int | None, restoring: bool) -> Architecture:
    published = networks.published_weights(name).__members__
    file = Path(weights).expanduser()
    if not (restoring or weights in (*published, "random") or file.is_file()):
        raise InputError(f"weights={weights} is no file, and none of {', '.join(published)}, random")
    recipe = published.get(weights, published["DEFAULT"]).transforms()
    size = input_size or getattr(recipe, "crop_size", recipe.resize_size)[0]
    network = networks.build_network(name, size)
    stored = None
    if weights != "random" and not restoring:
        stored = (
            networks.download_weights(published[weights], name) if weights in published else networks.read_weights(file)
        )
    is_resnet = hasattr(network, "layer3")
    return Architecture(
        network,
        recipe.mean,
        recipe.std,
        size,
        n_prefix_tokens=1 if name.startswith("vit_") else None,
        has_channels_last=name.startswith("swin"),
        default_layers=["layer1", "layer2", "layer3"] if is_resnet else [],
        stored=stored,
    )


def _from_timm(name: str, weights: str, blueprint: Mapping[str, Any] | None) -> Architecture:
    import timm  # slow to load

    # Only the registry's names: timm would follow others to any repository or folder.
    try:
        known = timm.models.get_pretrained_cfg(name, allow_unregistered=False) if ":" not in name else None
    except RuntimeError:
        known = None
    if known is None:
        alike = first_few(get_close_matches(name, timm.list_pretrained(), 5, 0.5) or ["resnet50.a1_in1k"])
        raise InputError(f"timm has no model {name!r}; try {alike}")
    is_transformer = timm.models.is_model_in_modules(name, ["vision_transformer", "deit", "eva"])
    options: dict[str, Any] = {"dynamic_img_size": True} if is_transformer else {}
    stored = None
    if weights not in ("DEFAULT", "random"):
        file = Path(weights).expanduser()
        if not os.path.lexists(file) or file.is_dir():
            raise InputError(f"weights={weights} is no file, and none of DEFAULT, random")
        stored = networks.read_weights(file)
    try:
        if stored is None:
            network: Any = timm.create_model(name, pretrained=weights != "random", **options, **blueprint or {})
        else:
            network, blueprint = _with_stored_weights(name, stored, known.classifier, options)
        network.eval()
    except Exception as error:  # the hub's client and timm's converters raise many kinds
        cause = " ".join(str(error).split())[:200]
        if weights != "DEFAULT":
            raise InputError(
                f"the weights {weights} do not fit {TIMM}{name} ({cause}); are they of another model?"
            ) from error
        raise InputError(
            f"cannot get the weights of {TIMM}{name} ({cause}); fetch model.safetensors from "
            f"huggingface.co/{known.hf_hub_id or TIMM + name} elsewhere, and give its path as weights "
            "(features.weights=FILE)"
        ) from error

    unplaced = [pattern for family, pattern in UNPLACED.items() if timm.models.is_model_in_modules(name, [family])]
    config = network.pretrained_cfg
    is_flexible = is_transformer or not config.get("fixed_input_size")
    patch = getattr(getattr(network, "patch_embed", None), "patch_size", [1]) if is_transformer else [1]
    return Architecture(
        network,
        list(config["mean"]),
        list(config["std"]),
        PROBED_SIZE // patch[0] * patch[0] if is_transformer else config["input_size"][-1],
        is_flexible,
        patch[0],
        getattr(network, "num_prefix_tokens", 0),
        str(getattr(network, "output_fmt", "")).endswith("NHWC"),
        _middle_layers(getattr(network, "feature_info", [])),
        blueprint=None if blueprint is None else dict(blueprint),
        unplaced="|".join([networks.ATTENTION_WEIGHTS, *unplaced]),
    )


def _with_stored_weights(
    name: str, stored: Mapping[str, Tensor], classifier: Any, options: dict[str, Any]
) -> tuple[nn.Module, dict[str, int] | None]:
    """Build a timm network from a state dict. Returns it, and its number of classes if that is not the usual one."""
    import timm

    def build(**classes: Any) -> nn.Module:
        overlay = {"state_dict": dict(stored), **classes}
        return timm.create_model(name, pretrained=True, pretrained_cfg_overlay=overlay, **options, **classes)

    try:
        return build(), None
    except RuntimeError:
        weights = stored.get(f"{classifier if isinstance(classifier, str) else classifier[0]}.weight")
        classes = {"num_classes": 0 if weights is None else len(weights)}
        return build(**classes), classes


def _middle_layers(feature_info: Any) -> list[str]:
    stages = getattr(feature_info, "info", feature_info)
    last_of_size = {stage["reduction"]: stage["module"] for stage in stages}
    chosen = [last_of_size[reduction] for reduction in DEFAULT_REDUCTIONS if reduction in last_of_size]
    if len(chosen) < 2 and stages:
        chosen = [stages[int(depth * len(stages))]["module"] for depth in DEFAULT_DEPTHS]
    return list(dict.fromkeys(chosen))
