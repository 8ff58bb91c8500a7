"""A feature model for each of several kinds of stimuli."""

import dataclasses
import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from torch import Tensor, nn

from brainenc.core.arrays import Array, as_tensor, spaced_rows
from brainenc.core.errors import InputError
from brainenc.data.frames import value_range
from brainenc.data.kinds import KindLayout, in_layouts
from brainenc.data.stimuli import StimulusView, as_stimuli
from brainenc.features.base import as_feature_model, feature_vectors
from brainenc.features.concatenate import Concatenate
from brainenc.features.store import picked_from

CHECKED_STIMULI = 8  # whose range is held against that of training


class ByKind(Concatenate):
    """A `Concatenate` in which each part sees only the kind of stimuli that has its name.

    `EncodingModel.fit` builds it when it is given several kinds. The model's feature model then gets the first kind,
    and the others are taken as they are. To choose more, give a `Concatenate` whose parts are named after kinds.

    Args:
        layouts: by kind, the "shape" of one stimulus, and any names of its "columns" or "labels".
        balance: as for `Concatenate`.
        **named: a module for each kind.
    """

    def __init__(self, layouts: Mapping[str, Mapping[str, Any]], *, balance: bool = True, **named: nn.Module) -> None:
        if set(layouts) != set(named):
            raise InputError(f"ByKind needs a part for each of the kinds {', '.join(layouts)}; got {', '.join(named)}")
        super().__init__(balance=balance, **{name: named[name] for name in layouts})
        self.layouts = {name: KindLayout(**layout) for name, layout in layouts.items()}

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"layouts": layouts_as_json(self.layouts)}

    @property
    def takes_images(self) -> bool:
        return False

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if tuple(shape[1:]) != (sum(self._widths),):
            raise InputError(
                f"this model takes the stimuli {', '.join(self.layouts)}, each by its name (tables=) and as large as "
                f"in training; got one array of shape {tuple(shape)}"
            )
        super().check_shape(shape)

    def align(self, stimuli: Any) -> Any:
        stimuli = as_stimuli(stimuli)
        if stimuli.kinds is None:  # the kinds' values end to end
            return stimuli.given
        stimuli = in_layouts(stimuli, self.layouts)
        sample = StimulusView(stimuli, spaced_rows(len(stimuli), CHECKED_STIMULI))[:]
        for part, batch in zip(self.parts.values(), self._split(as_tensor(sample, "stimuli")), strict=True):
            as_feature_model(part).check_range(*value_range(batch))
        return stimuli

    def check_range(self, lowest: float, highest: float) -> None:
        """Do nothing, since the extremes of all kinds together say nothing of one. `align` checks each.

        Args:
            lowest, highest: of all kinds.
        """

    def stimuli_of_part(self, name: str, stimuli: Any) -> Any:
        kind = name.split(".")[1]
        if (kinds := as_stimuli(stimuli).kinds) is not None:
            return kinds[kind].given
        place = list(self.layouts).index(kind)
        return StimulusView(stimuli, transform=partial(self._kind_at, place))

    @property
    def _widths(self) -> list[int]:
        return [math.prod(layout.shape) for layout in self.layouts.values()]

    def _split(self, batch: Tensor) -> list[Tensor]:
        """Cut rows (n, n_values) into each kind's stimuli (n, ...)."""
        columns = zip(batch.split(self._widths, 1), self.layouts.values(), strict=True)
        return [values.reshape(batch.shape[0], *layout.shape) for values, layout in columns]

    def _outputs(self, batch: Tensor) -> list[Tensor]:
        kinds = [picked_from(batch, partial(self._kind_at, place)) for place in range(len(self.parts))]
        return [feature_vectors(*pair) for pair in zip(self.parts.values(), kinds, strict=True)]

    def _kind_at(self, place: int, rows: Array) -> Tensor:
        return self._split(as_tensor(rows, "stimuli"))[place]

    def _with_shapes(self, shape: tuple[int, ...]) -> list[tuple[nn.Module, tuple[int, ...]]]:
        return [(self.parts[name], (shape[0], *layout.shape)) for name, layout in self.layouts.items()]


def layouts_as_json(layouts: Mapping[str, KindLayout]) -> dict[str, Any]:
    return {name: dataclasses.asdict(layout) for name, layout in layouts.items()}
