"""The images and simulated voxels that most suites share."""

import os
import tempfile
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image

from brainenc.check import simulated
from brainenc.data import load_demo
from brainenc.evaluation import average_repeats, pearson_r
from brainenc.features import GaborPyramid


@dataclass(frozen=True)
class Size:
    """`n_sparse` is the number of voxels for the sparse heads."""

    n_train: int
    n_test: int
    n_voxels: int
    n_sparse: int
    side: int


VIM1 = Size(1750, 120, 5512, 1331, 128)  # Vu et al. (2011) fitted the 1,331 voxels of V1
TOY = Size(60, 12, 24, 6, 16)


def photograph_folder() -> Path | None:
    folder = Path(os.environ.get("BRAINENC_DATA", "")) / "photos"
    return folder if folder.is_dir() else None


@dataclass(frozen=True)
class Workload:
    """Crops of real photographs (n_train + n_test, side, side), and simulated voxels."""

    size: Size
    images: np.ndarray
    responses: np.ndarray
    test_responses: np.ndarray
    description: str
    truth: dict[str, np.ndarray]

    @classmethod
    def make(cls, size: Size, photos: Path | None) -> "Workload":
        with tempfile.TemporaryDirectory(prefix="simulated_noise_") as folder:
            if photos is None and find_spec("skimage") is None:  # it carries the demo's photographs
                photos = Path(folder)
                for number, image in enumerate(simulated.images(12, 512)):
                    Image.fromarray(image.transpose(1, 2, 0)).save(photos / f"{number}.png")
            data = load_demo(
                n_train=size.n_train, n_test=size.n_test, n_voxels=size.n_voxels, image_size=size.side, photos=photos
            )
        images = np.concatenate([data.stimuli, data.test_stimuli[: size.n_test]]).astype(np.float32) / 255
        test = average_repeats(data.test_responses, np.arange(len(data.test_responses)) % size.n_test)
        return cls(size, images, data.responses.numpy(), test.float().numpy(), data.credit, data.truth)

    def split(self, rows: Any) -> tuple[Any, Any]:
        """The training and test parts of anything with a row for each image."""
        return rows[: self.size.n_train], rows[self.size.n_train :]

    @torch.no_grad()
    def gabor(self, output: str = "log_sqrt") -> torch.Tensor:
        return GaborPyramid(output=output).fit(self.split(self.images)[0])(self.images)

    def spread_of_voxels(self, count: int) -> np.ndarray:
        """Some of the first `n_sparse`, at even quantiles of their reliability."""
        n = self.size.n_sparse
        return np.argsort(self.truth["reliability"][:n])[((np.arange(count) + 0.5) * n / count).astype(int)]

    def mean_r(self, predictions: Any, voxels: Any = slice(None)) -> float:
        """Constant predictions count as 0."""
        return float(pearson_r(self.test_responses[:, voxels], predictions).nan_to_num().mean())

    def write(self, folder: Path) -> list[str]:
        """Returns the arguments that read it from there."""
        stimuli, test_stimuli = self.split(self.images)
        arrays = {"stimuli": stimuli, "responses": self.responses}
        return write_arrays(folder, arrays | {"test_stimuli": test_stimuli, "test_responses": self.test_responses})


def write_arrays(folder: Path, arrays: dict[str, np.ndarray]) -> list[str]:
    for name, array in arrays.items():
        np.save(folder / name, array)
    return ["data=arrays", "data.simulated=true", *(f"data.{name}={folder / name}.npy" for name in arrays)]
