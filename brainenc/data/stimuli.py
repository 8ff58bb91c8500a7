"""The one type of stimuli within the package. `as_stimuli` makes it of whatever a user gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, Protocol

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from brainenc.core.arrays import Array, Rows, as_array, as_tensor, to_numpy
from brainenc.core.errors import InputError
from brainenc.core.memory import release, require_fits
from brainenc.data.names import NamedMatrix, column_names_of, column_order, row_names_of, rows_for

Kind = Literal["vectors", "labels", "images", "frames", "sets", "stream", "several"]
"""What one stimulus is. "sets" are images to average over, and a "stream" has what was shown up to each volume.

"frames" are several images in a plain array, which may be either, or the frames of a receptive-field model.
"""


class Readable(Protocol):
    """An array, a tensor or a lazy reader, with one stimulus a row."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __len__(self) -> int: ...
    def __getitem__(self, rows: Any, /) -> Any: ...


class Stimuli(ABC):
    """Stimuli that know their `kind` and their names, and are read only when they are indexed.

    Attributes:
        shape: (n, ...).
        names: of the rows, such as the images' files, or None.
        column_names: of a table's columns, or None.
        labels: of the objects that the columns count, or None.
        identities: their `fingerprints` (n,), if whoever made them knows those.
    """

    shape: tuple[int, ...]
    names: list[str] | None = None
    column_names: list[str] | None = None
    labels: list[str] | None = None
    identities: np.ndarray | None = None

    @abstractmethod
    def __getitem__(self, rows: Rows) -> Array: ...

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(to_numpy(self[:]), dtype)

    @property
    def kind(self) -> Kind:
        """What one stimulus is. Unless the class knows better, its shape tells."""
        if self.labels is not None:
            return "labels"
        if not self.are_pictures:
            return "vectors"
        is_one_image = len(self.shape) == 3 or (len(self.shape) == 4 and self.shape[1] in (1, 3))
        return "images" if is_one_image else "frames"

    @property
    def kinds(self) -> dict[str, "Stimuli"] | None:
        """The stimuli of each kind by its name, if there are several."""
        return None

    @property
    def are_pictures(self) -> bool:
        """Whether the last two axes can be the height and width of images, frames or histories of them."""
        shape = self.shape
        return 3 <= len(shape) <= 6 and min(shape[-2:]) > 1 and (len(shape) < 5 or shape[-3] in (1, 3))

    @property
    def given(self) -> Readable:
        """The stimuli as they came. Users' code gets these, so that an array is still an array there."""
        return self

    def as_stored(self, rows: Rows) -> Array:
        """Read some rows, as bytes if that is how they are held. The values are those of indexing.

        Args:
            rows: a slice or indices.

        Returns:
            (n_rows, ...).
        """
        return self[rows]

    def take(self, rows: np.ndarray) -> "Stimuli":
        """Keep some of the stimuli, with their names and labels, without reading them.

        Args:
            rows: their indices.

        Returns:
            Stimuli (n_rows, ...).
        """
        return StimulusView(self, rows)


def as_stimuli(stimuli: object, name: str = "stimuli") -> Stimuli:
    """Turn what a user gave into `Stimuli`, without reading them. A dictionary holds several kinds."""
    if isinstance(stimuli, Mapping):
        from brainenc.data.kinds import StimulusKinds  # it is built from this module

        return StimulusKinds(stimuli)
    if hasattr(stimuli, "to_numpy") and hasattr(stimuli, "columns"):
        stimuli = NamedMatrix.of(as_array(stimuli, name), column_names_of(stimuli), row_names_of(stimuli))
    values = as_array(stimuli, name)
    if len(values.shape) == 0 or 0 in values.shape:
        raise InputError(
            f"{name} must be an array with one or more stimuli on its first axis; got shape {values.shape}"
        )
    require_fits(4 * math.prod(values.shape[1:]), f"one of the {name} of shape {tuple(values.shape)}", "shrink them")
    return values if isinstance(values, Stimuli) else StimulusArray(values)


class StimulusArray(Stimuli):
    """An array, a tensor or a user's own lazy reader, with any names that it carries."""

    def __init__(self, values: Readable) -> None:
        self._values = values
        self.shape = tuple(values.shape)
        self.names = row_names_of(values)
        self.column_names = column_names_of(values)
        self.labels = getattr(values, "labels", None)

    def __getitem__(self, rows: Rows) -> Array:
        release(self._values)
        return self._values[rows]

    @property
    def given(self) -> Readable:
        return self._values

    def take(self, rows: np.ndarray) -> Stimuli:
        return StimulusArray(self._values[rows]) if isinstance(self._values, NamedMatrix) else super().take(rows)


class StimulusView(Stimuli):
    """Some rows of a stimulus set, optionally transformed, without reading them until they are asked for."""

    def __init__(
        self, source: Readable, rows: np.ndarray | None = None, transform: Callable[[Array], Array] | None = None
    ) -> None:
        self._source = source if isinstance(source, Stimuli) else StimulusArray(source)
        self._transform = transform
        self._rows = np.arange(len(source)) if rows is None else np.asarray(rows)
        self.shape = (len(self._rows), *(source if transform is None else self[:1]).shape[1:])
        self.labels = self._source.labels
        if (transform is None or _type_set_by(transform)) and self._source.identities is not None:
            self.identities = self._source.identities[self._rows]
        if self.shape[1:] == self._source.shape[1:]:
            self.column_names = self._source.column_names
        if self._source.names is not None:
            self.names = [self._source.names[row] for row in self._rows]

    @property
    def kind(self) -> Kind:
        has_same_axes = len(self.shape) == len(self._source.shape)
        return self._source.kind if has_same_axes else super().kind

    @property
    def kinds(self) -> dict[str, Stimuli] | None:
        if (kinds := self._source.kinds) is None:
            return None
        return {name: StimulusView(kind, self._rows, self._transform) for name, kind in kinds.items()}

    def __getitem__(self, index: Rows) -> Array:
        batch = self._read(index, self._source.__getitem__)
        if self._transform is None:
            return batch
        return self._transform(batch[None])[0] if self._rows[index].ndim == 0 else self._transform(batch)

    def as_stored(self, rows: Rows) -> Array:
        return self._read(rows, self._source.as_stored) if self._transform is None else self[rows]

    def _read(self, index: Rows, read: Callable[[Rows], Array]) -> Array:
        rows = self._rows[index]
        if rows.ndim == 0:
            return read(slice(rows, rows + 1))[0]
        if len(rows) and (np.diff(rows) == 1).all():
            return read(slice(rows[0], rows[-1] + 1))
        distinct, order = np.unique(rows, return_inverse=True)  # HDF5 reads only ascending, distinct rows
        return read(distinct) if np.array_equal(distinct, rows) else read(distinct)[order]


class Identified(StimulusView):
    """The same stimuli with their fingerprints, which spares each later pass the hashing."""

    def __init__(self, source: Stimuli, identities: np.ndarray) -> None:
        super().__init__(source)
        self.identities = identities

    @property
    def given(self) -> Readable:
        return self._source.given


class StimuliAs(StimulusView):
    """Stimuli that are read as tensors of one floating-point type."""

    def __init__(self, source: Readable, dtype: torch.dtype) -> None:
        super().__init__(source, transform=partial(_as_type, dtype))
        self._dtype = dtype

    def as_stored(self, rows: Rows) -> Array:
        batch = self._read(rows, self._source.as_stored)
        return batch if self._dtype == torch.float32 and are_bytes(batch) else _as_type(self._dtype, batch)


def are_bytes(batch: Array) -> bool:
    return batch.dtype == (torch.uint8 if isinstance(batch, Tensor) else np.uint8)


def _as_type(dtype: torch.dtype, batch: Array) -> Tensor:
    return as_tensor(batch, "stimuli").to(dtype)


class StimulusChain(Stimuli):
    """Sets of stimuli of one shape, end to end. It reads ascending rows, as a `StimulusView` asks for them."""

    def __init__(self, sources: Sequence[Stimuli]) -> None:
        self._sources = sources
        self._starts = np.cumsum([0, *map(len, sources)])
        self.shape = (int(self._starts[-1]), *sources[0].shape[1:])
        self.labels = sources[0].labels
        self.column_names = sources[0].column_names

    @property
    def kind(self) -> Kind:
        return self._sources[0].kind

    def __getitem__(self, index: Rows) -> Array:
        if len(self._sources) == 1:
            return self._sources[0][index]
        rows = np.arange(len(self))[index]
        parts = zip(self._sources, self._starts, np.split(rows, rows.searchsorted(self._starts[1:-1])), strict=False)
        batches = [source[wanted - start] for source, start, wanted in parts if len(wanted)]
        return torch.cat([as_tensor(batch, "stimuli").cpu() for batch in batches])


def in_order_of(stimuli: Stimuli, names: Sequence[str] | None, subject: str = "the responses") -> Stimuli:
    """Pick the stimulus of each named row of responses. If either side has no names, the stimuli stay as they are."""
    rows = rows_for(names, stimuli.names, subject)
    return stimuli if rows is None else stimuli.take(rows)


def with_columns(stimuli: Stimuli, names: Sequence[str] | None, subject: str = "the stimuli") -> Stimuli:
    """Put a table's columns in the order of `names`. If either side has no names, the stimuli stay as they are."""
    order = column_order(stimuli.column_names, names, subject)
    if order is None:
        return stimuli
    if len(stimuli.shape) == 2:
        return StimulusArray(NamedMatrix.of(to_numpy(stimuli[:])[:, order], names, stimuli.names))
    histories = StimulusView(stimuli, transform=partial(_columns, order=order))
    histories.column_names = list(names or ())
    return histories


def _columns(batch: Array, order: np.ndarray) -> Array:
    return batch[..., order]


def origin_of(stimuli: Stimuli) -> tuple[Stimuli, np.ndarray, torch.dtype]:
    """Look through views that only pick rows or set the type. Returns their source, its rows, and that type."""
    rows = np.arange(len(stimuli))
    dtype = None
    while True:
        if isinstance(stimuli, StimulusChain) and len(stimuli._sources) == 1:
            stimuli = stimuli._sources[0]
        elif isinstance(stimuli, StimulusView) and (stimuli._transform is None or _type_set_by(stimuli._transform)):
            dtype = dtype or _type_set_by(stimuli._transform)
            rows = stimuli._rows[rows]
            stimuli = stimuli._source
        else:
            return stimuli, rows, dtype or torch.float32


def _type_set_by(transform: object) -> torch.dtype | None:
    return transform.args[0] if isinstance(transform, partial) and transform.func is _as_type else None
