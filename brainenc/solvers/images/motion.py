"""Spatiotemporal Gabor filters, each the product of a horizontal, a vertical and a temporal wavelet.

A filter is G(x) G(y) G(t) exp(i (k·(x, y) + ω lag)), where the lag counts into the past. It prefers a grating that
moves along k, and with -ω one that moves against it. So one complex response to each frame serves every temporal
frequency in both directions.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import add_product, steps_like
from brainenc.core.products import product

# sRGB and CIE 1976
RGB_TO_Y = (0.212671, 0.715160, 0.072169)
GAMMA_KNEE = 0.04045
LIGHTNESS_KNEE = (6 / 29) ** 3
FAINTEST_EXPONENT = -25.0  # of a Gaussian; beyond it lie subnormal numbers, which are slow


def lightness(rgb: Tensor) -> Tensor:
    """Convert sRGB frames (n, 3, height, width) from 0 to 1 into CIE L* (n, height, width), from 0 to 100."""
    curved = ((rgb.clamp_min(GAMMA_KNEE) + 0.055) / 1.055).log_().mul_(2.4).exp_()
    red, green, blue = torch.where(rgb > GAMMA_KNEE, curved, rgb / 12.92).unbind(1)
    luminance = (RGB_TO_Y[0] * red).add_(green, alpha=RGB_TO_Y[1]).add_(blue, alpha=RGB_TO_Y[2])
    cube_root = luminance.clamp_min(LIGHTNESS_KNEE).log_().div_(3).exp_()
    return torch.where(luminance > LIGHTNESS_KNEE, 116 * cube_root - 16, (29 / 3) ** 3 * luminance)


def wavelets(offsets: Tensor, sigma: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """Sample Gabor wavelets at `offsets` (...) from their centres: cosines and sines (n_frequencies, ...)."""
    exponent = -0.5 * (offsets / sigma).square()
    envelope = exponent.clamp_min(FAINTEST_EXPONENT).exp() * (exponent > FAINTEST_EXPONENT)
    phases = 2 * math.pi * frequencies.view(-1, *[1] * offsets.ndim) * offsets
    return envelope * phases.cos(), envelope * phases.sin()


@dataclass(frozen=True)
class SpatialStage:
    """One scale's complex wavelets, for n_waves wave vectors on a grid of rows and columns.

    Attributes:
        across: (2, n_waves, columns, width) the horizontal cosines and sines.
        down: (2, n_waves, height, 2 * rows) what each of those adds to the real and the imaginary part.
    """

    across: Tensor
    down: Tensor

    @classmethod
    def of(cls, dy: Tensor, dx: Tensor, sigma: Tensor, wave_x: Tensor, wave_y: Tensor) -> Self:
        """Build it from the pixels' offsets dy (rows, height) and dx (columns, width), and wave vectors (n_waves,)."""
        cosine, sine = wavelets(dy.T, sigma, wave_y)
        down = torch.stack([torch.cat([cosine, sine], 2), torch.cat([-sine, cosine], 2)])
        return cls(torch.stack(wavelets(dx, sigma, wave_x)), down)

    def finish(self, horizontal: Tensor, n_frames: int) -> Tensor:
        """Filter the horizontal pass's result vertically: (n_frames, 2, n_waves, rows * columns)."""
        _, n_waves, n_columns, _ = self.across.shape
        of_cosine, of_sine = horizontal.view(2, n_waves, n_columns * n_frames, -1)
        parts = torch.baddbmm(of_cosine @ self.down[0], of_sine, self.down[1])
        return parts.view(n_waves, n_columns, n_frames, 2, -1).permute(2, 3, 0, 4, 1).flatten(3)


def spatial_responses(frames: Tensor, stages: list[SpatialStage], across: Tensor) -> Tensor:
    """Filter frames (n, height, width) in space: real and imaginary parts (n, 2, n_waves, n_places).

    `across` (n_wavelets, width) holds all stages' horizontal wavelets, so that one product serves them.
    """
    horizontal = product(across, frames.flatten(0, 1).T, recurring=True)  # (n_wavelets, n * height)
    by_stage = horizontal.split([stage.across[..., 0].numel() for stage in stages])
    return torch.cat([stage.finish(part, len(frames)) for stage, part in zip(stages, by_stage, strict=True)], 3)


def temporal_taps(n_taps: int, fps: float, sigma: Tensor, frequencies: Tensor) -> tuple[Tensor, Tensor]:
    """Sample the temporal cosines and sines (n_frequencies, n_taps), the earliest frame first. `sigma` is seconds."""
    lags = (n_taps / 2 - 1 - steps_like(n_taps, sigma)) / fps
    return wavelets(lags, sigma, frequencies)


def sliding(taps: Tensor, n_outputs: int) -> Tensor:
    """Lay taps (k, n_taps) out as matrices (k, n_outputs, n_outputs + n_taps - 1) that slide them along the frames."""
    padded = torch.nn.functional.pad(taps, (n_outputs - 1, n_outputs - 1))
    return padded.unfold(1, n_outputs + taps.shape[1] - 1, 1).flip(1)


def energies(spatial: Tensor, still: Tensor, cosines: Tensor, sines: Tensor, n_axes: int) -> Tensor:
    """Filter `spatial_responses` in time by `sliding` taps, and sum each quadrature pair's squares.

    Returns (n_outputs, n_channels, n_places). The channels are every wave with any `still` taps, and then for each
    temporal frequency every wave, followed by the first `n_axes` waves in the opposite direction.
    """
    taps = torch.cat([still, cosines, sines])
    filtered = product(taps.flatten(0, 1), spatial.flatten(1), recurring=True).view(*taps.shape[:2], *spatial.shape[1:])
    of_still, of_cosines, of_sines = filtered.split([len(still), len(cosines), len(sines)])
    channels = [_squared(part[:, 0], part[:, 1]) for part in of_still]
    for even, odd in zip(of_cosines, of_sines, strict=True):
        channels.append(_squared(even[:, 0] - odd[:, 1], even[:, 1] + odd[:, 0]))
        even_axes = even[:, :, :n_axes]
        odd_axes = odd[:, :, :n_axes]
        channels.append(_squared(even_axes[:, 0] + odd_axes[:, 1], even_axes[:, 1] - odd_axes[:, 0]))
    return torch.cat(channels, 1)


def _squared(real: Tensor, imaginary: Tensor) -> Tensor:
    return add_product(real * real, imaginary, imaginary)
