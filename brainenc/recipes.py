"""The most accurate models that we know, each under one word. docs/accuracy.md has the evidence."""

from typing import Any

from torch import nn

from brainenc.core.errors import InputError, one_of
from brainenc.core.files import PathLike
from brainenc.features.backbone import Backbone
from brainenc.features.concatenate import Concatenate
from brainenc.features.gabor import GaborPyramid
from brainenc.features.local_colour import LocalColour
from brainenc.heads.prior_ridge import PriorRidge
from brainenc.model import EncodingModel

NETWORK: dict[str, Any] = {
    "model": "timm/resnet50.a1_in1k",
    "layers": ["layer1", "layer2.2", "layer3.0"],
    "input_size": 112,
    "grid": 7,
    "zooms": [1.0, 0.72],
}


def recipe(name: str, *, weights: PathLike = "DEFAULT") -> EncodingModel:
    """Make a model for grey or colour images of any size, with nothing to set.

    Args:
        name: "network", the most accurate, which downloads ResNet-50 once (100 MB); or "wavelets", the most accurate
            that needs no download.
        weights: for "network", a local file instead of the download.

    Returns:
        An unfitted model, whose head is a `PriorRidge`.

    Example:
        >>> model = brainenc.recipe("wavelets").fit(images, responses)
        >>> model.predict(images[:3]).shape
        torch.Size([3, 5])
    """
    if one_of("the recipe", name, ("network", "wavelets")) == "network":
        return EncodingModel(Backbone(**NETWORK, weights=weights), PriorRidge())
    if weights != "DEFAULT":
        raise InputError("the recipe wavelets has no weights; leave them out")
    return EncodingModel(_wavelets(), PriorRidge())


def _wavelets() -> nn.Module:
    return Concatenate(energy=GaborPyramid(colour=True, pooling=0.7), colour=LocalColour())
