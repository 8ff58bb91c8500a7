"""Stimulus sets: anything with a `shape` that gives rows for a slice, read a batch at a time."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from brainenc.core.arrays import Array, as_array, as_tensor, require_finite, to_numpy
from brainenc.core.blocks import in_blocks
from brainenc.core.errors import InputError
from brainenc.core.memory import chunks, release, require_fits
from brainenc.core.progress import track
from brainenc.data.names import NamedMatrix, column_names_of, column_order, row_names_of, rows_for

LUMA = (0.299, 0.587, 0.114)  # ITU-R BT.601, as in Pillow and MATLAB's rgb2gray

T = TypeVar("T")


class Stimuli(Protocol):
    """An array, a tensor or a lazy reader, with one stimulus a row."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def __len__(self) -> int: ...
    def __getitem__(self, rows: Any, /) -> Any: ...


def as_stimuli(stimuli: object, name: str = "stimuli") -> Stimuli:
    """Turn what a user gave into `Stimuli`, without reading them. A dictionary holds several kinds."""
    if isinstance(stimuli, Mapping):
        from brainenc.data.kinds import StimulusKinds  # it is built from this module

        return StimulusKinds(stimuli)
    if hasattr(stimuli, "to_numpy") and hasattr(stimuli, "columns"):
        stimuli = NamedMatrix.of(as_array(stimuli, name), column_names_of(stimuli), row_names_of(stimuli))
    stimuli = as_array(stimuli, name)
    if len(stimuli.shape) == 0 or 0 in stimuli.shape:
        raise InputError(
            f"{name} must be an array with one or more stimuli on its first axis; got shape {stimuli.shape}"
        )
    require_fits(4 * math.prod(stimuli.shape[1:]), f"one of the {name} of shape {tuple(stimuli.shape)}", "shrink them")
    return stimuli


def batches(stimuli: Stimuli, description: str = "reading", bytes_each: int = 0) -> Iterator[tuple[slice, Tensor]]:
    """Yield rows and their stimuli as float tensors. `bytes_each` is what the caller will need for one stimulus."""
    for rows in track(chunks(len(stimuli), _room_for_one(stimuli, bytes_each)), description):
        yield rows, _read(stimuli, rows)


def map_batches(
    work: Callable[[slice, Tensor], T], stimuli: Stimuli, description: str = "reading", bytes_each: int = 0
) -> Iterator[tuple[slice, T]]:
    """Run `work` on each of the `batches`, and yield the rows with its result. Each process reads only its own."""
    room = _room_for_one(stimuli, bytes_each)
    return in_blocks(lambda rows: work(rows, _read(stimuli, rows)), len(stimuli), room, description)


def _room_for_one(stimuli: Stimuli, bytes_each: int) -> int:
    """Reckon the bytes for one stimulus: eight float32 copies, for its conversion and a feature model's temporaries."""
    return max(bytes_each, 32 * math.prod(stimuli.shape[1:]))


def _read(stimuli: Stimuli, rows: slice) -> Tensor:
    release(stimuli)
    return as_tensor(stimuli[rows], "stimuli")


class StimulusView:
    """Some rows of a stimulus set, optionally transformed, without reading them until they are asked for."""

    identities: np.ndarray | None = None
    """Their `fingerprints`, if the maker knows them."""

    def __init__(
        self, source: Stimuli, rows: np.ndarray | None = None, transform: Callable[[Any], Any] | None = None
    ) -> None:
        self._source = source
        self._transform = transform
        self._rows = np.arange(len(source)) if rows is None else np.asarray(rows)
        self.shape = (len(self._rows), *self[:1].shape[1:])
        if transform is None and isinstance(source, StimulusView) and source.identities is not None:
            self.identities = source.identities[self._rows]
        self.labels = getattr(source, "labels", None)
        self.are_sets = getattr(source, "are_sets", None)
        self.column_names = column_names_of(source) if self.shape[1:] == tuple(source.shape[1:]) else None
        names = row_names_of(source)
        self.names = None if names is None else [names[row] for row in self._rows]

    @property
    def kinds(self) -> dict[str, "StimulusView"] | None:
        """The same rows of each kind, if the source holds several."""
        kinds = getattr(self._source, "kinds", None)
        return kinds and {name: StimulusView(kind, self._rows, self._transform) for name, kind in kinds.items()}

    def __len__(self) -> int:
        return len(self._rows)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(to_numpy(self[:]), dtype)

    def __getitem__(self, index: Any) -> Any:
        rows = self._rows[index]
        if rows.ndim == 0:
            return self[[index]][0]
        release(self._source)
        if len(rows) and (np.diff(rows) == 1).all():
            batch = self._source[rows[0] : rows[-1] + 1]
        else:
            distinct, order = np.unique(rows, return_inverse=True)  # HDF5 reads only ascending, distinct rows
            batch = self._source[distinct][order]
        return batch if self._transform is None else self._transform(batch)


class StimulusChain:
    """Sets of stimuli of one shape, end to end. It reads ascending rows, as a `StimulusView` asks for them."""

    def __init__(self, sources: Sequence[Stimuli]) -> None:
        self._sources = sources
        self._starts = np.cumsum([0, *map(len, sources)])
        self.shape = (int(self._starts[-1]), *sources[0].shape[1:])
        self.labels = getattr(sources[0], "labels", None)
        self.are_sets = getattr(sources[0], "are_sets", None)
        self.column_names = column_names_of(sources[0])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        if len(self._sources) == 1:
            return self._sources[0][index]
        rows = np.arange(len(self))[index]
        parts = zip(self._sources, self._starts, np.split(rows, rows.searchsorted(self._starts[1:-1])), strict=False)
        batches = [source[wanted - start] for source, start, wanted in parts if len(wanted)]
        return torch.cat([as_tensor(batch, "stimuli").cpu() for batch in batches])


def some_stimuli(stimuli: Any, rows: np.ndarray) -> Any:
    """Take some rows of the stimuli, with any names and labels."""
    if hasattr(stimuli, "counts"):
        return stimuli.take(rows)
    return stimuli[rows] if isinstance(stimuli, NamedMatrix) else StimulusView(stimuli, rows)


def in_order_of(stimuli: Stimuli, names: Sequence[str] | None, subject: str = "the responses") -> Stimuli:
    """Pick the stimulus of each named row of responses. If either side has no names, the stimuli stay as they are."""
    rows = rows_for(names, row_names_of(stimuli), subject)
    return stimuli if rows is None else some_stimuli(stimuli, rows)


def with_columns(stimuli: Any, names: Sequence[str] | None, subject: str = "the stimuli") -> Any:
    """Put a table's columns in the order of `names`. If either side has no names, the stimuli stay as they are."""
    order = column_order(column_names_of(stimuli), names, subject)
    if order is None:
        return stimuli
    stimuli = as_stimuli(stimuli)
    if len(stimuli.shape) == 2:
        return NamedMatrix.of(to_numpy(stimuli[:])[:, order], names, row_names_of(stimuli))
    histories = StimulusView(stimuli, transform=partial(_columns, order=order))
    histories.column_names = list(names or ())
    return histories


def _columns(batch: Array, order: np.ndarray) -> Array:
    return batch[..., order]


def fingerprints(stimuli: Stimuli, name: str = "stimuli") -> np.ndarray:
    """Hash each stimulus to an int64 (n,), equal for equal float32 values. Raises for a stimulus with NaN or inf."""
    if isinstance(stimuli, StimulusView) and stimuli.identities is not None:
        return stimuli.identities.copy()

    def of_batch(rows: slice, batch: Tensor) -> np.ndarray:
        require_finite(batch, name, rows.start)
        return np.array(batch_fingerprints(batch), np.int64)

    return np.concatenate([prints for _, prints in map_batches(of_batch, stimuli)])


def batch_fingerprints(batch: Tensor) -> list[int]:
    """Compute the `fingerprints` of stimuli that are at hand."""
    return [_fingerprint(stimulus) for stimulus in to_numpy(batch.float())]


def _fingerprint(stimulus: np.ndarray) -> int:
    """Hash one stimulus. Model and result files store these values, so they must never change."""
    if stimulus.ndim == 3 and len(stimulus) == 3 and (stimulus == stimulus[0]).all():
        stimulus = stimulus[0]  # a grey image is the same stimulus among colour ones
    content = stimulus.ravel() + np.float32(0)  # turns -0.0 into 0.0
    return int.from_bytes(hashlib.sha1(content.data, usedforsecurity=False).digest()[:8], "little", signed=True)


def image_size_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """Give the height and width of a set of grey or RGB images. Raises for any other shape."""
    if len(shape) == 3 or (len(shape) == 4 and shape[1] in (1, 3)):
        return shape[-2], shape[-1]
    hint = ""
    if len(shape) == 2:
        hint = (
            "; for one image add a first axis, for rows of features use features=precomputed, and for object labels "
            "features=scene_categories"
        )
    elif len(shape) == 4 and shape[-1] in (1, 3):
        hint = "; move the colour axis to second place"
    elif len(shape) == 4 and 4 in (shape[1], shape[-1]):
        hint = "; if the fourth channel is transparency, remove it"
    elif len(shape) == 4:
        hint = "; for several images a response, give them as brainenc.data.ImageSets"
    raise InputError(
        f"images must have shape (n, height, width) or (n, 1 or 3, height, width); got {tuple(shape)}{hint}"
    )


def frame_size_of(shape: tuple[int, ...]) -> tuple[int, int]:
    """Give the height and width of images, or of frames (n, n_frames, [1 or 3,] height, width)."""
    if len(shape) == 5 or (len(shape) == 4 and shape[-1] not in (1, 3)):
        if len(shape) == 5 and shape[2] not in (1, 3):
            raise InputError(f"frames must have shape (n, n_frames, 1 or 3, height, width); got {tuple(shape)}")
        if shape[-1] <= 4 and min(shape[-3:-1]) > 8:
            raise InputError(
                f"the stimuli of shape {tuple(shape)} seem to have {shape[-1]} channels on their last axis; keep 1 or "
                "3 of them, without transparency, and move them before height and width"
            )
        return shape[-2], shape[-1]
    return image_size_of(shape)


def luminance(images: Tensor) -> Tensor:
    """Compute the luminance (n, height, width) of grey or RGB images."""
    if images.ndim == 3:
        return images
    if images.shape[1] == 1:
        return images[:, 0]
    red, green, blue = images.unbind(1)
    # Written around green, so that a grey image stored as RGB keeps its values exactly.
    return green + LUMA[0] * (red - green) + LUMA[2] * (blue - green)


def opponent_planes(images: Tensor) -> Tensor:
    """Turn grey or RGB images into planes (n, 3, height, width) of luminance, red - green, and blue - yellow."""
    grey = luminance(images)
    red, green, blue = images.unbind(1) if images.ndim == 4 and images.shape[1] == 3 else (grey, grey, grey)
    return torch.stack([grey, red - green, blue - (red + green) / 2], 1)


def resize(images: object, size: tuple[int, int]) -> Tensor:
    """Crop images about their centre to the proportions of `size` (height, width), then resample with antialiasing."""
    batch = as_tensor(images, "images")
    height, width = frame_size_of(batch.shape)
    if (height, width) == size:
        return batch
    zoom = max(size[0] / height, size[1] / width)
    kept_height = max(1, round(size[0] / zoom))
    kept_width = max(1, round(size[1] / zoom))
    top = (height - kept_height) // 2
    left = (width - kept_width) // 2
    crop = batch[..., top : top + kept_height, left : left + kept_width].reshape(-1, 1, kept_height, kept_width)
    resampled = torch.nn.functional.interpolate(crop, size, mode="bilinear", antialias=True)
    return resampled.reshape(*batch.shape[:-2], *size)
