"""Apertures from images, arrays or NIfTI files, as (n_volumes, height, width) from 0 for blank to 1."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageOps

from brainenc.core.errors import InputError, height_and_width, one_of, warn
from brainenc.core.files import PathLike
from brainenc.core.progress import track
from brainenc.data.brain.files import is_brain_file, open_brain_file
from brainenc.data.images import image_size_of
from brainenc.data.io.array_files import split_source
from brainenc.data.io.image_folder import holds_images, image_paths, read_image
from brainenc.data.io.stimulus_files import ImageSize, arranged, is_array, open_as_stored
from brainenc.solvers.volume_weights import volume_weights

LONGEST_SIDE = 100  # pixels; finer apertures hardly change a fit, and cost much time
SHRUNK_SIDE = 64
SAME_GREY = 0.01  # of the background's value
ORDERS = {"xy": "x to the right first, then y upward", "rows": "rows from the top first, then columns"}


def read_apertures(
    source: PathLike, size: ImageSize, background: float | None, order: str | None, lengths: tuple[int, ...] = ()
) -> np.ndarray:
    """Read apertures, from 0 to 1.

    `lengths` are the numbers of volumes that would fit, which tell an array's time axis.
    """
    frames: list[np.ndarray] = []
    first_size = None
    for frame in _frames(source, order, lengths):
        grey = _grey(np.asarray(frame, np.float32))
        if not np.isfinite(grey.sum()):
            raise InputError(f"{source}: aperture {len(frames) + 1} holds NaN or inf; make blank pixels 0")
        first_size = first_size or (grey.shape[0], grey.shape[1])
        if grey.shape != first_size:
            raise InputError(f"{source}: aperture {len(frames) + 1} has another size than the first; make them alike")
        if background is not None:  # before shrinking, which would blur a checkerboard into the background
            grey = (np.abs(grey - background) > SAME_GREY * abs(background)).astype(np.float32)
        if not frames:
            height, width = _new_size(first_size, size, source)
        frames.append(np.asarray(ImageOps.fit(Image.fromarray(grey), (width, height), Image.Resampling.BOX)))
    apertures = np.stack(frames)
    if apertures.min() < -1e-6 or apertures.max() <= 0:
        problem = "negative values" if apertures.min() < 0 else "only blank screens"
        raise InputError(f"{source} holds {problem}; set data.background to the value of a blank pixel")
    return apertures.clip(0) / apertures.max()


def by_volume(apertures: np.ndarray, a_volume: float, n_volumes: int | None = None) -> np.ndarray:
    """Average apertures (n, height, width), of which there are `a_volume` in each volume, over the volumes."""
    if a_volume == 1:
        return apertures
    starts = torch.arange(len(apertures), dtype=torch.float64) / a_volume
    volumes = torch.arange(n_volumes or max(round(len(apertures) / a_volume), 1))
    weights = volume_weights(starts, 1 / a_volume, volumes, "mean").numpy()
    shares = weights / weights.sum(1, keepdims=True).clip(1e-12)
    return np.tensordot(shares.astype(apertures.dtype), apertures, 1)


def _grey(frame: np.ndarray) -> np.ndarray:
    """Turn ([1 or 3,] height, width) into (height, width). A pixel of any colour counts as fully stimulated."""
    return frame if frame.ndim == 2 else frame[0] if len(frame) == 1 else frame.max(0)


def _new_size(size: tuple[int, int], wanted: ImageSize, source: PathLike) -> tuple[int, int]:
    """Choose the apertures' height and width. One `wanted` number is the longer side, so the screen stays whole."""
    longer = SHRUNK_SIDE if max(size) > LONGEST_SIDE else max(size)
    if wanted is not None:
        height, width = height_and_width("image_size", wanted)
        longer = max(height, width)
    zoom = longer / max(size)
    whole = max(1, round(zoom * size[0])), max(1, round(zoom * size[1]))
    if wanted is None or np.ndim(wanted) == 0:
        return whole
    if abs(height - whole[0]) + abs(width - whole[1]) > 1:
        warn(
            f"{source}: apertures of {size[0]} x {size[1]} px are cropped to the proportions of {height} x {width}, "
            "and field_of_view counts across what is left; to keep the whole screen, give image_size as one number"
        )
    return height, width


def _frames(source: PathLike, order: str | None, lengths: tuple[int, ...]) -> Iterator[Any]:
    """Yield the frames one at a time, since all of them at a screen's size can take gigabytes."""
    path, _ = split_source(source)
    if holds_images(path):
        yield from map(read_image, track(image_paths(path), "apertures"))
        return
    if is_brain_file(path):
        yield from _of_nifti(path, order)
        return
    stored = open_as_stored(source, None)
    if not is_array(stored) or len(stored.shape) not in (3, 4):
        raise InputError(f"{source} has shape {stored.shape}; give apertures as (n_volumes, height, width)")
    first, *_, last = stored.shape
    ends_in_volumes = last in lengths and first not in lengths
    starts_square = first == stored.shape[1] != last
    is_last = ends_in_volumes or (starts_square and first not in lengths)
    apertures = arranged(stored, source, None, -1 if is_last else 0, None, None)
    image_size_of(apertures.shape)
    is_xy = order is not None and one_of("aperture_order", order, ORDERS) == "xy"
    for aperture in np.asarray(apertures[:]):
        yield np.rot90(aperture, axes=(-2, -1)) if is_xy else aperture


def _of_nifti(path: Path, order: str | None) -> Iterator[np.ndarray]:
    stored = open_brain_file(path).array
    if len(stored.shape) != 4 or sum(side > 1 for side in stored.shape) != 3:
        raise InputError(f"{path} has shape {stored.shape}; apertures need two axes of space, and time last")
    if order is None:  # the file does not say, and a wrong guess turns every map
        warn(f"{path}: its axes are taken to be {ORDERS['xy']}; set data.aperture_order to xy or rows to be sure")
    is_xy = one_of("aperture_order", order or "xy", ORDERS) == "xy"
    apertures = np.squeeze(stored[(slice(None),) * 3 + (slice(0, stored.shape[3]),)])
    for aperture in np.moveaxis(apertures, -1, 0):
        yield np.rot90(aperture) if is_xy else aperture
