"""The Gabor pyramid written out one wavelet at a time in NumPy. It shares no code with brainenc's."""

import math
from collections.abc import Iterator, Sequence

import numpy as np


def wavelet_pair(
    size: tuple[int, int], x: float, y: float, frequency: float, orientation: float, bandwidth: float = 1.0
) -> np.ndarray:
    """Even and odd wavelets (2, height, width), in the units of `GaborChannels`."""
    height, width = size
    side = max(size)
    right = (np.arange(width) + 0.5 - width / 2) / side - x
    up = (height / 2 - 0.5 - np.arange(height)) / side - y
    sigma = math.sqrt(2 * math.log(2)) / (2 * math.pi * frequency) * (2**bandwidth + 1) / (2**bandwidth - 1)
    rows = np.flatnonzero(np.exp(-(up**2) / (2 * sigma**2)) >= 0.01)
    columns = np.flatnonzero(np.exp(-(right**2) / (2 * sigma**2)) >= 0.01)
    right = right[columns]
    up = up[rows, None]
    across_stripes = up * math.cos(math.radians(orientation)) - right * math.sin(math.radians(orientation))
    wavelet = np.exp(2j * math.pi * frequency * across_stripes - (right**2 + up**2) / (2 * sigma**2))
    pair = np.zeros((2, height, width))
    for plane, part in zip(pair, (wavelet.real, wavelet.imag), strict=True):
        plane[np.ix_(rows, columns)] = (part - part.mean()) / np.linalg.norm(part - part.mean())
    return pair


def layout(size: tuple[int, int], frequencies: Sequence[float]) -> Iterator[tuple[float, float, float, float]]:
    """x, y, frequency and orientation of each pair, in the order of the outputs."""
    for frequency in frequencies:
        rows, columns = (max(1, int(frequency * side / max(size) + 0.5)) for side in size)
        for orientation, row, column in np.ndindex(8, rows, columns):
            x = (column + 0.5 - columns / 2) / frequency
            y = (rows / 2 - row - 0.5) / frequency
            yield x, y, frequency, 22.5 * orientation


def dense_wavelets(size: tuple[int, int], frequencies: Sequence[float], dtype: type = np.float64) -> np.ndarray:
    """(2, n_pairs + 1, pixels). The last pair is the luminance channel: the constant wavelet, twice."""
    channels = list(layout(size, frequencies))
    bank: np.ndarray = np.full((2, len(channels) + 1, math.prod(size)), 1 / math.sqrt(math.prod(size)), dtype)
    for index, channel in enumerate(channels):
        bank[:, index] = wavelet_pair(size, *channel).reshape(2, -1)
    return bank


def dense_energy(images: np.ndarray, bank: np.ndarray) -> np.ndarray:
    """(n, n_pairs + 1), from one product."""
    even, odd = np.split(images.reshape(len(images), -1) @ bank.reshape(-1, bank.shape[2]).T, 2, axis=1)
    return even**2 + odd**2
