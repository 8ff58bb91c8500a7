"""Building torchvision's networks, and for any network, reading its inner layers and loading its weights."""

import argparse
import math
import pickle
import re
import sys
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from brainenc.core.errors import InputError, first_few
from brainenc.core.files import require_fetched

# Their published weights expect another input scale, which torchvision only switches on along with its own loading.
INCEPTIONS = ("googlenet", "inception_v3")
DEFAULT_DEPTHS = (0.2, 0.4, 0.6)  # of a transformer's blocks: the middle ones, which predict visual cortex best
WRAPPERS = re.compile(r"^((module|_orig_mod)\.)+")  # what DataParallel and torch.compile put before a name
ATTENTION_WEIGHTS = r".*\.(attn_drop|attn\.proj_[lw])"  # tokens by tokens
CLASS_TOKEN = ":class"  # after a layer's name


@dataclass(frozen=True)
class Architecture:
    """How a network takes images and lays out its layers.

    Attributes:
        mean, std: of its training images' channels, from 0 to 1.
        size: the side in pixels that it was built for.
        is_flexible: whether it takes images of any size and proportions, whose sides are multiples of `patch`.
        patch: the side in pixels of a transformer's tokens; 1 for other networks.
        n_prefix_tokens: the class and register tokens, which have no place. None if its tokens have no known layout.
        has_channels_last: whether its maps are (n, rows, columns, channels).
        default_layers: what is read if no layers are named.
        stored: weights that are still to be loaded, once the network is trimmed.
        aliases: further names of layers, with their paths in the network.
        smallest_default: the pixels to which smaller images are enlarged by default.
        interpolation: how its images are resized.
        blueprint: JSON values from which it can be built again, if its name alone would need a download.
        unplaced: a pattern for the layers whose outputs look like maps, but do not lie in the order of the image.
    """

    network: nn.Module
    mean: list[float]
    std: list[float]
    size: int
    is_flexible: bool = False
    patch: int = 1
    n_prefix_tokens: int | None = None
    has_channels_last: bool = False
    default_layers: list[str] = field(default_factory=list)
    stored: Mapping[str, Tensor] | None = None
    aliases: Mapping[str, str] = field(default_factory=dict)
    smallest_default: int = 64  # smaller images would leave the later layers no map
    interpolation: str = "bilinear"
    blueprint: dict[str, Any] | None = None
    unplaced: str = ATTENTION_WEIGHTS

    def path_of(self, layer: str) -> str:
        """Find the module that a layer's name stands for."""
        name = layer.removesuffix(CLASS_TOKEN)
        return self.aliases.get(name, name)

    def as_maps(self, layer: str, output: Tensor, height: int, width: int) -> Tensor | None:
        """Lay a layer's output for images of this size out as (n, channels, rows, columns); None without places."""
        n_prefix = self._prefix_of(output.shape[1], height, width) if output.ndim == 3 else None
        if layer.endswith(CLASS_TOKEN):
            if output.ndim != 3 or not self.n_prefix_tokens or n_prefix == 0:
                raise InputError(f"{layer.removesuffix(CLASS_TOKEN)} has no class token; leave out {CLASS_TOKEN}")
            return output[:, 0, :, None, None]
        if n_prefix is not None:
            tokens = output[:, n_prefix:]
            return tokens.mT.unflatten(2, (_rows_of(tokens.shape[1], height, width), -1))
        if output.ndim != 4:
            return None

        def are_sides(rows: int, columns: int) -> bool:
            return rows == columns if height == width else abs(rows * width - columns * height) < height + width

        channels_first = are_sides(*output.shape[2:])
        if are_sides(*output.shape[1:3]) and (self.has_channels_last or not channels_first):
            return output.permute(0, 3, 1, 2)
        return output if channels_first else None

    def _prefix_of(self, n_tokens: int, height: int, width: int) -> int | None:
        """Count the tokens before those that fill a grid; None if none do. XCiT adds its class token only late."""
        for n_prefix in () if self.n_prefix_tokens is None else (self.n_prefix_tokens, 0):
            rows = _rows_of(n_tokens - n_prefix, height, width)
            if rows and (n_tokens - n_prefix) % rows == 0:
                return n_prefix
        return None


def _rows_of(n_tokens: int, height: int, width: int) -> int:
    return round(math.sqrt(max(n_tokens, 0) * height / width))


@dataclass(eq=False)
class Tap:
    """A forward hook on a layer's module, which hands the output of each run to a `listener`, if one is set.

    It stays on the module, since `torch.compile` cannot add a hook.
    """

    n_calls: int
    listener: Callable[[Tensor], None] | None = None

    def __call__(self, module: nn.Module, inputs: object, output: object) -> None:
        if self.listener is not None:
            self.listener(_main_output(output))


class _Skipped(nn.Identity):
    """Stands for a removed module, whatever arguments that took."""

    def forward(self, *arguments: Tensor, **named: Tensor) -> Tensor:
        return (*arguments, *named.values())[0]


class _FinishedError(Exception):
    """Ends a forward pass once every wanted layer has run."""


def published_weights(name: str) -> Any:
    """Find the enumeration of a classification or segmentation model's weights."""
    from torchvision import models  # takes seconds to load

    usable = models.list_models(models) + models.list_models(models.segmentation)
    if name not in usable:
        alike = first_few(get_close_matches(str(name).lower(), usable, 5, 0.5) or ["alexnet", "resnet18", "vgg16"])
        raise InputError(
            f"torchvision has no image classification or segmentation model {name!r}; try {alike}, or one of timm's, "
            "as in timm/resnet50.a1_in1k, or of Hugging Face, as in facebook/dinov2-small"
        )
    return models.get_model_weights(name)


def build_network(name: str, input_size: int) -> nn.Module:
    """Build the architecture, with random weights."""
    from torchvision import models

    options: dict[str, Any] = {}
    if name in INCEPTIONS:
        options = {"transform_input": True, "init_weights": False, "aux_logits": False}
    elif name.startswith("vit_"):
        options = {"image_size": input_size}
    elif name in models.list_models(models.segmentation):
        options = {"weights_backbone": None}
    with size_errors(name, input_size):
        return models.get_model(name, weights=None, **options).eval()


def trim(opened: Architecture, name: str, layers: list[str], input_size: int) -> tuple[dict[str, Tap], list[str], int]:
    """Remove from the network whatever runs after the last of `layers`.

    Returns the layers' taps, the names of the removed modules, and the most values that a module gives for one image.
    """
    network = opened.network
    paths = {layer: opened.path_of(layer) for layer in layers}
    modules = {path: module for path, module in network.named_modules() if path}
    entered: dict[str, None] = {}
    calls = Counter[str]()
    shapes = dict[str, tuple[int, ...]]()
    needed = set[str]()

    def leave(path: str, module: nn.Module, inputs: object, output: object) -> None:
        output = _main_output(output)
        if isinstance(output, Tensor) and output.ndim > 1 and len(output) == 1:
            calls[path] += 1
            shapes[path] = tuple(output.shape[1:])
            if path in paths.values():
                needed.update(entered)

    with ExitStack() as hooks, torch.no_grad(), size_errors(name, input_size):
        for path, module in modules.items():
            hooks.enter_context(module.register_forward_pre_hook(partial(_enter, entered, path)))
            hooks.enter_context(module.register_forward_hook(partial(leave, path)))
        try:
            network(next(network.parameters()).new_zeros(1, 3, input_size, input_size))
        except RuntimeError:  # small images may suit the early layers and not the late ones
            if any(path in modules and path not in shapes for path in paths.values()):
                raise
    shallow = [*opened.aliases] or [path for path in entered if path in shapes and path.count(".") < 2]
    # In some of timm's families, the defaults are labels and no modules.
    if not layers or (layers == opened.default_layers and not shapes.keys() >= set(paths.values())):
        raise InputError(f"{name} has no default layers; name some, from {first_few(shallow, 40)}")
    for layer in layers:
        if paths[layer] not in shapes:
            raise InputError(f"{name} has no layer {layer!r} that gives an output; try {first_few(shallow, 40)}")
    removed = [path for path in entered if path not in needed]
    removed = [path for path in removed if not any(path.startswith(f"{other}.") for other in removed)]
    for path in removed:
        parent, _, child = path.rpartition(".")
        network.get_submodule(parent).add_module(child, _Skipped())
    widest = max(torch.Size(shape).numel() for path, shape in shapes.items() if path in needed)
    taps = {layer: Tap(calls[path]) for layer, path in paths.items()}
    for layer, tap in taps.items():
        modules[paths[layer]].register_forward_hook(tap)
    return taps, removed, widest


def read_layers(
    network: nn.Module, images: Tensor, taps: dict[str, Tap], reduce: Callable[[str, Tensor], Tensor]
) -> list[Tensor]:
    """Run the network as far as the last of the `taps`, and return `reduce(layer, output)` for each."""
    calls = dict.fromkeys(taps, 0)
    found = {}

    def hear(layer: str, values: Tensor) -> None:
        calls[layer] += 1
        if calls[layer] == taps[layer].n_calls:
            # Later layers may work in place, on what is kept here or on what a gradient needs.
            found[layer] = reduce(layer, values.clone()) if values.requires_grad else reduce(layer, values).clone()
        if len(found) == len(taps) and not torch.compiler.is_compiling():  # a graph cannot end by an exception
            raise _FinishedError

    for layer, tap in taps.items():
        tap.listener = partial(hear, layer)
    try:
        network(images)
    except _FinishedError:
        pass
    finally:
        for tap in taps.values():
            tap.listener = None
    return [found[layer] for layer in taps]


def download_weights(weights: Any, name: str) -> Mapping[str, Tensor]:
    """Read weights from torchvision's cache, which downloads them if need be."""
    try:
        return weights.get_state_dict(progress=sys.stderr.isatty(), check_hash=True, weights_only=True)
    except (OSError, RuntimeError, EOFError, pickle.UnpicklingError) as error:
        raise InputError(
            f"cannot get the weights of {name} from {weights.url} ({error}); fetch that file elsewhere, and give its "
            "path as weights"
        ) from error


def read_weights(path: Path) -> Mapping[str, Tensor]:
    """Read a state dict, or a checkpoint that holds one. Nothing but tensors and plain containers is unpickled."""
    from safetensors.torch import load_file  # slow to load

    require_fetched(path)
    problem = InputError(f"{path} is not a state dict; write one with torch.save(network.state_dict(), path)")
    try:
        with torch.serialization.safe_globals([argparse.Namespace]):  # training scripts store their arguments
            content = load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=True)
    except OSError:
        raise
    except Exception as error:  # the unpickler fails in many ways on a file of another kind
        raise problem from error
    if isinstance(content, Mapping):
        content = content.get("state_dict", content.get("model", content))
    if not isinstance(content, Mapping) or not all(isinstance(value, Tensor) for value in content.values()):
        raise problem
    state: Any = OrderedDict((WRAPPERS.sub("", str(key)), value) for key, value in content.items())
    if hasattr(content, "_metadata"):  # the layers' version numbers
        state._metadata = {WRAPPERS.sub("", f"{key}.").rstrip("."): value for key, value in content._metadata.items()}
    return state


def load_weights(network: nn.Module, stored: Mapping[str, Tensor], removed: list[str], source: str) -> None:
    """Load weights into the trimmed network.

    All must be found, and only those of its removed parts may be left over.
    """
    state: Any = OrderedDict((_modern_name(str(key)), value) for key, value in stored.items())
    expected: Any = network.state_dict()
    state._metadata = getattr(stored, "_metadata", {"": expected._metadata[""]})  # the layers' version numbers
    try:
        outcome = network.load_state_dict(state, strict=False)
    except (RuntimeError, ValueError) as error:
        raise InputError(f"{source} do not fit: {str(error).splitlines()[:2][-1].strip()}") from error
    spare = ("aux", "AuxLogits", *(f"{path}." for path in removed))
    if missing := [key for key in outcome.missing_keys if not key.endswith("num_batches_tracked")]:
        raise InputError(f"{source} lack {first_few(missing, 3)}; are they of another model?")
    if unknown := [key for key in outcome.unexpected_keys if not key.startswith(spare)]:
        raise InputError(f"{source} also hold {first_few(unknown, 3)}; are they of another model?")


def _modern_name(key: str) -> str:
    """Drop the dots in the published DenseNets' layer names."""
    return re.sub(r"(denselayer\d+\.(?:norm|conv))\.(\d)", r"\1\2", key)


def _enter(entered: dict[str, None], path: str, *arguments: object) -> None:
    entered[path] = None


def _main_output(output: object) -> Any:
    return output[0] if isinstance(output, tuple) else output  # attention layers add their weights


@contextmanager
def size_errors(name: str, input_size: int) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (RuntimeError, AssertionError, ValueError) as error:
        raise InputError(f"{name} cannot take images of {input_size} px ({error}); change input_size") from error
