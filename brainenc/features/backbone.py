"""The inner layers of a network from torchvision, timm or Hugging Face as features."""

import dataclasses
import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from brainenc.core.devices import average_pooled, true_float32
from brainenc.core.errors import (
    InputError,
    flag,
    one_of,
    optional,
    positive_number,
    positive_numbers,
    warn,
    whole_number,
)
from brainenc.core.files import PathLike
from brainenc.core.memory import budget, cache_budget, chunks
from brainenc.core.tracing import is_traced
from brainenc.data.pixel_survey import ImageNotes
from brainenc.data.stimuli import as_stimuli
from brainenc.features import networks
from brainenc.features.architectures import open_architecture
from brainenc.features.base import ImageFeatures, balancing_scales
from brainenc.features.folding import Folded, Pair, PairFinder
from brainenc.features.store import served
from brainenc.solvers.images.count_sketch import apply_sketch, draw_sketch
from brainenc.solvers.map_stack import MapStack

PAPERS = {"resnet": "he2016", "dinov2": "oquab2023"}  # by a part of the network's name
LINEAR_BELOW = 1e-3  # activations; a power below 1 would have an endless slope at 0


class Backbone(ImageFeatures):
    """Inner layers of a pretrained network, each reduced to a bounded width.

    `fit` maps the training set's darkest and brightest values to 0 and 1, and gives every layer the same total
    variance. Dropout and batch statistics are always off. Outputs are ordered by layer, then, if pooled, by channel,
    row and column. A transformer's tokens count as maps.

    The convolutional networks and vision transformers of timm and Hugging Face see images in their own proportions. For
    all others, images are padded to a square with their training mean. Nothing is ever cropped.

    Args:
        model: torchvision's name for it, such as "resnet18"; timm's, such as "timm/resnet50.a1_in1k"; or the name or
            folder of a Hugging Face model, such as "facebook/dinov2-small".
        layers: names as in the network's `named_modules()`. A Hugging Face model's blocks are also "blocks.0" and so
            on, and "blocks.9:class" is a transformer block's class token. By default three middle ones, except for
            torchvision's networks other than ResNets.
        weights: "DEFAULT" or another of torchvision's names for them, which are downloaded; the path of a state dict or
            a safetensors file, or a Hugging Face model's folder; or "random", for an untrained control.
        max_features: the most outputs of one layer.
        reduction: "pool" averages each channel on the finest grid that fits, and projects only what is still too wide;
            "project" takes a random projection of the whole layer.
        input_size: the shorter side, in pixels, of what the network sees. By default that of its training images; for a
            timm network that allows it, that of the stimuli if it is smaller, but at least 64. With two numbers, the
            stimuli's own size is kept between them.
        frozen: whether fine-tuning leaves the network alone.
        seed: for projections and random weights.
        image_size: of the stimuli in pixels, one side or (height, width). By default it is taken from the training
            images.
        grid: pool maps to so many cells along their shorter side, whatever `max_features` says.
        zooms: factors on `input_size`. The pooled maps are averaged over them.
        exponent: the power to which the outputs' sizes are raised, with their signs kept. 0.5 compresses the few large
            activations, which would otherwise rule the fit.
    """

    storing = "stage"

    channel_statistics: Tensor
    layer_scales: Tensor

    def __init__(
        self,
        model: PathLike,
        layers: str | Sequence[str] | None = None,
        *,
        weights: PathLike = "DEFAULT",
        max_features: int = 4096,
        reduction: str = "pool",
        input_size: int | Sequence[int] | None = None,
        frozen: bool = False,
        seed: int = 0,
        image_size: int | tuple[int, int] | None = None,
        grid: int | None = None,
        zooms: Sequence[float] = (1.0,),
        exponent: float = 1.0,
        _restoring: bool = False,
        _blueprint: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(image_size)
        self.model = model = os.fspath(model) if isinstance(model, os.PathLike) else model
        listed = [layers] if isinstance(layers, str) else layers
        if listed is not None and not (isinstance(listed, Sequence) and 0 < len(listed) == len(set(map(str, listed)))):
            raise InputError(f"layers must be one or more different names, such as [layer1,layer2]; got {layers!r}")
        if not isinstance(weights, str | os.PathLike):
            raise InputError(f'weights must be "DEFAULT", a file, or "random" for an untrained network; got {weights}')
        self.weights = os.fspath(weights)
        self.max_features = whole_number("max_features", max_features)
        self.reduction = one_of("reduction", reduction, ("pool", "project"))
        self.frozen = flag("frozen", frozen)
        self.seed = whole_number("seed", seed, minimum=0)
        self.grid = optional(whole_number, "grid", grid)
        self.zooms = positive_numbers("zooms", zooms)
        self.exponent = positive_number("exponent", exponent)
        self.input_size = optional(_checked_input_size, "input_size", input_size)

        largest_input = None if self.input_size is None else self._input_range()[1]
        opened = open_architecture(model, self.weights, largest_input, self.seed, _restoring, _blueprint)
        self.layers = [str(layer) for layer in listed or opened.default_layers]
        unplaced = [layer for layer in self.layers if re.fullmatch(opened.unplaced, layer)]
        if unplaced and self.reduction == "pool" and not _restoring:  # a stored model was fitted to them as they are
            raise InputError(
                f"the outputs of {unplaced[0]} in {model} do not lie in the order of the image, so they cannot be "
                "pooled; choose another layer or network, or set reduction=project"
            )
        if not opened.is_flexible:
            self.input_size = largest_input or opened.size
            if self.zooms != [1]:
                raise InputError(f"zooms needs a timm network or another that takes any size, which {model} is not")
        self.register_buffer("channel_statistics", torch.tensor([opened.mean, opened.std])[..., None, None])
        self.network = opened.network
        probed = opened.size if opened.is_flexible else largest_input or opened.size
        self._taps, removed, widest = networks.trim(opened, model, self.layers, probed)
        self._values_a_pixel = max(widest / probed**2, 3)
        if self.weights == "random":
            warn(f"{model} has random weights, so its features are those of an untrained network")
        elif opened.stored is not None:
            networks.load_weights(self.network, opened.stored, removed, f"the weights {self.weights} for {model}")
        self.network.requires_grad_(not frozen)
        self._architecture = dataclasses.replace(opened, network=nn.Identity(), stored=None)

        self._reserve("layer_scales")
        self._grids: dict[str, tuple[int, int] | None] = {}
        self._stacks: list[MapStack] = []
        self._pairs: list[Pair] = []
        if self.image_size is not None or not opened.is_flexible:
            self._lay_out()

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        return cls(**settings, _restoring=True)  # the weights are in the model file

    def methods_text(self, voxel: str) -> str:
        citation = next((f" [@{key}]" for name, key in PAPERS.items() if name in self.model.lower()), "")
        weights = "random" if self.weights == "random" else "pretrained"
        sizes = " and ".join(" x ".join(map(str, self._input_shape(zoom))) for zoom in self.zooms)
        reduced = "pooled over space" if self.reduction == "pool" else "randomly projected"
        power = f" and raised to the power {self.exponent:g}" * (self.exponent != 1)
        return (
            f"Images of {sizes} pixels passed through the network {self.model}{citation}, with {weights} weights. The "
            f"activations of {', '.join(self.layers)} were {reduced}{power}, which gave "
            f"{sum(stack.width for stack in self._stacks):,} features."
        )

    def settings(self) -> dict[str, Any]:
        names = ("model", "layers", "weights", "max_features", "reduction", "input_size", "frozen", "seed")
        settings = super().settings() | self._attributes(*names, "grid", "zooms", "exponent")
        blueprint = self._architecture.blueprint
        return settings if blueprint is None else settings | {"_blueprint": blueprint}

    def train(self, mode: bool = True) -> Self:
        """Set the mode of all but the network, which stays in evaluation mode.

        Args:
            mode: true for training.

        Returns:
            This model.
        """
        super().train(mode)
        self.network.eval()  # batch statistics would make an image's features depend on the others
        return self

    def fit(self, stimuli: Any) -> Self:
        stimuli = as_stimuli(stimuli)
        super().fit(stimuli)
        widths = [stack.width for stack in self._stacks]

        def layers(images: Tensor) -> list[Tensor]:
            return list(self._layers(images).split(widths, 1))

        self.layer_scales = balancing_scales(layers, stimuli, self, bytes_a_value=0)  # it makes its own batches
        return self

    def forward(self, images: Tensor) -> Tensor:
        """Compute features on the network's device and in its type.

        Args:
            images: (n, height, width) or (n, 3, height, width), on the training set's scale.

        Returns:
            (n, n_features), on the images' device.
        """
        images = self._images(images)
        if not self.is_fitted:
            raise InputError("this Backbone does not know the scale of your pixels yet; call fit first")
        scales = zip(self.layer_scales.to(images), self._stacks, strict=True)
        return self._layers(images) * torch.cat([scale.expand(stack.width) for scale, stack in scales])

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        if not self._stacks:
            raise InputError("this Backbone has no image size yet; give image_size, or call fit")
        return list(self._stacks)

    def bands(self, shape: tuple[int, ...]) -> dict[str, int]:
        return {layer: stack.width for layer, stack in zip(self._taps, self.map_stacks(shape), strict=True)}

    def map_kinds(self, shape: tuple[int, ...]) -> list[str]:
        return [f"{self.family}: {layer}" for layer in self.layers]

    @property
    def family(self) -> str:
        return self.model

    def _intensities(self, notes: ImageNotes) -> np.ndarray:
        return notes.values

    def _adopt_size(self, size: tuple[int, int]) -> None:
        self.image_size = size
        if self._architecture.is_flexible:
            self._lay_out()

    def _input_range(self) -> tuple[int, int]:
        """Give the least and the most pixels along the shorter side of what the network sees."""
        if self.input_size is None:
            least = max(self._architecture.smallest_default, 4 * self._architecture.patch)
            return least, max(least, self._architecture.size)
        if isinstance(self.input_size, int):
            return self.input_size, self.input_size
        return self.input_size[0], self.input_size[1]

    def _input_shape(self, zoom: float = 1) -> tuple[int, int]:
        """Give the height and width that the network sees."""
        architecture = self._architecture
        least, most = self._input_range()
        if not architecture.is_flexible:
            return most, most
        assert self.image_size is not None
        shorter = min(self.image_size)
        patch = architecture.patch
        wanted = min(max(shorter, least), most)
        height, width = (max(1, round(side * zoom * wanted / shorter / patch)) * patch for side in self.image_size)
        return height, width

    @torch.no_grad()
    def _lay_out(self) -> None:
        """Decide each layer's grid, and draw the projections of those that are still too wide."""
        shape = self._input_shape()
        blank = self.channel_statistics.new_zeros(1, 3, *shape)
        with networks.size_errors(self.model, min(shape)), PairFinder(self.network) as finder:
            outputs = networks.read_layers(self.network, blank, self._taps, lambda _, output: output)
        self._pairs = finder.pairs()
        self._stacks = []
        for index, (layer, output) in enumerate(zip(self._taps, outputs, strict=True)):
            maps = self._architecture.as_maps(layer, output, *shape) if self._is_pooled(layer) else None
            if maps is None and self.zooms != [1]:
                raise InputError(f"zooms needs pooled maps, which {layer} does not give")
            self._grids[layer] = grid = None if maps is None else self._grid_for(*maps.shape[1:])
            # Maps are taken to fill what the network sees. A projection has no places.
            stack = MapStack.filling((output.numel(),) if maps is None or grid is None else (maps.shape[1], *grid))
            if stack.width > self.max_features and (self.grid is None or maps is None):
                inputs, signs = draw_sketch(stack.width, self.max_features, [self.seed, index])
                self.register_buffer(f"sketch_inputs_{index}", inputs.to(blank.device))
                self.register_buffer(f"sketch_signs_{index}", signs.to(blank.device))
                stack = MapStack(self.max_features)
            self._stacks.append(stack)

    def _is_pooled(self, layer: str) -> bool:
        return self.reduction == "pool" or layer.endswith(networks.CLASS_TOKEN)

    def _grid_for(self, channels: int, rows: int, columns: int) -> tuple[int, int]:
        shorter = min(rows, columns)
        affordable = max(1, math.isqrt(self.max_features * shorter**2 // (channels * rows * columns)))
        side = min(shorter, self.grid or affordable)
        return rows * side // shorter, columns * side // shorter

    def _layers(self, images: Tensor) -> Tensor:
        """Give the reduced layers (n, n_features) before they are balanced, which the folds can share."""
        is_padded = not self._architecture.is_flexible and images.shape[-1] != images.shape[-2]
        first = 0 if is_padded else 1  # only padding takes the training mean
        return served(self, images, self._computed_layers, learned=lambda: [self.pixel_statistics[first:]])

    @true_float32()
    def _computed_layers(self, images: Tensor) -> Tensor:
        """Run the network on a few images at a time. Returns the reduced layers side by side, (n, n_features)."""
        statistics = self.channel_statistics
        n_pixels = math.prod(self._input_shape(max(self.zooms)))
        widest_bytes = self._values_a_pixel * n_pixels * statistics.element_size()
        room = min(3 * cache_budget(statistics.device), budget() // 4)
        folded = nullcontext() if is_traced() else Folded(self.network, self._pairs)
        parts = []
        for rows in chunks(images.shape[0], widest_bytes, room):
            views = []
            for shape in map(self._input_shape, self.zooms):
                inputs = self._prepared(images[rows].to(statistics), shape)
                with folded:
                    layers = networks.read_layers(self.network, inputs, self._taps, partial(self._reduced, shape))
                views.append(torch.cat(layers, 1))
            over_zooms = views[0] if len(views) == 1 else torch.stack(views).mean(0)
            parts.append(_signed_power(over_zooms, self.exponent).to(images))
        return torch.cat(parts)

    def _prepared(self, images: Tensor, shape: tuple[int, int]) -> Tensor:
        background, span = self._pixel_scale(images)
        darkest = self.pixel_statistics[1].to(images)
        is_flexible = self._architecture.is_flexible
        if is_flexible:
            background = darkest  # nothing is padded, so the training mean has no part
        contrast = (images[:, None] if images.ndim == 3 else images) - background
        if not is_flexible:
            short_x = max(images.shape[-2:]) - images.shape[-1]
            short_y = max(images.shape[-2:]) - images.shape[-2]
            margins = [short_x // 2, short_x - short_x // 2, short_y // 2, short_y - short_y // 2]
            contrast = functional.pad(contrast, margins)
        if contrast.shape[-2:] != shape:
            mode = self._architecture.interpolation
            contrast = functional.interpolate(contrast, shape, mode=mode, antialias=contrast.shape[-1] > shape[1])
        mean, std = self.channel_statistics
        unit_range = (contrast + (background - darkest)) / span
        inputs = (unit_range - mean) / std
        return inputs if is_traced() else inputs.contiguous(memory_format=torch.channels_last)  # which is faster

    def _reduced(self, input_shape: tuple[int, int], layer: str, output: Tensor) -> Tensor:
        grid = self._grids[layer]
        maps = None if grid is None else self._architecture.as_maps(layer, output, *input_shape)
        values = (output if maps is None or grid is None else average_pooled(maps, grid)).flatten(1)
        index = self.layers.index(layer)
        if values.shape[1] == self._stacks[index].width:
            return values
        return apply_sketch(values, *(self.get_buffer(f"sketch_{part}_{index}") for part in ("inputs", "signs")))


def _checked_input_size(name: str, value: object) -> int | list[int]:
    if isinstance(value, str) or not isinstance(value, Sequence):
        return whole_number(name, value)
    sizes = [whole_number(name, size) for size in value]
    if len(sizes) != 2 or sizes[0] > sizes[1]:
        raise InputError(f"{name} must be a number of pixels, or the least and the most, as in [112,160]; got {value}")
    return sizes


def _signed_power(values: Tensor, exponent: float) -> Tensor:
    """Raise the values' sizes to a power, and keep their signs."""
    if exponent == 1:
        return values
    return values * (values.square() + LINEAR_BELOW**2) ** ((exponent - 1) / 2)
