"""A folder of image files as a stimulus set."""

import os
import re
import struct
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import ExifTags, Image, ImageOps, UnidentifiedImageError
from torch import Tensor

from brainenc.core.arrays import Rows
from brainenc.core.disk import Space
from brainenc.core.errors import InputError, first_few, height_and_width, warn
from brainenc.core.files import PathLike, require_fetched
from brainenc.core.memory import installed
from brainenc.data.images import resize
from brainenc.data.io.archives import IMAGE_SUFFIXES, Location, Zipped, as_folder, is_archive
from brainenc.data.stimuli import Stimuli, are_bytes

GREY_MODES = ("1", "L", "LA", "I", "I;16", "I;16L", "I;16B", "F")
MOST_PIXELS = 80_000_000
BACKDROP = (128, 128, 128, 255)
MEMORY_SHARE = 16  # a folder keeps its decoded images in up to this part of the memory, and the rest on disk


def holds_images(path: Path) -> bool:
    """Tell whether a path is a folder, or a zip file that stands for one."""
    return path.is_dir() or is_archive(path)


def natural_key(name: str) -> tuple[list[int | str], str]:
    """Make a key that sorts img2 before img10, whatever the letter case."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def image_paths(folder: Location) -> list[Location]:
    """List the images directly in a folder, in natural order. Hidden files and other kinds of file are passed over."""
    folder = as_folder(folder)
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    paths = [
        path
        for path in folder.iterdir()
        if path.suffix.lower() in IMAGE_SUFFIXES and not path.name.startswith(".") and not path.is_dir()
    ]
    if not paths:
        raise InputError(f"{folder} holds no images ({' '.join(IMAGE_SUFFIXES)}); subfolders are not searched")
    return sorted(paths, key=lambda path: (natural_key(path.stem), path.suffix))


def nested_images(folder: Path) -> list[str] | None:
    """List the names of the images in a folder's subfolders, if it holds none itself."""
    names = list(_names_within(as_folder(folder)))
    return sorted(names, key=natural_key) if names and all("/" in name for name in names) else None


def _names_within(folder: Location) -> Iterator[str]:
    for path in folder.iterdir() if _is_folder(folder) else ():
        if path.name.startswith("."):
            continue
        if path.suffix.lower() in IMAGE_SUFFIXES:
            yield path.name
        elif not (isinstance(path, Path) and path.is_symlink()):
            yield from (f"{path.name}/{name}" for name in _names_within(path))


def _is_folder(path: Location) -> bool:
    return os.path.isdir(path) if isinstance(path, Path) else path.is_dir()  # a Path raises for a name that is too long


def _is_file(path: Location) -> bool:
    return os.path.isfile(path) if isinstance(path, Path) else path.is_file()


def find_images(folder: Location, names: Sequence[str]) -> list[Location]:
    """Find the files that a table names, from `folder`. Letter case, backslashes and a missing suffix are forgiven."""
    folder = as_folder(folder)

    def plain(name: str) -> str:
        return unicodedata.normalize("NFC", name).casefold()

    @cache
    def listing(parent: Location) -> dict[str, list[Location]]:
        entries: dict[str, list[Location]] = {}
        for path in parent.iterdir() if _is_folder(parent) else ():
            for key in (path.name, path.stem) if path.suffix.lower() in IMAGE_SUFFIXES else (path.name,):
                entries.setdefault(plain(key), []).append(path)
        return entries

    def candidates(name: str) -> list[Location]:
        relative = Path(name.replace("\\", "/"))
        paths = [folder]
        if _is_file(folder / relative):
            return [folder / relative]
        for above in folder.inner.parents if isinstance(folder, Zipped) else ():
            if (from_above := Zipped(folder.archive, above / relative)).is_file():  # type: ignore[union-attr]
                return [from_above]
        for part in relative.parts:
            paths = [path for parent in paths for path in listing(parent).get(plain(part), [])]
        return [path for path in paths if not path.is_dir()]  # a broken link is named as such once it is opened

    found = {name: candidates(name) for name in dict.fromkeys(names)}
    if missing := [name for name, paths in found.items() if not paths]:
        raise InputError(
            f"{folder} lacks {len(missing)} of the {len(found)} images named ({first_few(missing, 3)}); names count "
            "from that folder"
        )
    if unclear := [name for name, paths in found.items() if len(paths) > 1]:
        raise InputError(f"{folder} has several images called {first_few(unclear, 3)}; give their exact names")
    return [found[name][0] for name in names]


@contextmanager
def _opened(path: Location) -> Iterator[Image.Image]:
    if isinstance(path, Path):
        require_fetched(path)
    try:
        # Given a path, Pillow maps uncompressed files into memory, and then scrambles a rotated TIFF.
        with path.open("rb") as file:
            with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
                image = Image.open(file)
            with image:
                if image.width * image.height > MOST_PIXELS:
                    raise Image.DecompressionBombError
                yield image
    except Image.DecompressionBombError as error:
        raise InputError(f"{path} has more than {MOST_PIXELS:,} pixels; shrink it") from error
    except InputError:
        raise
    except UnidentifiedImageError as error:
        raise InputError(f"{path} is not an image file; replace or remove it") from error
    except (OSError, SyntaxError, ValueError, TypeError, EOFError, struct.error) as error:
        raise InputError(f"{path} cannot be read as an image ({error}); replace or remove it") from error


def read_image(path: Location) -> np.ndarray:
    """Read an upright image as float32 (1 or 3, height, width) from 0 to 255. Transparency is laid over mid-grey."""
    with _opened(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode in ("I", "F") and stored.format != "PPM":  # 32-bit files have no agreed range to rescale
            return np.asarray(image, np.float32)[None]
        if image.mode.startswith("I"):
            return np.asarray(image, np.float32)[None] / 257
        grey = image.mode in GREY_MODES
        if image.has_transparency_data:
            image = Image.alpha_composite(Image.new("RGBA", image.size, BACKDROP), image.convert("RGBA"))
        return np.atleast_3d(np.asarray(image.convert("L" if grey else "RGB"), np.float32)).transpose(2, 0, 1)


def _header(path: Location) -> tuple[tuple[int, int], bool]:
    """Read an image's upright size, and whether it has colour."""
    with _opened(path) as image:
        if image.format in ("TIFF", "GIF") and getattr(image, "is_animated", False):
            raise ValueError("it has several frames")
        # Pillow already reports a TIFF's size upright.
        sideways = (
            image.format != "TIFF"
            and _may_be_turned(image, path)
            and image.getexif().get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
        )
        return image.size if sideways else image.size[::-1], image.mode not in GREY_MODES


def _may_be_turned(image: Image.Image, path: Location) -> bool:
    """Tell whether an image may state an orientation.

    Searching a PNG for the chunks' names is far faster than decoding it.
    """
    if image.format != "PNG":
        return True
    with path.open("rb") as file:
        content = file.read()
    return any(name in content for name in (b"eXIf", b"Raw profile type exif", b"XML:com.adobe.xmp"))


def image_size_in(path: Location) -> tuple[int, int]:
    return _header(path)[0]


class ImageFolder(Stimuli):
    """The images of a folder, read from disk as they are first indexed.

    The shape is (n, height, width), or (n, 3, height, width) if any file is in colour. Values run from 0 to 255.

    Args:
        folder: a folder or a zip file. The images are taken in natural order, which the attribute `names` lists.
        image_size: pixels, as one side or (height, width). Images of another size are cropped about the centre and
            resampled. Without it, all must be of one size.
        names: picks the files and their order instead, as paths from the folder; they may repeat.
    """

    def __init__(
        self, folder: PathLike, image_size: int | tuple[int, int] | None = None, names: Sequence[str] | None = None
    ) -> None:
        location = Path(folder).expanduser()
        if names is None:
            self.paths: list[Location] = (
                [location] if location.is_file() and not is_archive(location) else image_paths(location)
            )
        else:
            self.paths = find_images(location, names)
        self.names: list[str] = [path.name for path in self.paths] if names is None else list(names)
        sizes, colour = zip(*map(cache(_header), self.paths), strict=True)
        self._size = sizes[0] if image_size is None else height_and_width("image_size", image_size)
        others = [index for index, size in enumerate(sizes) if size != self._size]
        if others and image_size is None:
            raise InputError(
                f"{location}: {self.names[0]} is {sizes[0][0]} x {sizes[0][1]} px but {self.names[others[0]]} is "
                f"{sizes[others[0]][0]} x {sizes[others[0]][1]}; set data.image_size to bring them to one size"
            )
        if others:
            warn(
                f"{location}: {len(others)} of {len(sizes)} images ({first_few([self.names[i] for i in others], 2)}) "
                f"are resized to {self._size[0]} x {self._size[1]} px, cropped about the centre if their shape differs"
            )
        self.shape = (len(sizes), 3, *self._size) if any(colour) else (len(sizes), *self._size)
        self._decoded: dict[Location, Tensor] = {}
        self._space = Space(installed() // MEMORY_SHARE)

    def __getitem__(self, index: Rows) -> np.ndarray:
        return self.as_stored(index).astype(np.float32, copy=False)

    def as_stored(self, rows: Rows) -> np.ndarray:
        numbers = np.arange(len(self))[rows]
        decoded = [self._image(self.paths[row]) for row in numbers.flat]
        dtype = np.uint8 if all(map(are_bytes, decoded)) else np.float32
        images = np.empty((len(decoded), *self.shape[1:]), dtype)
        for place, image in enumerate(decoded):
            images[place] = image
        self._space.page_out()
        return images[0] if numbers.ndim == 0 else images

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_decoded": {}, "_space": Space(installed() // MEMORY_SHARE)}

    def _image(self, path: Location) -> np.ndarray:
        """Decode an image, or take it from those that were kept. Fits and folds pass over them many times."""
        if path in self._decoded:
            return self._decoded[path].numpy()
        image = resize(read_image(path), self._size).numpy()
        as_bytes = image.clip(0, 255).astype(np.uint8) if np.isfinite(image).all() else image
        image = as_bytes if np.array_equal(as_bytes, image) else image
        if (kept := self._space.keep(torch.from_numpy(image))) is not None:
            self._decoded[path] = kept
        return image
