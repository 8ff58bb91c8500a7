"""Random square patches of images."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor
from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.memory import empty
from brainenc.core.progress import track
from brainenc.data.batches import batches
from brainenc.data.images import luminance, resize
from brainenc.data.io.archives import Location
from brainenc.data.io.image_folder import holds_images, image_paths, image_size_in, read_image
from brainenc.data.names import find_names
from brainenc.data.stimuli import Stimuli

SAME_PICTURE = 0.9  # a correlation of pixels


def stimulus_patches(stimuli: Stimuli, size: int, count: int, seed: int) -> Tensor:
    """Cut luminance patches (count, size²) at random places, evenly from all the stimuli."""
    return _sample((luminance(batch.detach()) for _, batch in batches(stimuli)), len(stimuli), size, count, seed)


def folder_sizes(folder: Path, shorter_side: int | None) -> dict[Location, tuple[int, int]]:
    """Find each image's height and width, after any scaling to `shorter_side`."""
    sizes = {path: image_size_in(path) for path in image_paths(folder)}
    if shorter_side is None:
        return sizes
    return {
        path: (round(h * shorter_side / min(h, w)), round(w * shorter_side / min(h, w)))
        for path, (h, w) in sizes.items()
    }


def folder_patches(sizes: dict[Location, tuple[int, int]], size: int, count: int, seed: int) -> Tensor:
    """Cut luminance patches (count, size²) from image files of any sizes, as listed by `folder_sizes`."""
    paths = [path for path, sides in sizes.items() if min(sides) >= size]
    small = [path.name for path, sides in sizes.items() if min(sides) < size]
    if not paths:
        raise InputError(
            f"every image in {next(iter(sizes)).parent} is smaller than a patch of {size} px; lower patch_size"
        )
    if small:
        warn(f"{len(small)} of {len(sizes)} images ({first_few(small, 2)}) are smaller than a patch, and are left out")
    images = (resize(_grey_image(path), sizes[path]) for path in track(paths, "patches"))
    return _sample(images, len(paths), size, count, seed)


def count_shared_images(stimuli: Stimuli, folder: Path) -> int:
    """Count how many distinct named stimuli are files of a folder, by their names and by their looks."""
    names = stimuli.names
    if names is None or stimuli.kind != "images" or not holds_images(folder):
        return 0
    paths = image_paths(folder)
    shared = set()
    for row, place in enumerate(find_names(names, [path.name for path in paths]).tolist()):
        if place >= 0 and place not in shared:
            shown = luminance(as_tensor(stimuli[row : row + 1], "stimuli")).cpu().float()
            stored = resize(_grey_image(paths[place]), (shown.shape[1], shown.shape[2]))
            pixels = torch.cat([shown, stored.float()]).flatten(1)
            if torch.corrcoef(pixels)[0, 1] > SAME_PICTURE:
                shared.add(place)
    return len(shared)


def _grey_image(path: Location) -> Tensor:
    return luminance(torch.from_numpy(read_image(path))[None])


def _sample(parts: Iterator[Tensor], n_images: int, size: int, count: int, seed: int) -> Tensor:
    """Cut patches from batches of images. All draws are made first, so the result does not depend on the batches."""
    rng = np.random.default_rng([seed, 0])
    sources = np.sort(rng.permutation(n_images)[np.arange(count) % n_images])
    places = rng.random((count, 2))
    patches: Tensor | None = None
    first = 0
    for images in parts:
        if patches is None:
            patches = empty((count, size * size), images)
        start, stop = np.searchsorted(sources, [first, first + len(images)])
        windows = images.unfold(1, size, 1).unfold(2, size, 1)
        corners = (places[start:stop] * windows.shape[1:3]).astype(np.int64)
        index = torch.from_numpy(np.column_stack([sources[start:stop] - first, corners])).to(images.device)
        patches[start:stop] = windows[index.unbind(1)].flatten(1)
        first += len(images)
    assert patches is not None
    return patches
