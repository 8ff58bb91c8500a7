"""Kay et al. (2013), transcribed term by term in float64 NumPy."""

import numpy as np
from scipy import stats


def amplitudes(image):
    """An image (150, 150) from 0 to 254 -> (8, 90, 90)."""
    padded = np.pad(np.clip(image, 0, 254) / 254 - 0.5, 15 + 6)  # the paper's margin, and room for the filters
    right, down = np.meshgrid(np.arange(14) - 6.5, np.arange(14) - 6.5)
    envelope = np.exp(-(right**2 + down**2) / (2 * 2.2486875**2))
    envelope[envelope < 0.01] = 0
    windows = np.lib.stride_tricks.sliding_window_view(padded, (14, 14))[::2, ::2]
    result = np.zeros((8, 90, 90))
    for orientation in range(8):
        angle = orientation * np.pi / 8
        for phase in (0, np.pi / 2):
            carrier = np.cos(2 * np.pi / 4 * (-down * np.cos(angle) - right * np.sin(angle)) + phase)
            wavelet = envelope * carrier / np.sum(envelope * carrier * 0.5 * carrier)
            result[orientation] += np.einsum("yxij,ij->yx", windows, wavelet) ** 2
    return np.sqrt(result)


def contrast_map(cells, r=1, s=0.5):
    return (cells**r / (s**r + cells.mean(-3, keepdims=True) ** r)).sum(-3)


def weights(shape, x, y, sigma):
    """Lengths are cells from the centre, y upward."""
    rows, columns = np.indices(shape[-2:])
    distance = (columns - (shape[-1] - 1) / 2 - x) ** 2 + ((shape[-2] - 1) / 2 - rows - y) ** 2
    return np.exp(-distance / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def response(maps, x, y, sigma, c, n, gain=1, second_order="squared"):
    """Maps (..., n_frames, rows, columns) -> (...)."""
    w = weights(maps.shape, x, y, sigma)
    deviation = maps - c * (w * maps).sum((-2, -1), keepdims=True)
    inner = {"squared": deviation**2, "linear": deviation, "none": maps}[second_order]
    return (gain * (w * inner).sum((-2, -1)) ** n).mean(-1)


def time_series(apertures, x, y, sigma, n, delay, tr):
    """The drive at a hundred times a volume, convolved with a double gamma and read in the middle of each volume."""
    drive = np.repeat(response(apertures[:, None], x, y, sigma, 0, n, second_order="none"), 100)
    t = (np.arange(len(drive)) + 0.5) * tr / 100 - delay
    hrf = (stats.gamma.pdf(t, 6) - stats.gamma.pdf(t, 16) / 6) / (5 / 6) * tr / 100
    return np.convolve(drive, hrf)[49 : len(drive) : 100]


def blotches(rng, n, n_frames=2, shape=(14, 18)):
    """Non-negative maps that are blank outside a random rectangle, and nearly uniform inside it for some stimuli."""
    maps = np.zeros((n, n_frames, *shape))
    for own in maps:
        top, left = (rng.integers(-side // 2, side - 2) for side in shape)
        texture = 1 + rng.choice([0.02, 0.3, 1]) * rng.uniform(-1, 1, own.shape)
        box = slice(None), slice(max(top, 0), top + shape[0]), slice(max(left, 0), left + shape[1])
        own[box] = rng.uniform(0.1, 2) * texture[box]
    return maps
