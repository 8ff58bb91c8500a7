"""The shared workload, timing, and the table of targets."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from brainenc.data import load_demo
from brainenc.evaluation import average_repeats, pearson_r
from brainenc.features import GaborPyramid

N_TRAIN, N_TEST, N_VOXELS = 1750, 120, 5512
N_V1 = 1331  # the voxels of Vu et al. (2011)


def photograph_folder() -> Path | None:
    folder = Path(os.environ.get("BRAINENC_DATA", "")) / "photos"
    return folder if folder.is_dir() else None


@dataclass(frozen=True)
class Workload:
    """vim-1's size: crops of real photographs (1870, 128, 128), and simulated voxels."""

    images: np.ndarray
    responses: np.ndarray
    test_responses: np.ndarray
    description: str
    truth: dict[str, np.ndarray]

    @classmethod
    def make(cls) -> "Workload":
        data = load_demo(n_train=N_TRAIN, n_test=N_TEST, n_voxels=N_VOXELS, photos=photograph_folder())
        images = np.concatenate([data.stimuli, data.test_stimuli[:N_TEST]]).astype(np.float32) / 255
        test = average_repeats(data.test_responses, np.arange(len(data.test_responses)) % N_TEST)
        return cls(images, data.responses.numpy(), test.float().numpy(), data.credit, data.truth)

    @torch.no_grad()
    def gabor(self, output: str = "log_sqrt") -> torch.Tensor:
        return GaborPyramid(output=output).fit(self.images[:N_TRAIN])(self.images)

    def spread_of_voxels(self, count: int) -> np.ndarray:
        """Some of the first `N_V1`, at even quantiles of their reliability."""
        return np.argsort(self.truth["reliability"][:N_V1])[((np.arange(count) + 0.5) * N_V1 / count).astype(int)]

    def mean_r(self, predictions: Any, voxels: Any = slice(None)) -> float:
        """Constant predictions count as 0."""
        return float(pearson_r(self.test_responses[:, voxels], predictions).nan_to_num().mean())


@dataclass(frozen=True)
class Timing:
    seconds: list[float]
    output: Any

    @property
    def best(self) -> float:
        return min(self.seconds)

    def row(self, name: str, remark: str = "", factor: float = 1) -> None:
        spread = f"(median {factor * np.median(self.seconds):.2f} of {len(self.seconds)})"
        print(f"  {name:<62}{factor * self.best:>8.3f} s {spread:<22} {remark}", flush=True)


def race(entrants: dict[str, Callable[[], Any]], rounds: int, device: torch.device) -> dict[str, Timing]:
    """Time the entrants in turn, round after round, so that a machine's slow spells fall on all of them."""
    seconds: dict[str, list[float]] = {name: [] for name in entrants}
    outputs = {}
    for _ in range(rounds):
        for name, entrant in entrants.items():
            time.sleep(0.3)  # lets the previous library's threads stop spinning
            start = time.perf_counter()
            outputs[name] = entrant()
            if device.type != "cpu":
                torch.get_device_module(device).synchronize()
            seconds[name].append(time.perf_counter() - start)
    return {name: Timing(seconds[name], outputs[name]) for name in entrants}


@dataclass(frozen=True)
class Target:
    name: str
    measured: float
    limit: float
    is_ceiling: bool = False

    @property
    def met(self) -> bool:
        return self.measured <= self.limit if self.is_ceiling else self.measured >= self.limit

    def __str__(self) -> str:
        bound = f"{'at most' if self.is_ceiling else 'at least'} {self.limit:g}"
        return f"  {'met   ' if self.met else 'MISSED'} {self.name:<62}{self.measured:>10.4g}  ({bound})"
