"""Motion energy as the equations give it: one dense filter at a time, in NumPy."""

import numpy as np


def grating(n_frames, side, fps, cycles, hertz, direction):
    """Frames of a grating that moves at `direction` degrees anticlockwise from rightward."""
    x, y = np.meshgrid(np.linspace(-0.5, 0.5, side), np.linspace(0.5, -0.5, side))
    along = x * np.cos(np.radians(direction)) + y * np.sin(np.radians(direction))
    return np.cos(2 * np.pi * (cycles * along - hertz * np.arange(n_frames)[:, None, None] / fps))


def dense_motion_energy(frames, fps, channels, temporal_envelope=0.3):
    """Log amplitudes (n_frames, n_filters) of the filters that `channels` describes."""
    n, height, width = frames.shape
    x, y = np.meshgrid(np.linspace(-0.5, 0.5, width) * width / height, np.linspace(0.5, -0.5, height))
    n_taps = int(2 * fps / 3)
    window = np.arange(n_taps) / n_taps - 0.5  # from the latest frame to the earliest
    outputs = []
    for centre_x, centre_y, cycles, hertz, direction, sigma in np.array([*map(np.asarray, vars(channels).values())]).T:
        angle = np.radians(np.nan_to_num(direction))
        along = (x - centre_x) * np.cos(angle) + (y - centre_y) * np.sin(angle)
        spatial = np.exp(-((x - centre_x) ** 2 + (y - centre_y) ** 2) / (2 * sigma**2) + 2j * np.pi * cycles * along)
        temporal = np.exp(-(window**2) / (2 * temporal_envelope**2) + 2j * np.pi * hertz * window * n_taps / fps)
        outputs.append(np.convolve(frames.reshape(n, -1) @ spatial.ravel(), temporal)[(n_taps - 1) // 2 :][:n])
    return np.log(np.abs(outputs).T + 1e-5)
