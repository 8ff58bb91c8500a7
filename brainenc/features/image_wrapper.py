"""What the feature models share that pool another model's features over several images for each stimulus."""

from typing import Any, TypeVar

from torch import Tensor, nn

from brainenc.core.arrays import Array
from brainenc.core.errors import InputError
from brainenc.features.base import FeatureModel, MapGrid, as_feature_model
from brainenc.features.layout import FeatureLayout, feature_names
from brainenc.solvers.map_stack import MapStack

SET_AXES = 5  # (n, n_images, colours, height, width)

Images = TypeVar("Images", Tensor, Array)


class ImageWrapper(FeatureModel):
    """Its outputs are laid out like those that its `features` give for one image."""

    def __init__(self, features: nn.Module) -> None:
        super().__init__()
        if not isinstance(features, nn.Module):
            raise InputError(f"{type(self).__name__} needs a feature model or a module; got {features!r:.60}")
        self.parts = nn.ModuleDict({"features": features})
        self.gives = as_feature_model(features).gives

    @property
    def features(self) -> nn.Module:
        """The feature model of the single images or frames."""
        return self.parts["features"]

    @property
    def takes_images(self) -> bool:
        return True

    def prepare(self, shape: tuple[int, ...]) -> None:
        self._inner.prepare(shape_of_images(shape))

    def map_grid(self, shape: tuple[int, ...]) -> MapGrid | None:
        return self._layout_of_one(shape).grid

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        return self._layout_of_one(shape).stacks

    def map_kinds(self, shape: tuple[int, ...]) -> list[str]:
        return self._layout_of_one(shape).stack_kinds

    def bands(self, shape: tuple[int, ...]) -> dict[str, int] | None:
        return self._layout_of_one(shape).bands()

    def output_names(self, stimuli: Any) -> list[str]:
        return feature_names(self.features, self.stimuli_of_part("features", stimuli))

    @property
    def _inner(self) -> FeatureModel:
        return as_feature_model(self.features)

    def _layout_of_one(self, shape: tuple[int, ...]) -> FeatureLayout:
        return FeatureLayout(self.features, shape_of_images(shape))


def shape_of_images(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Give the shape of the single images in stimuli of this shape."""
    if len(shape) != SET_AXES:
        return tuple(shape)
    n, _, n_colours, *size = shape
    return (n, *size) if n_colours == 1 else (n, n_colours, *size)


def as_images(images: Images) -> Images:
    """Drop the colour axis of grey images (n, 1, height, width), as a folder of them has none."""
    return images[:, 0] if images.shape[1] == 1 else images
