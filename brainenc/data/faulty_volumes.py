"""Volumes of a run that hold no measurement: dummy scans, empty or dark ones, padding and spikes."""

from collections.abc import Sequence

import numpy as np

from brainenc.core.arrays import some_voxels
from brainenc.core.errors import first_few

EARLY_VOLUMES = 40
FEWEST_VOLUMES = 20
DARK = 0.8  # of the usual brightness; and its inverse is too bright. No response comes near that
SPIKE = 8  # times the usual change from one volume to the next
SMALLEST_SPIKE = 0.03  # of the voxels' level
TO_STANDARD_DEVIATION = 1.4826  # from the median absolute deviation


def bright_volumes(run: np.ndarray) -> int:
    """Count the volumes at the start of a raw run (n_volumes, n_voxels) that came before the steady state."""
    sample = some_voxels(run).astype(np.float64)
    brightness = sample[:, np.isfinite(sample).all(0)].sum(1)
    usual = np.median(brightness[:EARLY_VOLUMES])
    spread = TO_STANDARD_DEVIATION * np.median(np.abs(brightness[:EARLY_VOLUMES] - usual))
    if len(run) < FEWEST_VOLUMES or usual <= 20 * spread:
        return 0
    excess = brightness - usual
    if excess[0] < max(0.03 * usual, 6 * spread):
        return 0
    return int(np.argmax(excess < max(0.01 * usual, 3 * spread)))


def faulty_volumes(run: np.ndarray) -> np.ndarray:
    """Mark the volumes (n_volumes,) of a run (n_volumes, n_voxels) that are empty, dark, copied or spiking."""
    sample = some_voxels(run).astype(np.float64)
    is_blank = np.isfinite(sample).mean(1) < 0.5 * np.median(np.isfinite(sample).mean(1))
    sample = sample[:, np.isfinite(sample[~is_blank]).all(0)]
    if len(sample) < FEWEST_VOLUMES or not sample.size:
        return is_blank
    levels = np.median(sample[~is_blank], 0)  # (n_voxels,)
    sample[is_blank] = levels
    changes = _root_mean_square(np.diff(sample, axis=0))  # (n_volumes - 1,)
    is_noisy = np.percentile(changes, 25) > 0  # a simulation without noise may well stand still

    is_faulty = is_blank.copy()
    brightness = sample.mean(1)
    usual = np.median(brightness)
    spread = TO_STANDARD_DEVIATION * np.median(np.abs(brightness - usual))
    if usual > 50 * spread > 0:  # raw values
        is_faulty |= (brightness < DARK * usual) | (brightness > usual / DARK)
    if is_noisy and len(levels) >= 4 and np.median(changes) < 20 * np.percentile(changes, 25):
        is_faulty |= ~sample.any(1)
        is_faulty[1:] |= changes == 0
        is_faulty |= _spikes(sample, changes, _root_mean_square(levels[None])[0])
    return is_faulty if is_faulty.mean() < 0.5 else is_blank


def listed_volumes(is_faulty: Sequence[np.ndarray]) -> str:
    """Say which volumes are marked, given a mask (n_volumes,) for each run; "" if none is."""
    places = [
        f"run {run}: {first_few(np.flatnonzero(marks) + 1, 4)}" for run, marks in enumerate(is_faulty, 1) if marks.any()
    ]
    listed = "; ".join(places[:4]) + "; ..." * (len(places) > 4)
    return f"some volumes are empty, dark, copied or spikes ({listed}, counting from 1)" if places else ""


def _spikes(sample: np.ndarray, changes: np.ndarray, level: float) -> np.ndarray:
    """Mark the volumes that lie far from those around them. A response rises and falls too slowly for that."""
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(sample, ((2, 2), (0, 0)), "reflect"), 5, 0)
    departures = _root_mean_square(sample - np.median(windows, 2))
    limit = max(SPIKE * np.percentile(changes, 75), SMALLEST_SPIKE * level)
    return departures > limit


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(values).mean(1))
