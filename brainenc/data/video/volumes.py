"""What was on the screen around each volume of some runs, or during each of some clips."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from brainenc.core.arrays import Rows
from brainenc.core.errors import number_between, one_of
from brainenc.data.batches import fingerprints
from brainenc.data.frames import ABSENT
from brainenc.data.stimuli import Kind, Stimuli, origin_of
from brainenc.data.time_series import StimulusHistories, checked_delays
from brainenc.data.video.film import Film, FrameFile, content_hash
from brainenc.solvers.volume_weights import RESAMPLINGS, reach_of

FILTER_REACH = 0.5  # seconds, that a filter in time may look back or ahead
ENDED = -1  # in place of a frame's number, before and after a run


@dataclass(frozen=True)
class FilmTiming:
    """A volume lasts `tr` seconds and `n_frames`, and its row holds a `margin` of further frames on either side."""

    tr: float
    n_frames: int
    margin: int = 0
    resampling: str = "mean"

    @classmethod
    def of_volumes(cls, tr: float, fps: float, resampling: str) -> Self:
        """Put a whole number of frames into each volume, at about the rate `fps`."""
        n_frames = max(round(fps * tr), 1)
        reach = reach_of(one_of("resampling", resampling, RESAMPLINGS)) + FILTER_REACH / tr
        return cls(tr, n_frames, math.ceil(reach * n_frames), resampling)

    @property
    def fps(self) -> float:
        return self.n_frames / self.tr

    @property
    def width(self) -> int:
        return self.n_frames + 2 * self.margin


@dataclass(frozen=True)
class Screening:
    """A film that begins so many seconds into a run, and is shown for a `duration`."""

    film: Film
    onset: float
    duration: float


class FilmVolumes(Stimuli):
    """A row (width, 1 or 3, height, width) of frames for each volume or clip. Those beyond its run are `ABSENT`.

    Feature models read the `runs` themselves, and so never need these copies. Each run lists its frames' numbers.
    """

    def __init__(self, frames: FrameFile, runs: Sequence[np.ndarray], timing: FilmTiming) -> None:
        self.frames = frames
        self.runs = list(runs)
        self.timing = timing
        lengths = [math.ceil(len(numbers) / timing.n_frames) for numbers in runs]
        self.run_of_row = np.repeat(np.arange(len(runs)), lengths)
        self.volume_of_row = np.concatenate([np.arange(length) for length in lengths])
        self.shape = (sum(lengths), timing.width, *frames.shape)
        self.frame_identities = np.array(frames.identities, np.int64)
        windows = map(self._numbers, range(len(self)))
        self.identities = np.array([content_hash(self._identities_of(numbers)) for numbers in windows], np.int64)

    @classmethod
    def of_runs(
        cls,
        screenings: Sequence[Sequence[Screening]],
        lengths: Sequence[int],
        timing: FilmTiming,
        background: float | None,
    ) -> Self:
        """Place each run's films among its volumes. Between them the screen has the `background`, by default grey."""
        frames = next(shown.film.frames for of_run in screenings for shown in of_run)
        runs = []
        for of_run, n_volumes in zip(screenings, lengths, strict=True):
            times = (np.arange(n_volumes * timing.n_frames) + 0.5) / timing.fps
            numbers = np.full(len(times), ENDED)
            for shown in of_run:
                since_onset = times - shown.onset
                is_on = (since_onset >= 0) & (since_onset < shown.duration)
                numbers[is_on] = shown.film.on_screen(since_onset[is_on])
            if (is_blank := numbers == ENDED).any():
                numbers[is_blank] = frames.add(np.full(frames.shape, _level(frames, background), frames.dtype), "blank")
            runs.append(numbers)
        return cls(frames, runs, timing)

    @classmethod
    def of_clips(cls, clips: Sequence[Film]) -> Self:
        """Give each clip one row, at the rate of the fastest."""
        fps = max(clip.fps for clip in clips)
        runs = [clip.on_screen((np.arange(max(round(clip.duration * fps), 1)) + 0.5) / fps) for clip in clips]
        longest = max(map(len, runs))
        return cls(clips[0].frames, runs, FilmTiming(longest / fps, longest))

    @property
    def kind(self) -> Kind:
        return "sets"

    def __getitem__(self, index: Rows) -> np.ndarray:
        rows = np.arange(len(self))[index]
        windows = np.full((np.size(rows), *self.shape[1:]), ABSENT, np.float32)
        for window, row in zip(windows, np.ravel(rows).tolist(), strict=True):
            numbers = self._numbers(row)
            window[numbers != ENDED] = self.frames.read(numbers[numbers != ENDED])
        return windows if np.ndim(rows) else windows[0]

    def _numbers(self, row: int) -> np.ndarray:
        run = self.runs[self.run_of_row[row]]
        places = self.volume_of_row[row] * self.timing.n_frames - self.timing.margin + np.arange(self.timing.width)
        return np.where((places >= 0) & (places < len(run)), run[places.clip(0, len(run) - 1)], ENDED)

    def _identities_of(self, numbers: np.ndarray) -> np.ndarray:
        identities = np.where(numbers == ENDED, 0, self.frame_identities[numbers])
        return np.trim_zeros(identities, "b")  # a clip is the same among longer ones


class FilmHistories(StimulusHistories):
    """The histories of a stream of `FilmVolumes`, of further feature spaces, or of several of those by name."""

    def __init__(self, stream: Stimuli | Mapping[str, Any], delays: Any, runs: Any = None) -> None:
        super().__init__(stream, delays, runs)
        self.delays = checked_delays(delays)
        kinds = self.stream.kinds or {"": self.stream}
        of_volumes = np.stack([fingerprints(kind, name) for name, kind in kinds.items()], 1)
        of_histories = of_volumes[self.earlier_rows] * self.is_shown[..., None]
        self.identities = np.array([content_hash(history) for history in of_histories], np.int64)


def is_film(stimuli: Stimuli) -> bool:
    """Tell whether feature models should read these stimuli's source, since their rows would be large copies."""
    return isinstance(origin_of(stimuli)[0], FilmVolumes | FilmHistories)


def film_in(stimuli: Stimuli) -> FilmVolumes | None:
    """Find the film behind some stimuli, through any views, histories and kinds."""
    source = origin_of(stimuli)[0]
    if isinstance(source, FilmHistories):
        return film_in(source.stream)
    if source.kinds is not None:
        return next(filter(None, map(film_in, source.kinds.values())), None)
    return source if isinstance(source, FilmVolumes) else None


def middle_frames(stimuli: Stimuli) -> Stimuli | None:
    """Pick one frame (n, 1 or 3, height, width) of each row's own volume or clip, to show. None without a film."""
    source, rows, _ = origin_of(stimuli)
    if (film := film_in(stimuli)) is None or len(film) != len(source):
        return None
    length = film.timing.n_frames
    of_rows = [film.runs[film.run_of_row[row]][film.volume_of_row[row] * length :][:length] for row in rows]
    numbers = np.array([frames[len(frames) // 2] for frames in of_rows])
    return Film(film.frames, numbers, np.arange(len(numbers)), len(numbers))


def _level(frames: FrameFile, background: float | None) -> float:
    if background is not None:
        limits = (0, 255) if frames.dtype == np.uint8 else (-1e30, 1e30)
        return number_between("background", background, *limits)
    return 128 if frames.dtype == np.uint8 else sum(frames.extremes) / 2
