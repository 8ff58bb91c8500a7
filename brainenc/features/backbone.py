"""The inner layers of a torchvision network as features."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.devices import average_pooled, true_float32
from brainenc.core.errors import InputError, flag, one_of, warn, whole_number
from brainenc.core.files import PathLike
from brainenc.core.memory import chunks
from brainenc.data.stimuli import as_stimuli
from brainenc.features import networks
from brainenc.features.base import ImageFeatures, balancing_scales
from brainenc.solvers.images.count_sketch import apply_sketch, draw_sketch
from brainenc.solvers.ridge.map_pooling import MapStack


class Backbone(ImageFeatures):
    """Named layers of a torchvision classification or segmentation model, each reduced to a bounded width.

    `fit` maps the training set's darkest and brightest values to 0 and 1, and gives every layer the same total
    variance. Images are padded to a square with their training mean, and resized. Dropout and batch statistics
    are always off. Outputs are ordered by layer, then, if pooled, by channel, row and column.

    Args:
        model: torchvision's name for it, such as "resnet18".
        layers: names as in the network's `named_modules()`, such as ["layer1", "layer2"].
        weights: "DEFAULT" or another of torchvision's names for them, which it downloads; the path of a state dict;
            or "random", for an untrained control.
        max_features: the most outputs of one layer.
        reduction: "pool" averages each channel on the finest grid that fits, and projects only what is still too
            wide; "project" takes a random projection of the whole layer.
        input_size: the side, in pixels, of what the network sees. By default that of its training images.
        frozen: whether fine-tuning leaves the network alone.
        seed: for projections and random weights.
        image_size: of the stimuli in pixels, one side or (height, width). By default it is taken from the training
            images.
    """

    channel_statistics: Tensor
    layer_scales: Tensor

    def __init__(
        self,
        model: str,
        layers: str | Sequence[str],
        *,
        weights: PathLike = "DEFAULT",
        max_features: int = 4096,
        reduction: str = "pool",
        input_size: int | None = None,
        frozen: bool = False,
        seed: int = 0,
        image_size: int | tuple[int, int] | None = None,
        _restoring: bool = False,
    ) -> None:
        super().__init__(image_size)
        self.model = model
        self.layers = [layers] if isinstance(layers, str) else layers
        if not isinstance(self.layers, Sequence) or not 0 < len(self.layers) == len(set(map(str, self.layers))):
            raise InputError(f"layers must be one or more different names, such as [layer1,layer2]; got {layers!r}")
        self.layers = [str(layer) for layer in self.layers]
        if not isinstance(weights, str | os.PathLike):
            raise InputError(f'weights must be "DEFAULT", a file, or "random" for an untrained network; got {weights}')
        self.weights = os.fspath(weights)
        self.max_features = whole_number("max_features", max_features)
        self.reduction = one_of("reduction", reduction, ("pool", "project"))
        self.frozen = flag("frozen", frozen)
        self.seed = whole_number("seed", seed, minimum=0)

        published = networks.published_weights(model).__members__
        file = Path(self.weights).expanduser()
        if not (_restoring or self.weights in (*published, "random") or file.is_file()):
            raise InputError(f"weights={self.weights} is no file, and none of {', '.join(published)}, random")
        recipe = published.get(self.weights, published["DEFAULT"]).transforms()
        trained_size = getattr(recipe, "crop_size", recipe.resize_size)[0]
        self.input_size = whole_number("input_size", trained_size if input_size is None else input_size)
        self.register_buffer("channel_statistics", torch.tensor([recipe.mean, recipe.std])[..., None, None])

        self.network = networks.build_network(model, self.input_size, seed)
        self._taps, removed, self._widest = networks.trim(self.network, model, self.layers, self.input_size)
        if self.weights == "random":
            warn(f"{model} has random weights, so its features are those of an untrained network")
        elif not _restoring:
            known = published.get(self.weights)
            stored = networks.read_weights(file) if known is None else networks.download_weights(known, model)
            networks.load_weights(self.network, stored, removed, f"the weights {self.weights} for {model}")
        self.network.requires_grad_(not frozen)

        self._reserve("layer_scales")
        for index, tap in enumerate(self._taps.values()):
            width = self._pooled(self.channel_statistics.new_zeros(1, *tap.shape)).numel()
            if width > self.max_features:
                inputs, signs = draw_sketch(width, self.max_features, [seed, index])
                self.register_buffer(f"sketch_inputs_{index}", inputs)
                self.register_buffer(f"sketch_signs_{index}", signs)

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        return cls(**settings, _restoring=True)  # the weights are in the model file

    def settings(self) -> dict[str, Any]:
        names = ("model", "layers", "weights", "max_features", "reduction", "input_size", "frozen", "seed")
        return super().settings() | self._attributes(*names)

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
        self.layer_scales = balancing_scales(self._layers, stimuli, self)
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
        layers = zip(self._layers(images), self.layer_scales.to(images), strict=True)
        return torch.cat([layer * scale for layer, scale in layers], 1)

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        stacks = []
        for tap in self._taps.values():  # maps are taken to fill the padded square; a projection has no places
            pooled = self._pooled(self.channel_statistics.new_zeros(1, *tap.shape))
            is_projected = pooled.numel() > self.max_features
            stacks.append(MapStack(self.max_features) if is_projected else MapStack.filling(pooled.shape[1:]))
        return stacks

    def bands(self, shape: tuple[int, ...]) -> dict[str, int]:
        return {layer: stack.width for layer, stack in zip(self._taps, self.map_stacks(shape), strict=True)}

    def _intensities(self, images: Tensor) -> Tensor:
        return images

    @true_float32()
    def _layers(self, images: Tensor) -> list[Tensor]:
        statistics = self.channel_statistics
        bytes_each = 4 * max(self._widest, 3 * self.input_size**2) * statistics.element_size()
        parts = []
        for rows in chunks(len(images), bytes_each):
            inputs = self._prepared(images[rows].to(statistics))
            parts.append(networks.read_layers(self.network, inputs, self._taps, self._reduced))
        return [torch.cat(layer).to(images) for layer in zip(*parts, strict=True)]

    def _prepared(self, images: Tensor) -> Tensor:
        background, span = self._pixel_scale(images)
        contrast = (images[:, None] if images.ndim == 3 else images) - background
        short_x = max(images.shape[-2:]) - images.shape[-1]
        short_y = max(images.shape[-2:]) - images.shape[-2]
        square = functional.pad(contrast, [short_x // 2, short_x - short_x // 2, short_y // 2, short_y - short_y // 2])
        if square.shape[-1] != self.input_size:
            shrinking = square.shape[-1] > self.input_size
            square = functional.interpolate(square, self.input_size, mode="bilinear", antialias=shrinking)
        mean, std = self.channel_statistics
        darkest = self.pixel_statistics[1].to(images)
        unit_range = (square + (background - darkest)) / span
        return (unit_range - mean) / std

    def _reduced(self, layer: str, output: Tensor) -> Tensor:
        values = self._pooled(output).flatten(1)
        index = self.layers.index(layer)
        if values.shape[1] <= self.max_features:
            return values
        return apply_sketch(values, *(self.get_buffer(f"sketch_{part}_{index}") for part in ("inputs", "signs")))

    def _pooled(self, output: Tensor) -> Tensor:
        maps = self._as_maps(output) if self.reduction == "pool" else None
        if maps is None:
            return output.flatten(1)
        side = min(maps.shape[-1], max(1, math.isqrt(self.max_features // maps.shape[1])))
        return average_pooled(maps, side)

    def _as_maps(self, output: Tensor) -> Tensor | None:
        """(n, channels, side, side), or None for an output without a known layout in space."""
        if output.ndim == 3 and self.model.startswith("vit_"):  # the class token comes first, and has no place
            side = math.isqrt(output.shape[1] - 1)
            return output[:, 1:].mT.unflatten(2, (side, side))
        if output.ndim != 4:
            return None
        if output.shape[1] == output.shape[2] and (output.shape[2] != output.shape[3] or self.model.startswith("swin")):
            return output.permute(0, 3, 1, 2)
        return output if output.shape[2] == output.shape[3] else None
