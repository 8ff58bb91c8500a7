"""Stimuli from a user's files, left on disk where possible."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, first_few, height_and_width, warn, whole_number
from brainenc.core.files import PathLike
from brainenc.data.brain.regions import flattening_order
from brainenc.data.images import resize
from brainenc.data.io.archives import IMAGE_SUFFIXES
from brainenc.data.io.array_files import open_array, split_source
from brainenc.data.io.image_folder import ImageFolder, holds_images
from brainenc.data.io.image_sets import ImageSets, holds_sets
from brainenc.data.io.label_files import is_label_source, read_labels
from brainenc.data.io.matrix_files import read_matrix
from brainenc.data.io.tables import NUMBER, is_table
from brainenc.data.loaders.trials import rows_named
from brainenc.data.names import NamedMatrix, find_names, row_names_of
from brainenc.data.stimuli import Readable, StimulusView, as_stimuli
from brainenc.data.video.clips import holds_clips, read_clips

ImageSize = int | tuple[int, int] | None


def is_image_source(source: PathLike) -> bool:
    path, _ = split_source(source)
    return holds_images(path) or path.suffix.lower() in IMAGE_SUFFIXES


def open_stimuli(
    source: PathLike,
    image_size: ImageSize = None,
    stimulus_axis: int = 0,
    *,
    image_shape: Sequence[int] | None = None,
    image_order: str | None = None,
) -> Any:
    """Open stimuli, and leave them on disk where the format allows.

    Args:
        source: an array file, a table of numbers, an image, a folder of images, a folder of such folders (see
            `ImageSets`), a folder of video clips, or a file of labels.
        image_size: pixels, as one side or (height, width), to which images are cropped and resampled.
        stimulus_axis: the axis of an array that counts the stimuli. Colour stored last is moved to second place.
        image_shape: (height, width), with 3 before or after for colour, of images that were flattened.
        image_order: "C" or "F": how they were flattened.

    Returns:
        Stimuli (n, ...) that can be indexed like an array.
    """
    stimuli = open_as_stored(source, image_size)
    return arranged(stimuli, source, image_size, stimulus_axis, image_shape, image_order)


def open_as_stored(source: PathLike, image_size: ImageSize) -> Readable:
    if holds_clips(path := split_source(source)[0]):
        return read_clips(path, image_size)
    if is_image_source(source):
        return ImageSets(source, image_size) if holds_sets(source) else ImageFolder(source, image_size)
    if is_label_source(source):
        return read_labels(source)
    path, column = split_source(source)
    if is_table(path) and column is None:
        table = read_matrix(path)
        return NamedMatrix.of(table.values, table.column_names, table.row_names)
    array = open_array(source)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{source} must hold real numbers; got an array of type {array.dtype}")
    return array


def is_array(stimuli: object) -> bool:
    return hasattr(stimuli, "transpose")


def stimulus_axes(stimuli: Readable, image_shape: Sequence[int] | None) -> list[int]:
    """List the axes that could count the stimuli, the usual one first."""
    if not is_array(stimuli) or len(stimuli.shape) < 2:
        return [0]
    if len(shape := stimuli.shape) > 2:  # the last axis must look like a count, and not like a side
        is_longest = shape[-1] > max(shape[:-1]) or (len(shape) == 3 and shape[-1] == shape[0] > shape[1])
        return [0, -1] if shape[0] == shape[1] or is_longest else [0]
    if image_shape is None:
        return [0, -1]
    return [axis for axis in (0, -1) if stimuli.shape[1 + axis] == math.prod(_checked(image_shape))] or [0]


def arranged(
    array: Any, source: PathLike, size: ImageSize, axis: int, image_shape: Sequence[int] | None, order: str | None
) -> Readable:
    if image_shape is None and order is not None:
        raise InputError("image_order is for flattened images; give image_shape too")
    if not is_array(array):
        if image_shape is not None:
            raise InputError(f"image_shape is for an array of flattened images, which {source} is not")
        return array
    axes = list(range(len(array.shape)))
    if axes and whole_number("stimulus_axis", axis, minimum=-len(axes)) >= len(axes):
        raise InputError(f"stimulus_axis is {axis}, but {source} has shape {array.shape}")
    if axes:
        axes.insert(0, axes.pop(axis))
    if len(axes) == 4 and _has_colour_last([array.shape[other] for other in axes[1:]]):
        axes.insert(1, axes.pop())
    if isinstance(array, NamedMatrix):
        array = NamedMatrix.of(array.T, array.names, array.column_names) if axes[0] else array
    else:
        array = as_stimuli(array.transpose(axes), str(source)).given
    if len(array.shape) == 3 and array.shape[2] in (3, 4) and min(array.shape[:2]) > 16:
        warn(
            f"{source} is taken as {len(array)} stimuli of {array.shape[1]} x {array.shape[2]}; if it is one image in "
            "colour, add a first axis"
        )
    if image_shape is not None:
        shape = _checked(image_shape)
        if tuple(array.shape[1:]) != (math.prod(shape),):
            raise InputError(f"image_shape {shape} needs rows of {math.prod(shape)} values; {source} is {array.shape}")
        order = flattening_order("image_order", order, source, "the images")
        array = StimulusView(array, transform=partial(_unfolded, shape=shape, order=order))
    return resized(array, size)


def resized(images: Readable, size: ImageSize) -> Readable:
    """Crop images about the centre and resample them as they are read, if there is a size."""
    if size is None:
        return images
    return StimulusView(images, transform=partial(resize, size=height_and_width("image_size", size)))


def named_stimuli(
    source: PathLike, names: Sequence[str], image_size: ImageSize = None, listed: Sequence[str] = (), **layout: Any
) -> Readable:
    """Open one for each name: a folder's file or subfolder, a scene of a file of labels, or an array's row."""
    if holds_clips(path := split_source(source)[0], names):
        return read_clips(path, image_size, names)
    if holds_images(path):
        reader = ImageSets if holds_sets(source, names) else ImageFolder
        return arranged(reader(source, image_size, names), source, None, 0, layout.get("image_shape"), None)
    stimuli = open_stimuli(source, image_size, **layout)
    known = row_names_of(stimuli)
    rows = np.full(len(names), -1) if known is None else find_names(names, known)
    are_numbers = is_array(stimuli) and (rows < 0).all() and all(NUMBER.fullmatch(name) for name in names)
    if known is None or are_numbers:
        return StimulusView(stimuli, rows_named(names, len(stimuli), str(source), listed))
    if missing := [name for name, row in zip(names, rows, strict=True) if row < 0]:
        raise InputError(f"{source} lacks {first_few(missing, 3)}; it has {first_few(known, 3)}")
    return as_stimuli(stimuli).take(rows).given


def _checked(image_shape: object) -> list[int]:
    sides = list(image_shape) if isinstance(image_shape, list | tuple) else [image_shape] * 2
    if len(sides) not in (2, 3) or (len(sides) == 3 and not {sides[0], sides[2]} & {1, 3}):
        raise InputError(f"image_shape must be [height,width], with 3 before or after for colour; got {image_shape!r}")
    return [whole_number("image_shape", side) for side in sides]


def _has_colour_last(shape: Sequence[int]) -> bool:
    return len(shape) == 3 and shape[2] in (1, 3) and shape[0] not in (1, 3)


def _unfolded(rows: np.ndarray, shape: list[int], order: Any) -> np.ndarray:
    images = np.asarray(rows).reshape(len(rows), *shape, order=order)
    return np.moveaxis(images, 3, 1) if _has_colour_last(shape) else images
