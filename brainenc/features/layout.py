"""Where the outputs of any feature model lie: in which band, in which map, and at which place of the image."""

import math
from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import nn

from brainenc.core.module import device_of, evaluating
from brainenc.data.stimuli import Readable
from brainenc.features.base import MapGrid, apply_features, as_feature_model, family_of
from brainenc.features.film_features import FilmFeatures
from brainenc.features.store import unserved
from brainenc.solvers.map_stack import MapStack


class FeatureLayout:
    """The one description of a module's outputs, for stimuli of one `shape` (n, ...). Heads and wrappers read it.

    A feature model declares what it knows by `map_stacks`, `map_grid`, `map_kinds`, `bands` and `output_names`. The
    rest, and all for a plain module, follows from the shape of its output.
    """

    def __init__(self, module: nn.Module, shape: tuple[int, ...]) -> None:
        self._module = module
        self._declared = as_feature_model(module)
        self._shape = tuple(shape)

    @cached_property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of one stimulus's features, found by running the module on a blank stimulus."""
        if isinstance(self._module, FilmFeatures) and (stacks := self._module.map_stacks(self._shape)):
            return (sum(stack.width for stack in stacks),)
        with torch.no_grad(), evaluating(self._module), unserved():
            blank = torch.zeros(1, *self._shape[1:], dtype=torch.float32, device=device_of(self._module))
            return tuple(apply_features(self._module, blank).shape[1:])

    @property
    def width(self) -> int:
        """The number of features."""
        return math.prod(self.output_shape)

    @property
    def grid(self) -> MapGrid | None:
        """The size of the maps' cells, if the module says that its outputs are maps of one grid."""
        return self._declared.map_grid(self._shape)

    @cached_property
    def stacks(self) -> list[MapStack]:
        """The runs of outputs that are stacks of maps. Maps that the module says nothing about fill the image."""
        declared = self._declared.map_stacks(self._shape)
        if declared is not None:
            return declared
        stack = MapStack.filling(self.output_shape)
        grid = self.grid
        return [stack if grid is None else replace(stack, cell=grid.cell)]

    @property
    def stack_names(self) -> list[str]:
        """For each stack, the name of the band in which it begins."""
        bands = self.bands()
        if not bands:
            return ["features"] * len(self.stacks)
        stack_starts = np.cumsum([0] + [stack.width for stack in self.stacks[:-1]])
        band_ends = np.cumsum(list(bands.values()))
        return [list(bands)[place] for place in np.searchsorted(band_ends, stack_starts, "right")]

    @property
    def stack_kinds(self) -> list[str]:
        """What each stack measures, in words that are equal for equal features."""
        declared = self._declared.map_kinds(self._shape)
        return declared or [f"{family_of(self._module)}: {name}" for name in self.stack_names]

    def bands(self, given: dict[str, int] | None = None) -> dict[str, int] | None:
        """Find the widths of the feature spaces: those that a user has `given`, or else the module's own."""
        if given is None:
            return self._declared.bands(self._shape)
        return self._declared.arrange_bands(given, self._shape)

    def _names_by_place(self) -> list[str]:
        names = []
        n_channels = Counter[str]()  # so far, of each band
        for band, stack in zip(self.stack_names, self.stacks, strict=True):
            places = [f":y{row}:x{column}" for row in range(stack.rows) for column in range(stack.columns)]
            if len(places) == 1:
                places = [""]
            for channel in range(n_channels[band], n_channels[band] + stack.channels):
                names += [f"{band}:c{channel}{place}" for place in places]
            n_channels[band] += stack.channels
        return names


def feature_names(module: nn.Module, stimuli: Readable) -> list[str]:
    """Name each of any fitted module's outputs, by default as in "layer1:c5:y0:x3" for channel 5, row 0, column 3."""
    declared = as_feature_model(module).output_names(stimuli)
    return FeatureLayout(module, stimuli.shape)._names_by_place() if declared is None else declared
