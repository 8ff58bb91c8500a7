"""Random crops of real photographs."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import torch

from brainenc.core.errors import InputError
from brainenc.data.images import luminance, resize
from brainenc.data.io.archives import Location
from brainenc.data.io.image_folder import read_image

# Scenes, objects and textures in scikit-image's wheel; its drawings and micrographs are left out.
BUNDLED = (
    "astronaut.png",
    "brick.png",
    "camera.png",
    "chelsea.png",
    "coffee.png",
    "coins.png",
    "grass.png",
    "gravel.png",
    "hubble_deep_field.jpg",
    "moon.png",
    "motorcycle_left.png",
    "rocket.jpg",
)


def bundled_photographs() -> list[Location]:
    spec = find_spec("skimage")
    paths = [Path(spec.origin).parent / "data" / name for name in BUNDLED] if spec and spec.origin else []
    if not paths or not all(path.exists() for path in paths):
        raise InputError("the demo's photographs come with scikit-image; install it, or set data.photos to a folder")
    return list(paths)


def random_crops(paths: Sequence[Location], count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Cut grey squares (count, size, size) as uint8, evenly from the photographs in random order.

    Each spans 30 to 90 % of its photograph's shorter side, and half are mirrored.
    """
    crops = np.empty((count, size, size), np.uint8)
    sources = rng.permutation(count) % len(paths)
    for index, path in enumerate(paths[:count]):
        photograph = luminance(torch.from_numpy(read_image(path))[None])
        height, width = photograph.shape[1:]
        for place in np.flatnonzero(sources == index):
            side = max(1, round(min(height, width) * rng.uniform(0.3, 0.9)))
            top = rng.integers(height - side + 1)
            left = rng.integers(width - side + 1)
            crop = resize(photograph[:, top : top + side, left : left + side], (size, size))[0]
            crops[place] = crop.round().clamp(0, 255).numpy()[:, :: rng.choice([1, -1])]
    return crops
