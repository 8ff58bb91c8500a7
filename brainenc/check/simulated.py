"""Simulated images, voxels and BOLD runs for the check, which need no file."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from brainenc.bold import Events
from brainenc.features import GaborPyramid

N_READ = 5  # features that a voxel sums
TR = 2.0


@lru_cache(2)
def images(n: int, side: int) -> np.ndarray:
    """Draw RGB bytes (n, 3, side, side), whose amplitudes fall with the frequency as those of photographs do."""
    rng = np.random.default_rng(0)
    frequencies = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
    noise = (
        rng.standard_normal((n, 1, side, side), np.float32) + rng.standard_normal((n, 3, side, side), np.float32) / 2
    )
    pink = np.fft.irfft2(np.fft.rfft2(noise) / (frequencies + 1 / side), (side, side))
    return (128 + 40 * pink / pink.std()).clip(0, 255).astype(np.uint8)


@lru_cache(2)
def gabor_features(n: int, side: int) -> Tensor:
    with torch.no_grad():
        pyramid = GaborPyramid().fit(images(n, side))
        return torch.cat([pyramid(batch) for batch in torch.from_numpy(images(n, side)).split(200)])


def voxels(features: Tensor, n_voxels: int) -> Tensor:
    """Draw responses (n, n_voxels), each the sum of a few features under half as much noise."""
    rng = np.random.default_rng(1)
    strongest = features.std(0).argsort(descending=True)[:100]
    weights = np.zeros((len(strongest), n_voxels), np.float32)
    weights[rng.integers(len(strongest), size=(N_READ, n_voxels)), np.arange(n_voxels)] = 1
    signal = features[:, strongest] @ torch.from_numpy(weights)
    noise = torch.from_numpy(rng.standard_normal(signal.shape, np.float32))
    return (signal - signal.mean(0)) / signal.std(0) + noise / 2


def bold_runs(n_runs: int, n_stimuli: int, n_voxels: int) -> tuple[list[np.ndarray], list[Events]]:
    """Draw runs (n_volumes, n_voxels) that each show every stimulus once, 6 s apart, under AR(1) noise."""
    rng = np.random.default_rng(2)
    onsets = 6.0 * np.arange(1, n_stimuli + 1)
    lags = (np.arange(0, onsets[-1] + 24, TR)[:, None] - onsets).clip(0)
    design = lags**5 * np.exp(-lags) / 21  # a gamma function with a peak of 1
    amplitudes = 2 + rng.standard_normal((n_stimuli, n_voxels))
    rho = rng.uniform(0, 0.6, n_voxels)
    runs = []
    events = []
    for _ in range(n_runs):
        order = rng.permutation(n_stimuli)
        noise = rng.standard_normal((len(design), n_voxels))
        for volume in range(1, len(design)):
            noise[volume] += rho * noise[volume - 1]
        runs.append((100 + design @ amplitudes[order] + noise / 2).astype(np.float32))
        events.append(Events(onsets, [f"image{number}" for number in order], 1.0))
    return runs, events


def scenes(n: int, n_objects: int, n_categories: int) -> np.ndarray:
    """Draw counts of objects (n, n_objects), from categories that each favour a few."""
    rng = np.random.default_rng(3)
    categories = rng.dirichlet(np.full(n_objects, 0.05), n_categories)
    mixtures = rng.dirichlet(np.full(n_categories, 0.2), n)
    return rng.poisson(25 * mixtures @ categories).astype(np.float32)


def film(n_frames: int, side: int) -> np.ndarray:
    """Draw grey frames (n_frames, side, side) of an image that wanders, at a speed that keeps changing."""
    picture = images(1, side)[0].mean(0, dtype=np.float32)
    steps = np.random.default_rng(0).integers(-2, 3, (n_frames // 8 + 1, 2)).repeat(8, 0)[:n_frames]
    return np.stack([np.roll(picture, place, (0, 1)) for place in steps.cumsum(0)])
