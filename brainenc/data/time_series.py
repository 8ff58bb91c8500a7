"""BOLD time series under a stream of stimuli."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from brainenc.core.arrays import Array, Labels, Rows, as_tensor, some_voxels, to_numpy, varying_columns
from brainenc.core.errors import InputError, positive_number, whole_number
from brainenc.data.frames import ABSENT
from brainenc.data.images import image_size_of, luminance
from brainenc.data.splits import run_codes
from brainenc.data.stimuli import Kind, Stimuli, StimulusView, as_stimuli
from brainenc.solvers.fields.haemodynamics import DURATION

N_BLOCKS = 10
LONGEST_TR = 10  # seconds
RAW_BASELINE = 5  # a scanner's own values lie many standard deviations above zero


def checked_tr(tr: Any) -> float:
    if positive_number("tr", tr) > LONGEST_TR:
        raise InputError(f"tr is the time between volumes in seconds, at most {LONGEST_TR}; got {tr}")
    return float(tr)


def checked_delays(delays: object) -> list[int]:
    listed = [whole_number("each delay, in volumes,", delay, minimum=0) for delay in np.ravel(np.array(delays, object))]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"delays must be one or more different numbers of volumes; got {delays!r}")
    return listed


def has_baseline(run: Array) -> bool:
    """Tell whether many voxels have a baseline. Not all need one, since those outside the head are only noise."""
    sample = varying_columns(some_voxels(run))
    if not sample.size:
        return False
    low, middle, high = np.percentile(sample, [16, 50, 84], axis=0)  # a spike would inflate the standard deviation
    return float(np.mean(middle > RAW_BASELINE * (high - low) / 2)) > 0.2


def lagged_rows(n_volumes: int, tr: float, runs: Labels | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Find the rows (n_volumes, n_lags) that still affect each volume, latest first, and mark those in its own run."""
    return delayed_rows(n_volumes, np.arange(math.ceil(DURATION / checked_tr(tr))), runs)


def delayed_rows(n_volumes: int, delays: object, runs: Labels | None) -> tuple[np.ndarray, np.ndarray]:
    rows = np.arange(n_volumes)[:, None] - np.asarray(delays)
    codes = run_codes(runs, n_volumes)
    if (np.diff(codes) < 0).any():
        raise InputError("the volumes of each run must be consecutive rows, in the order of time")
    return rows.clip(0), (rows >= 0) & (codes[rows.clip(0)] == codes[:, None])


def time_blocks(n_volumes: int, runs: Labels | None = None) -> np.ndarray:
    """Group volumes for validation, since neighbours share noise: by run, or in blocks with under 3 runs."""
    codes = run_codes(runs, n_volumes)
    return codes if codes.max() >= 2 else np.arange(n_volumes) * N_BLOCKS // n_volumes


class _Histories(Stimuli):
    """For each volume, the stimuli of some earlier ones, read from the stream as they are indexed."""

    _blank: float

    def __init__(self, stream: Stimuli, lagged: tuple[np.ndarray, np.ndarray]) -> None:
        self.stream = stream
        self.earlier_rows, self.is_shown = lagged

    @property
    def kind(self) -> Kind:
        return "stream"

    def __getitem__(self, index: Rows) -> np.ndarray:
        rows = self.earlier_rows[index]
        distinct, places = np.unique(rows, return_inverse=True)
        frames = to_numpy(self._prepared(as_tensor(StimulusView(self.stream, distinct)[:], "stimuli")))
        histories = frames[places.reshape(rows.shape)]
        histories[~self.is_shown[index]] = self._blank
        return histories

    def _prepared(self, frames: Tensor) -> Tensor:
        return frames[:, None]


class ApertureHistories(_Histories):
    """Apertures, one a volume, as stimuli (n_volumes, n_lags, height, width).

    Each row holds what was shown in the 32 s up to its volume, latest first, so rows can be predicted, left out and
    reordered like any other stimuli.

    Args:
        apertures: (n_volumes, height, width), 0 where the screen is blank.
        tr: seconds between volumes.
        runs: (n_volumes,) each volume's run. The screen counts as blank before each.
    """

    _blank = 0

    def __init__(self, apertures: Any, tr: float, runs: Any = None) -> None:
        apertures = as_stimuli(apertures, "apertures")
        size = image_size_of(apertures.shape)
        super().__init__(apertures, lagged_rows(len(apertures), tr, runs))
        self.shape = (*self.earlier_rows.shape, *size)

    def _prepared(self, frames: Tensor) -> Tensor:
        return luminance(frames)


class StimulusHistories(_Histories):
    """A stream as the stimuli (n_volumes, n_delays, 1, ...) of `brainenc.features.Delayed`.

    Args:
        stream: (n_volumes, ...) what was shown during each volume.
        delays: each row holds what was shown these numbers of volumes before it.
        runs: (n_volumes,) each volume's run. Places before the start of a run are marked as empty.
    """

    _blank = ABSENT

    def __init__(self, stream: Any, delays: Any, runs: Any = None) -> None:
        stream = as_stimuli(stream)
        if stream.labels:
            raise InputError("delays take images or numbers; turn the labels into features first")
        super().__init__(stream, delayed_rows(len(stream), checked_delays(delays), runs))
        self.shape = (*self.earlier_rows.shape, 1, *stream.shape[1:])
        self.column_names = stream.column_names
