"""A simulated V1, V2 and V3.

It shares no code with the feature models, and none of them can express it exactly. Images pass through log-Gabor
filters in the Fourier domain and divisive normalisation. A voxel pools the result under a Gaussian field, with its
own frequency and orientation preference, partly as mean contrast and partly as variation in contrast (more so from V1
to V3), and compresses the sum.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.devices import pooling_weights
from brainenc.core.memory import cache_chunks, chunks, empty
from brainenc.core.products import product
from brainenc.core.progress import track

FIELD_OF_VIEW = 20.0  # degrees across the image
BAND_WAVELENGTHS = (5.0, 10.0, 20.0)  # pixels
N_ORIENTATIONS = 4
MAP_SIDE = 32
SHARED_NOISE_SOURCES = 20
SHARED_NOISE_FRACTION = 0.2


@dataclass(frozen=True)
class Area:
    share: float  # of all voxels
    size_slope: float  # growth of the field's sigma with eccentricity
    exponent: float
    second_order: float  # weight of variation in contrast against mean contrast
    mean_reliability: float  # the signal's share of single-trial variance


# Reliabilities are low, as in vim-1, where models predict 17 to 40 % of these areas' voxels (Kay et al. 2008).
AREAS = {
    "V1": Area(0.3, 0.10, 0.6, 0.1, 0.06),
    "V2": Area(0.37, 0.15, 0.5, 0.4, 0.04),
    "V3": Area(0.33, 0.22, 0.4, 0.6, 0.02),
}


class SimulatedCortex:
    """Voxels with planted receptive fields.

    `truth` holds, for each voxel: `x`, `y` and `sigma` in degrees; the preferred `wavelength` in pixels and
    `orientation` in degrees; and `reliability`, the signal's share of the variance of single trials.
    """

    def __init__(self, n_voxels: int, rng: np.random.Generator) -> None:
        self._rng = rng
        bounds = np.cumsum([area.share for area in AREAS.values()])[:-1] * n_voxels
        self.rois = np.array(list(AREAS))[np.searchsorted(bounds, np.arange(n_voxels), side="right")]
        areas = [AREAS[name] for name in self.rois]
        eccentricity = 0.45 * FIELD_OF_VIEW * rng.uniform(0.1, 1, n_voxels) ** 1.5  # the fovea has more cortex
        polar_angle = rng.uniform(0, 2 * np.pi, n_voxels)
        slope = np.array([area.size_slope for area in areas])
        mean_reliability = np.array([area.mean_reliability for area in areas])
        self.truth = {
            "x": eccentricity * np.cos(polar_angle),
            "y": eccentricity * np.sin(polar_angle),
            "sigma": (0.4 + slope * eccentricity) * rng.lognormal(0, 0.15, n_voxels),
            "wavelength": (5 + eccentricity) * rng.lognormal(0, 0.25, n_voxels),
            "orientation": rng.uniform(0, 180, n_voxels),
            "reliability": rng.beta(0.3, 0.3 * (1 / mean_reliability - 1)),  # most voxels are mostly noise
        }
        self._exponent = np.array([area.exponent for area in areas])
        self._second_order = np.array([area.second_order for area in areas])
        loadings = rng.standard_normal((SHARED_NOISE_SOURCES, n_voxels))
        self._noise_loadings = loadings / np.linalg.norm(loadings, axis=0)

    def signal(self, images: np.ndarray) -> np.ndarray:
        """Simulate noise-free responses (n, n_voxels) to square images (n, side, side) from 0 to 255."""
        maps = _contrast_maps(torch.from_numpy(images))
        total = maps.mean(1)
        first_order = np.empty((len(images), len(self.rois)), np.float32)
        second_order = np.empty_like(first_order)
        for voxels in chunks(len(self.rois), 8 * maps[0].nbytes):
            fields = self._fields(voxels)
            tuning = self._tuning(voxels)
            weights = (tuning[:, :, None] * fields[:, None]).flatten(1)
            first_order[:, voxels] = product(maps.flatten(1), weights.T).numpy()
            variance = total.square() @ fields.T - (total @ fields.T).square()
            second_order[:, voxels] = variance.clamp_min(0).sqrt().numpy()
        drive = (1 - self._second_order) * first_order + self._second_order * 2 * second_order
        return (drive**self._exponent).astype(np.float32)

    def measure(self, standardised_signal: np.ndarray) -> np.ndarray:
        """Simulate one noisy trial (n, n_voxels) for each row of a signal of unit variance.

        Part of the noise is shared.
        """
        private = self._rng.standard_normal(standardised_signal.shape)
        shared = self._rng.standard_normal((len(private), SHARED_NOISE_SOURCES)) @ self._noise_loadings
        noise = math.sqrt(1 - SHARED_NOISE_FRACTION) * private + math.sqrt(SHARED_NOISE_FRACTION) * shared
        reliability = self.truth["reliability"]
        return (np.sqrt(reliability) * standardised_signal + np.sqrt(1 - reliability) * noise).astype(np.float32)

    def _fields(self, voxels: slice) -> Tensor:
        """Build the receptive fields: Gaussian weights (voxels, MAP_SIDE²) that sum to 1."""
        x, y, sigma = (self.truth[key][voxels, None, None] for key in ("x", "y", "sigma"))
        degrees = ((np.arange(MAP_SIDE) + 0.5) / MAP_SIDE - 0.5) * FIELD_OF_VIEW
        exponent = ((degrees - x) ** 2 + (-degrees[:, None] - y) ** 2) / (2 * sigma**2)
        weights = np.exp(-exponent) * (exponent < 20)  # subnormal numbers would slow the products
        return torch.from_numpy(weights / weights.sum((1, 2), keepdims=True)).float().flatten(1)

    def _tuning(self, voxels: slice) -> Tensor:
        """Build the tuning: weights (voxels, bands * orientations) that sum to 1."""
        wavelength = self.truth["wavelength"][voxels, None, None]
        orientation = self.truth["orientation"][voxels, None, None]
        by_band = np.exp(-0.5 * (np.log2(np.array(BAND_WAVELENGTHS)[:, None] / wavelength) / 0.8) ** 2)
        angles = np.arange(N_ORIENTATIONS) * np.pi / N_ORIENTATIONS
        weights = by_band * (1 + 0.4 * np.cos(2 * (angles - np.deg2rad(orientation))))
        return torch.from_numpy(weights / weights.sum((1, 2), keepdims=True)).float().flatten(1)


def _log_gabor_filters(side: int) -> Tensor:
    """Build one-sided frequency responses (bands * orientations, side, side)."""
    fx = np.fft.fftfreq(side)
    fy = -fx[:, None]
    radius = np.maximum(np.hypot(fx, fy), 1e-9)
    filters = []
    for wavelength in BAND_WAVELENGTHS:
        for stripes in np.arange(N_ORIENTATIONS) * np.pi / N_ORIENTATIONS:
            alignment = np.maximum(np.cos(np.arctan2(fy, fx) - stripes - np.pi / 2), 0)
            filters.append(np.exp(-0.5 * (np.log2(radius * wavelength) / 0.6) ** 2) * alignment**3)
    bank = np.stack(filters)
    return torch.from_numpy(bank * (bank > 1e-6)).float()


def _contrast_maps(images: Tensor) -> Tensor:
    """Compute normalised local contrast (n, bands * orientations, MAP_SIDE²)."""
    side = images.shape[-1]
    margin = side // 8  # mirrored, so that opposite edges do not meet in the transform
    filters = _log_gabor_filters(side + 2 * margin)
    inside = slice(margin, margin + side)
    down = pooling_weights(MAP_SIDE, side, filters)
    across = down.repeat_interleave(2, 1).T  # real and imaginary parts alternate along a row
    filters = filters.to(torch.complex64)
    maps = empty((len(images), len(filters), MAP_SIDE**2), down)
    for rows in track(cache_chunks(len(images), 4 * filters.nbytes, images.device), "simulating"):
        padded = functional.pad(images[rows, None].float() / 255, [margin] * 4, mode="reflect")
        bands = torch.fft.ifft2(torch.fft.fft2(padded) * filters)[..., inside, inside]
        amplitude = (down @ torch.view_as_real(bands).flatten(-2).square() @ across).sqrt()
        maps[rows] = (amplitude / (0.03 + amplitude.mean(1, keepdim=True))).flatten(2)
    return maps
