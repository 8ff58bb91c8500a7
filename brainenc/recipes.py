"""The most accurate models that we know, each under one word. docs/accuracy.md has the evidence."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from brainenc.core.errors import InputError, one_of
from brainenc.core.files import PathLike
from brainenc.features.backbone import Backbone
from brainenc.features.concatenate import Concatenate
from brainenc.features.gabor import GaborPyramid
from brainenc.features.local_colour import LocalColour
from brainenc.heads.prior_ridge import PriorRidge
from brainenc.model import EncodingModel, Source

RESNET: dict[str, Any] = {
    "model": "timm/resnet50.a1_in1k",
    "layers": ["layer1", "layer2.2", "layer3.0", "layer3.4", "layer4.0", "layer4.2"],
    "input_size": [112, 160],
    "max_features": 25600,
    "zooms": [1.0, 0.5],
    "exponent": 0.5,
}
DINO: dict[str, Any] = {
    "model": "facebook/dinov2-small",
    "layers": ["blocks.3", "blocks.6", "blocks.8", "blocks.10", "blocks.9:class"],
    "input_size": [112, 168],
    "max_features": 19200,
    "zooms": [1.0, 0.5],
    "exponent": 0.5,
}
VIT: dict[str, Any] = {
    "model": "google/vit-base-patch16-224",
    "layers": ["blocks.6", "blocks.8:class"],
    "input_size": [112, 224],
    "max_features": 19200,
    "exponent": 0.5,
}


def recipe(
    name: str, *, weights: PathLike = "DEFAULT", start_from: Source | Sequence[Source] | None = None
) -> EncodingModel:
    """Make a model for grey or colour images of any size and any visual area, with nothing to set.

    Args:
        name: "network", which downloads ResNet-50 once (100 MB); "ensemble", which adds two transformers (430 MB) and
            needs the package `transformers`; or "wavelets", the most accurate that needs no download.
        weights: a local file instead of the download of ResNet-50.
        start_from: fitted models, model files or run folders of other brains, to borrow from. See
            `EncodingModel.start_from`.

    Returns:
        An unfitted model, whose head is a `PriorRidge`.

    Example:
        >>> model = brainenc.recipe("wavelets").fit(images, responses)
        >>> model.predict(images[:3]).shape
        torch.Size([3, 5])
    """
    make_features = RECIPES[one_of("the recipe", name, RECIPES)]
    model = EncodingModel(make_features(weights), PriorRidge())
    return model if start_from is None else model.start_from(start_from)


def _network(weights: PathLike) -> nn.Module:
    return Backbone(**RESNET, weights=weights)


def _ensemble(weights: PathLike) -> nn.Module:
    return Concatenate(dino=Backbone(**DINO), vit=Backbone(**VIT), resnet=_network(weights))


def _wavelets(weights: PathLike) -> nn.Module:
    if weights != "DEFAULT":
        raise InputError("the recipe wavelets has no weights; leave them out")
    return Concatenate(energy=GaborPyramid(colour=True, pooling=0.7), colour=LocalColour())


RECIPES = {"network": _network, "ensemble": _ensemble, "wavelets": _wavelets}
