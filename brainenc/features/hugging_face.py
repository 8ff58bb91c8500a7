"""Vision models of Hugging Face's `transformers`, by name or from a folder, as an `Architecture`."""

import inspect
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import nn

from brainenc.core.errors import InputError, first_few, warn
from brainenc.features.networks import DEFAULT_DEPTHS, Architecture

# The families whose tokens follow the rows of the image, after any class and register tokens. The tests move a patch
# across each. Another family's tokens get no places.
VISION_TRANSFORMERS = (
    *("vit", "deit", "beit", "dinov2", "dinov2_with_registers", "dinov3_vit", "ijepa"),
    *("clip_vision_model", "siglip_vision_model"),
)
WINDOWED = ("swin", "swinv2")
CONVOLUTIONAL = ("resnet", "convnext", "convnextv2", "regnet", "bit")
SHUFFLING = ("vit_mae",)
IMAGENET = {"mean": [0.485, 0.456, 0.406], "std": [0.229, 0.224, 0.225], "interpolation": "bilinear"}
UNSAFE_KEYS = ("auto_map", "attn_implementation", "experts_implementation", "quantization_config", "backbone")


def is_hugging_face_name(name: object) -> bool:
    """Tell whether a name is an owner/model of the hub, or a folder."""
    return "/" in str(name) or (Path(str(name)).expanduser() / "config.json").is_file()


def from_hugging_face(name: str, weights: str, blueprint: Mapping[str, Any] | None) -> Architecture:
    """Open a model. With a `blueprint` from a model file it is built from that alone, without weights or a download."""
    if find_spec("transformers") is None:
        raise InputError(
            f"{name} is a Hugging Face model, which needs the package transformers; run pip install transformers, or "
            "install brainenc's extra of that name"
        )
    import transformers  # slow to load

    source = name if weights in ("DEFAULT", "random") else weights
    with _quietly(transformers):
        has_weights = blueprint is None and weights != "random"
        if blueprint is None:
            source = _location(source, is_name=source == name)
            blueprint = _read_blueprint(transformers, source)
        network = _vision_network(transformers, blueprint["config"], source, has_weights)

    family = network.config.model_type
    if family in SHUFFLING:
        raise InputError(
            f"{name} shuffles its patches at random; take timm's version, as timm/vit_base_patch16_224.mae"
        )
    is_transformer = family in VISION_TRANSFORMERS
    if is_transformer and "interpolate_pos_encoding" in inspect.signature(network.forward).parameters:
        network.register_forward_pre_hook(_with_any_size, with_kwargs=True)
    patch = int(np.ravel(network.config.patch_size)[0]) if is_transformer else 1
    size = blueprint["size"] // patch * patch
    n_prefix_tokens = 0 if family in WINDOWED else None
    if is_transformer:
        n_prefix_tokens = _count_prefix_tokens(network, size, patch)
    blocks = _blocks(network)
    is_deep = family not in CONVOLUTIONAL + WINDOWED and len(blocks) > 4
    middle = [int(depth * len(blocks)) for depth in DEFAULT_DEPTHS] if is_deep else range(min(3, len(blocks)))
    return Architecture(
        network,
        blueprint["mean"],
        blueprint["std"],
        size,
        is_flexible=is_transformer or family in CONVOLUTIONAL,
        patch=patch,
        n_prefix_tokens=n_prefix_tokens,
        default_layers=[f"blocks.{place}" for place in middle],
        aliases={f"blocks.{place}": path for place, path in enumerate(blocks)},
        smallest_default=size,
        interpolation=blueprint["interpolation"],
        blueprint=dict(blueprint),
    )


def _location(source: str, is_name: bool) -> str:
    """Expand a folder's path, and refuse a path that leads to no model."""
    folder = Path(source).expanduser()
    if (folder / "config.json").is_file():
        return str(folder)
    is_hub_name = is_name and source.count("/") == 1 and not source.startswith(("/", ".", "~")) and not folder.exists()
    if not is_hub_name:
        raise InputError(
            f"{source} is no folder with a config.json; give one that save_pretrained wrote, or a name of the hub such "
            "as facebook/dinov2-small"
        )
    return source


def _read_blueprint(transformers: Any, source: str) -> dict[str, Any]:
    """Read all that builds the network and prepares its images, as JSON values."""
    try:
        config = transformers.AutoConfig.from_pretrained(source, trust_remote_code=False)
    except Exception as error:  # the hub's client raises many kinds
        raise InputError(
            f"cannot open the Hugging Face model {source} ({_cause(error)}); check its name on huggingface.co, or "
            "download it elsewhere and give its folder"
        ) from error
    vision = getattr(config, "vision_config", config)
    if not hasattr(vision, "num_channels") and not hasattr(vision, "image_size"):
        raise InputError(f"{source} is a {config.model_type} model, which takes no images; try facebook/dinov2-small")
    values = json.loads(config.to_json_string(use_diff=False))
    blueprint = {"config": _needed_settings(values), "version": transformers.__version__}
    try:
        processor = transformers.AutoImageProcessor.from_pretrained(source, trust_remote_code=False)
    except (OSError, ValueError):
        warn(f"{source} has no preprocessor_config.json, so images are normalised as for ImageNet")
        return blueprint | IMAGENET | {"size": int(np.ravel(getattr(vision, "image_size", 224))[0])}
    return blueprint | _measure_preprocessing(processor, source)


def _measure_preprocessing(processor: Any, source: str) -> dict[str, Any]:
    """Show the processor a black, a white and a red image, since the families name their settings in many ways."""
    images = [Image.new("RGB", (256, 256), colour) for colour in ("black", "white", "red")]
    pixels = processor(images=images, return_tensors="pt")["pixel_values"]
    if pixels.ndim != 4 or pixels.shape[1] != 3:
        raise InputError(f"{source} does not take plain colour images; try facebook/dinov2-small")
    black, white, red = pixels[:, :, pixels.shape[2] // 2, pixels.shape[3] // 2].double()
    if not torch.isclose(red[0], white[0], atol=1e-2):
        raise InputError(f"{source} takes its colours in another order than red, green and blue; choose another model")
    std = 1 / (white - black)
    is_bicubic = getattr(processor, "resample", None) == Image.Resampling.BICUBIC
    return {
        "mean": (-black * std).tolist(),
        "std": std.tolist(),
        "size": min(pixels.shape[2:]),
        "interpolation": "bicubic" if is_bicubic else "bilinear",
    }


def _needed_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Drop the class labels, and what could make `transformers` fetch or run code. A file may come from anyone."""
    return {
        key: _needed_settings(value) if isinstance(value, Mapping) else value
        for key, value in config.items()
        if not key.startswith("_") and key not in (*UNSAFE_KEYS, "id2label", "label2id")
    }


def _vision_network(transformers: Any, settings: Mapping[str, Any], source: str, has_weights: bool) -> Any:
    """Build the model, or of one for images and text its vision tower, in float32."""
    options = {"trust_remote_code": False, "dtype": torch.float32}
    missing = []
    try:
        config = transformers.AutoConfig.for_model(**_needed_settings(settings))
        if has_weights:
            whole, found = transformers.AutoModel.from_pretrained(
                source, config=config, output_loading_info=True, **options
            )
            missing = sorted(key for key in found["missing_keys"] if "pooler" not in key)  # no layer that is read
        else:
            whole = transformers.AutoModel.from_config(config, **options)
    except Exception as error:  # the hub's client and the readers of weights raise many kinds
        raise InputError(
            f"cannot load {source} ({_cause(error)}); download it elsewhere, and give its folder"
        ) from error
    if missing:
        raise InputError(f"the weights of {source} lack {first_few(missing, 3)}; are they of another model?")
    network = whole.vision_model if hasattr(config, "vision_config") and hasattr(whole, "vision_model") else whole
    return network.eval()


def _blocks(network: nn.Module) -> list[str]:
    """Find the paths of the main blocks or stages. Their names differ between families and versions."""
    lists = {path: module for path, module in network.named_modules() if isinstance(module, nn.ModuleList)}
    if not lists:
        return []
    largest = max(lists, key=lambda path: sum(parameter.numel() for parameter in lists[path].parameters()))
    return [f"{largest}.{place}" for place in range(len(lists[largest]))]


@torch.no_grad()
def _count_prefix_tokens(network: Any, size: int, patch: int) -> int:
    blank = next(network.parameters()).new_zeros(1, 3, size, size)
    return network(blank).last_hidden_state.shape[1] - (size // patch) ** 2


def _with_any_size(network: nn.Module, arguments: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Make the position embedding follow the image's size."""
    return arguments, options | {"interpolate_pos_encoding": True}


def _cause(error: Exception) -> str:
    return " ".join(str(error).split())[:160]


@contextmanager
def _quietly(transformers: Any) -> Iterator[None]:
    """Hold back its progress bars, and its table of the classifier's weights that go unused."""
    logging = transformers.utils.logging
    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    hook = logging.set_tqdm_hook(lambda bar, arguments, options: bar(*arguments, **options | {"disable": True}))
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        logging.set_tqdm_hook(hook)
