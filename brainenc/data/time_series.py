"""BOLD time series under a sequence of apertures."""

import math
from typing import Any

import numpy as np

from brainenc.core.arrays import as_tensor, to_numpy
from brainenc.core.errors import InputError, positive_number
from brainenc.data.splits import group_codes
from brainenc.data.stimuli import StimulusView, as_stimuli, image_size_of, luminance
from brainenc.solvers.haemodynamics import DURATION

N_BLOCKS = 10
LONGEST_TR = 10  # seconds


def checked_tr(tr: Any) -> float:
    if positive_number("tr", tr) > LONGEST_TR:
        raise InputError(f"tr is the time between volumes in seconds, at most {LONGEST_TR}; got {tr}")
    return float(tr)


def lagged_rows(n_volumes: int, tr: float, runs: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """For each volume, the rows (n_volumes, n_lags) that still affect it, latest first, and which lie in its run."""
    rows = np.arange(n_volumes)[:, None] - np.arange(math.ceil(DURATION / checked_tr(tr)))
    codes = np.zeros(n_volumes, np.int64) if runs is None else group_codes(runs, n_volumes)
    if (np.diff(codes) < 0).any():
        raise InputError("the volumes of each run must be consecutive rows, in the order of time")
    return rows.clip(0), (rows >= 0) & (codes[rows.clip(0)] == codes[:, None])


def time_blocks(n_volumes: int, runs: Any = None) -> np.ndarray:
    """What validation keeps whole, since neighbouring volumes share noise: the runs, or blocks if there are under 3."""
    codes = np.zeros(n_volumes, np.int64) if runs is None else group_codes(runs, n_volumes)
    return codes if codes.max() >= 2 else np.arange(n_volumes) * N_BLOCKS // n_volumes


class ApertureHistories:
    """Apertures (n_volumes, height, width), one a volume, as stimuli (n_volumes, n_lags, height, width).

    Each row holds what was shown in the 32 s up to its volume, latest first, so rows can be predicted, left out and
    reordered like any other stimuli. The screen counts as blank before each of the `runs` (n_volumes,).
    """

    def __init__(self, apertures: Any, tr: float, runs: Any = None) -> None:
        self._apertures = as_stimuli(apertures, "apertures")
        size = image_size_of(self._apertures.shape)
        self._rows, self._shown = lagged_rows(len(self._apertures), tr, runs)
        self.shape = (*self._rows.shape, *size)

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> np.ndarray:
        rows = self._rows[index]
        distinct, places = np.unique(rows, return_inverse=True)
        frames = to_numpy(luminance(as_tensor(StimulusView(self._apertures, distinct)[:], "apertures")))
        histories = frames[places.reshape(rows.shape)]
        histories[~self._shown[index]] = 0
        return histories
