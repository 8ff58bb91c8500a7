"""Several images for each response, as in block designs."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.arrays import Rows, as_tensor, to_numpy
from brainenc.core.errors import InputError, first_few, height_and_width
from brainenc.core.files import PathLike
from brainenc.data.frames import ABSENT
from brainenc.data.images import image_size_of, resize
from brainenc.data.io.archives import as_folder
from brainenc.data.io.image_folder import ImageFolder, holds_images, natural_key, nested_images
from brainenc.data.names import find_names
from brainenc.data.stimuli import Kind, Stimuli, as_stimuli


def holds_sets(source: PathLike, names: Sequence[str] | None = None) -> bool:
    """Tell whether a folder's images all lie in subfolders, and any `names` are of those and not of images."""
    folder = Path(source).expanduser()
    if not holds_images(folder):
        return False
    if names is not None:
        subfolders = [path.name for path in as_folder(folder).iterdir() if path.is_dir()]
        if (find_names(list(dict.fromkeys(names)), subfolders) < 0).all():
            return False
    return nested_images(folder) is not None


class ImageSets(Stimuli):
    """Conditions of several images each, with one response a condition. A model averages its features over them.

    The shape is (n, most_images, 1 or 3, height, width). Conditions may differ in size: the places that a smaller one
    leaves empty hold a value that every model skips.

    Args:
        sets: a folder or zip file with a subfolder of images for each condition, in natural order, which the attribute
            `names` lists; or for each condition an array (n_images, height, width) or (n_images, 3, height, width).
        image_size: pixels, as one side or (height, width), to which images are cropped and resampled. Without it, all
            must be of one size.
        names: picks the subfolders and their order instead; they may repeat. For arrays, it names the conditions.

    Example:
        >>> from brainenc.data import ImageSets
        >>> blocks = ImageSets([images[first : first + 2 + first % 2] for first in range(30)])
        >>> blocks.shape
        (30, 3, 1, 16, 16)
        >>> EncodingModel(GaborPyramid(), Ridge()).fit(blocks, responses[:30]).predict(blocks).shape
        torch.Size([30, 5])
    """

    def __init__(
        self,
        sets: PathLike | Sequence[Any],
        image_size: int | tuple[int, int] | None = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.names = None if names is None else list(names)
        if isinstance(sets, str | os.PathLike):
            self._sets = self._open_folder(sets, image_size)
        else:
            self._sets = [(images, np.arange(len(images))) for images in _checked_arrays(sets, image_size is None)]
        if self.names is not None and len(self.names) != len(self._sets):
            raise InputError(f"there are {len(self.names)} names for {len(self._sets)} conditions; give one for each")
        shapes = [images.shape for images, _ in self._sets]
        size = shapes[0][-2:] if image_size is None else height_and_width("image_size", image_size)
        n_colours = max(1 if len(shape) == 3 else shape[1] for shape in shapes)
        self.shape = (len(self._sets), max(len(rows) for _, rows in self._sets), n_colours, *size)

    @property
    def kind(self) -> Kind:
        return "sets"

    def __getitem__(self, index: Rows) -> np.ndarray:
        conditions = np.arange(len(self))[index]
        batch = np.full((conditions.size, *self.shape[1:]), ABSENT, np.float32)
        for place, condition in enumerate(conditions.flat):
            source, rows = self._sets[condition]
            images = as_tensor(source[rows], f"condition {condition}")
            images = images[:, None] if images.ndim == 3 else images
            batch[place, : len(rows)] = to_numpy(resize(images, (self.shape[3], self.shape[4])))
        return batch[0] if conditions.ndim == 0 else batch

    def _open_folder(
        self, folder: PathLike, image_size: int | tuple[int, int] | None
    ) -> list[tuple[Stimuli, np.ndarray]]:
        """Open all images as one `ImageFolder`. Returns that with each condition's rows in it, and sets `names`."""
        files = nested_images(Path(folder).expanduser())
        if files is None:
            raise InputError(f"{folder} must hold a subfolder of images for each condition, and no images beside them")
        files_of: dict[str, list[str]] = {}
        for file in files:
            files_of.setdefault(file.partition("/")[0], []).append(file)
        present = sorted(files_of, key=natural_key)
        if self.names is None:
            _refuse_empty_subfolders(folder, present)
            self.names = present
        places = find_names(self.names, present)
        if missing := [name for name, place in zip(self.names, places, strict=True) if place < 0]:
            raise InputError(f"{folder} has no subfolder of images called {first_few(dict.fromkeys(missing), 3)}")
        used = [file for place in np.unique(places) for file in files_of[present[place]]]
        images = ImageFolder(folder, image_size, used)
        row_of = {file: row for row, file in enumerate(used)}
        return [(images, np.array([row_of[file] for file in files_of[present[place]]])) for place in places]


def _refuse_empty_subfolders(folder: PathLike, with_images: list[str]) -> None:
    """Refuse a subfolder without images.

    Skipping it would shift every later condition to another row of the responses.
    """
    subfolders = [path.name for path in as_folder(Path(folder).expanduser()).iterdir() if path.is_dir()]
    if empty := [name for name in subfolders if name not in with_images and not name.startswith((".", "__"))]:
        raise InputError(f"{folder}: the subfolder {first_few(sorted(empty), 3)} holds no images; fill or remove it")


def _checked_arrays(sets: Sequence[object], needs_one_size: bool) -> list[Stimuli]:
    arrays = [as_stimuli(images, f"condition {place} (counting from 0)") for place, images in enumerate(sets)]
    if not arrays:
        raise InputError("ImageSets needs one or more conditions")
    sizes = [image_size_of(images.shape) for images in arrays]
    if needs_one_size and (others := [place for place, size in enumerate(sizes) if size != sizes[0]]):
        raise InputError(
            f"the images of condition {others[0]} (counting from 0) are {sizes[others[0]]} px but those of the first "
            f"{sizes[0]}; give image_size to bring them to one size"
        )
    return arrays
