"""Gratings, and filters that work on the spectrum of images (..., height, width)."""

from typing import Any

import numpy as np
from scipy import fft

from brainenc.core.arrays import as_tensor, float64_array, require_finite, seeded
from brainenc.core.errors import InputError, height_and_width, positive_number, whole_number

# No difference of Gaussians is narrower than their limit as the two widths meet. Centred here, that limit is at half
# height at 1.4 and 4.7 cycles per degree and within 0.3 % of its peak at 3, which are the figures of Kay et al. (2013).
BAND_CENTRE = 2.9


def visual_field(size: int | tuple[int, int], field_of_view: float) -> tuple[np.ndarray, np.ndarray]:
    """Give y (height, 1) and x (width,) of the pixels, given the degrees across the longer side."""
    sides = height_and_width("size", size)
    pixel = positive_number("field_of_view", field_of_view) / max(sides)
    down, right = ((np.arange(side) - (side - 1) / 2) * pixel for side in sides)
    return -down[:, None], right


def grating(
    size: int | tuple[int, int], field_of_view: float, frequency: float, orientation: Any = 0, phase: Any = 0
) -> np.ndarray:
    """Draw sinusoids, one for each broadcast orientation and phase.

    Args:
        size: pixels, one side or (height, width).
        field_of_view: degrees across the longer side.
        frequency: cycles per degree.
        orientation: of the stripes, in degrees anticlockwise from horizontal; a number or an array (...).
        phase: degrees, likewise. 0 puts a bright stripe through the centre.

    Returns:
        Images (..., height, width) between -1 and 1.
    """
    y, x = visual_field(size, field_of_view)
    if 2 * positive_number("frequency", frequency) * field_of_view >= max(len(y), len(x)):
        raise InputError(f"{frequency:g} cycles per degree need over {2 * frequency * field_of_view:g} px; raise size")
    angle = np.deg2rad(np.asarray(orientation, float))[..., None, None]
    shift = np.deg2rad(np.asarray(phase, float))[..., None, None]
    return np.cos(2 * np.pi * frequency * (y * np.cos(angle) - x * np.sin(angle)) + shift)


def band_pass(images: Any, field_of_view: float) -> np.ndarray:
    """Apply the zero-mean filter of Kay et al. (2013), with a gain of 1 near 3 cycles per degree. Borders are mirrored.

    Args:
        images: (..., height, width).
        field_of_view: degrees across the longer side.

    Returns:
        The filtered images, in the same shape and unit.
    """
    values = _images(images)
    pixel = positive_number("field_of_view", field_of_view) / max(values.shape[-2:])
    down, right = (np.arange(side) / (2 * side * pixel * BAND_CENTRE) for side in values.shape[-2:])
    squared = down[:, None] ** 2 + right**2
    gain = squared * np.exp(1 - squared)
    return fft.idctn(fft.dctn(values, axes=(-2, -1)) * gain, axes=(-2, -1))


def phase_scramble(images: Any, seed: int | np.random.Generator = 0) -> np.ndarray:
    """Give images independent random phases.

    Args:
        images: (..., height, width).
        seed: for the phases.

    Returns:
        Images of the same shape, amplitude spectra and means.
    """
    values = _images(images)
    phases = np.angle(fft.rfft2(np.random.default_rng(seed).standard_normal(values.shape)))  # those of a real image
    phases[..., 0, 0] = 0
    return fft.irfft2(fft.rfft2(values) * np.exp(1j * phases), values.shape[-2:])


def pink_noise(count: int, size: int | tuple[int, int], seed: int = 0) -> np.ndarray:
    """Draw noise whose power falls as 1 / frequency (Vu et al. 2011).

    Args:
        count: of images.
        size: pixels, one side or (height, width).
        seed: for the draws.

    Returns:
        Images (count, height, width) of mean 0 and variance 1.
    """
    height, width = height_and_width("size", size)
    frequency = np.hypot(fft.fftfreq(height)[:, None], fft.rfftfreq(width))
    frequency[0, 0] = np.inf
    rng = seeded(seed)
    white = rng.standard_normal((whole_number("count", count), height, width))
    noise = fft.irfft2(fft.rfft2(white) / np.sqrt(frequency), (height, width))
    return noise / noise.std((1, 2), keepdims=True)


def _images(images: object) -> np.ndarray:
    values = as_tensor(images, "images")
    if values.ndim < 2 or values.numel() == 0:
        raise InputError(f"images must have shape (..., height, width); got {tuple(values.shape)}")
    require_finite(values if values.ndim > 2 else values[None], "images")
    return float64_array(values)
