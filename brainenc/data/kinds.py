"""Several kinds of stimuli for the same trials, such as images beside a table of their embeddings."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import Rows, as_tensor
from brainenc.core.errors import InputError, first_few, warn
from brainenc.data.names import are_same_names, find_names
from brainenc.data.object_counts import checked_counts, in_columns
from brainenc.data.stimuli import Kind, Stimuli, as_stimuli, with_columns


class StimulusKinds(Stimuli):
    """Several kinds of stimuli by name. A plain dictionary of them does the same wherever stimuli are taken.

    The first kind sets the order. Where it and another both name their rows, the other's rows are found by those names,
    and it may have further ones. A row holds the kinds' values end to end, so the shape is (n, n_values).

    Args:
        kinds: by name, images, arrays, data frames or `ObjectCounts`.
        names: those of the rows, if the first kind has none of its own.

    Example:
        >>> from brainenc.heads import BandedRidge
        >>> model = EncodingModel(GaborPyramid(), BandedRidge(n_mixtures=3))
        >>> list(model.fit({"images": images, "embeddings": features}, responses).head.penalties)
        ['images', 'embeddings']
    """

    def __init__(self, kinds: Mapping[str, Any], names: list[str] | None = None) -> None:
        if not kinds or not all(isinstance(name, str) and name.isidentifier() for name in kinds):
            raise InputError(f"name each kind of stimuli with letters, digits and _; got {list(kinds)}")
        given = {name: as_stimuli(stimuli, f"the stimuli {name}") for name, stimuli in kinds.items()}
        first = next(iter(given))
        self.names = given[first].names or names
        n = len(given[first])
        self._kinds = {
            name: stimuli if name == first else _for_rows(name, stimuli, self.names, n)
            for name, stimuli in given.items()
        }
        self.shape = (n, sum(math.prod(stimuli.shape[1:]) for stimuli in self._kinds.values()))

    @property
    def kind(self) -> Kind:
        return "several"

    @property
    def kinds(self) -> dict[str, Stimuli]:
        return self._kinds

    def __getitem__(self, index: Rows) -> Tensor:
        if not isinstance(index, slice) and np.ndim(index) == 0:
            return self[np.array([index])][0]
        batches = [as_tensor(stimuli[index], name) for name, stimuli in self._kinds.items()]
        rows = [batch.reshape(len(batch), math.prod(batch.shape[1:])).to(batches[0]) for batch in batches]
        return torch.cat(rows, 1)


@dataclass(frozen=True)
class KindLayout:
    """One kind's `shape` for a single stimulus, and the names or the labels of its columns."""

    shape: list[int]
    columns: list[str] | None = None
    labels: list[str] | None = None

    @classmethod
    def of(cls, stimuli: Stimuli) -> Self:
        return cls(list(stimuli.shape[1:]), stimuli.column_names, stimuli.labels)

    def conformed(self, name: str, stimuli: Stimuli) -> Stimuli:
        """Bring stimuli of this kind into this layout, or say why they cannot be."""
        stimuli = with_columns(stimuli, self.columns, f"the stimuli {name}")
        labels = stimuli.labels
        if labels is not None and self.labels is not None and labels != self.labels:
            shown = {label for label, total in zip(labels, checked_counts(stimuli).sum(0), strict=True) if total}
            if unknown := sorted(shown - set(self.labels)):
                warn(f"{len(unknown)} labels of {name} are new to the model, and are ignored: {first_few(unknown)}")
            stimuli = in_columns(stimuli, self.labels)
        if list(stimuli.shape[1:]) != self.shape:
            raise InputError(
                f"each of the stimuli {name} has shape {tuple(stimuli.shape[1:])}, but had {tuple(self.shape)} in "
                "training; bring them to that"
            )
        return stimuli


def layouts_of(kinds: Mapping[str, Stimuli]) -> dict[str, KindLayout]:
    return {name: KindLayout.of(stimuli) for name, stimuli in kinds.items()}


def in_layouts(stimuli: Stimuli, layouts: Mapping[str, KindLayout]) -> Stimuli:
    """Bring several kinds of stimuli into the order and the columns of others."""
    kinds = stimuli.kinds
    if kinds is None or set(kinds) != set(layouts):
        given = "one kind" if kinds is None else ", ".join(kinds)
        raise InputError(f"this model takes the stimuli {', '.join(layouts)}, each by its name (tables=); got {given}")
    if list(layouts_of(kinds).items()) == list(layouts.items()):
        return stimuli
    conformed = {name: layout.conformed(name, kinds[name]) for name, layout in layouts.items()}
    return StimulusKinds(conformed, stimuli.names)


def _for_rows(name: str, stimuli: Stimuli, names: list[str] | None, n: int) -> Stimuli:
    """Pick a further kind's row for each of n stimuli: by name if both sides have names, or else by position."""
    own = stimuli.names
    if names is None or own is None or are_same_names(names, own):
        if len(stimuli) != n:
            raise InputError(
                f"there are {n} stimuli, but {name} has {len(stimuli)} rows; give it one for each, or name the rows on "
                "both sides"
            )
        return stimuli
    rows = find_names(names, own)
    if missing := [wanted for wanted, row in zip(names, rows, strict=True) if row < 0]:
        raise InputError(
            f"{name} has no single row for {first_few(dict.fromkeys(missing), 3)}; it has {first_few(own, 3)}"
        )
    return stimuli.take(rows)
