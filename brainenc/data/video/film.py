"""Films from video files, folders of frames and arrays. Their frames wait in a temporary file, and not in memory."""

import hashlib
import itertools
import math
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.core.arrays import Rows, to_numpy
from brainenc.core.errors import InputError, height_and_width, optional, positive_number
from brainenc.core.memory import chunks
from brainenc.data.images import resize
from brainenc.data.io.array_files import open_array, split_source
from brainenc.data.io.image_folder import ImageFolder, holds_images
from brainenc.data.stimuli import Stimuli, as_stimuli
from brainenc.data.video.decoding import Size, TimedFrame, is_video, usual_size, video_frames


def content_hash(values: np.ndarray) -> int:
    """Hash an array's bytes to an int64. Model and result files store these values, so they must never change."""
    content = np.ascontiguousarray(values).data
    return int.from_bytes(hashlib.sha1(content, usedforsecurity=False).digest()[:8], "little", signed=True)


class FrameFile:
    """Frames (1 or 3, height, width) of one shape and type, numbered as they come. Equal ones are kept once."""

    def __init__(self) -> None:
        self.shape: tuple[int, ...] = ()
        self.dtype = np.dtype(np.uint8)
        self.identities: list[int] = []
        self.extremes = (math.inf, -math.inf)
        self._numbers: dict[int, int] = {}
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def add(self, frame: np.ndarray, name: object) -> int:
        """Keep a frame of the film of this `name`, and return its number."""
        if not self.identities:
            self.shape = frame.shape
            self.dtype = frame.dtype
        if (frame.shape, frame.dtype) != (self.shape, self.dtype):
            raise InputError(
                f"{name} has frames of {frame.shape} {frame.dtype}, and earlier ones are {self.shape} {self.dtype}; "
                "give films of one kind, and set data.image_size if their proportions differ"
            )
        frame = np.ascontiguousarray(frame)
        identity = content_hash(frame)
        if identity not in self._numbers:
            lowest, highest = float(frame.min()), float(frame.max())
            if not math.isfinite(lowest + highest):
                raise InputError(f"{name} has a frame with NaN or inf; mend it")
            self.extremes = min(self.extremes[0], lowest), max(self.extremes[1], highest)
            self._file.seek(0, os.SEEK_END)
            if self._file.write(frame.data) != frame.nbytes:
                raise InputError(f"there is no room for the frames of {name}; set TMPDIR to a larger disk")
            self._numbers[identity] = len(self.identities)
            self.identities.append(identity)
        return self._numbers[identity]

    def read(self, numbers: np.ndarray) -> np.ndarray:
        """Read frames (n, 1 or 3, height, width) by their numbers (n,)."""
        frames = np.empty((len(numbers), *self.shape), self.dtype)
        starts = np.flatnonzero(np.diff(numbers, prepend=-2) != 1)
        for start, stop in itertools.pairwise([*starts, len(numbers)]):
            self._file.seek(int(numbers[start]) * frames[0].nbytes)
            self._file.readinto(frames[start:stop].data)
        return frames


class Film(Stimuli):
    """The frames (n_frames, 1 or 3, height, width) of one film, read as they are indexed. `read_film` makes one.

    Args:
        frames: where they are kept.
        numbers: (n_frames,) their places there.
        times: (n_frames,) the seconds at which each appears, from 0.
        duration: seconds until the last one ends.
    """

    def __init__(self, frames: FrameFile, numbers: np.ndarray, times: np.ndarray, duration: float) -> None:
        self.frames = frames
        self.numbers = numbers
        self.times = times
        self.duration = duration
        self.shape = (len(numbers), *frames.shape)

    def __getitem__(self, rows: Rows) -> np.ndarray:
        numbers = self.numbers[rows]
        return self.frames.read(np.ravel(numbers)).reshape(*np.shape(numbers), *self.frames.shape)

    @property
    def fps(self) -> float:
        """The mean number of frames a second."""
        return len(self) / self.duration

    def on_screen(self, seconds: np.ndarray) -> np.ndarray:
        """Find what is shown at some times.

        Args:
            seconds: (n,) from the film's start.

        Returns:
            (n,) the frames' `numbers`.
        """
        return self.numbers[(self.times.searchsorted(seconds, "right") - 1).clip(0)]


class FilmReader:
    """Reads films into one `FrameFile`, each file once. `fps` is the rate of those that state none."""

    def __init__(self, fps: float | None, image_size: int | tuple[int, int] | None) -> None:
        self.frames = FrameFile()
        self._fps = optional(positive_number, "fps", fps)
        self._size = None if image_size is None else height_and_width("image_size", image_size)
        self._films: dict[str, Film] = {}

    def read(self, source: Any) -> Film:
        if not isinstance(source, str | os.PathLike):
            return self._kept(self._at_fixed_rate(source, "the film"), "the film")
        key = os.path.abspath(Path(source).expanduser())
        if key not in self._films:
            path, _ = split_source(source)
            if is_video(path):
                self._films[key] = self._kept(video_frames(path, self._size), source)
            else:
                stored = ImageFolder(path) if holds_images(path) else open_array(source)
                self._films[key] = self._kept(self._at_fixed_rate(stored, source), source)
        return self._films[key]

    def _kept(self, frames: Iterator[TimedFrame], name: object) -> Film:
        numbers = []
        times = []
        end = 0.0
        for start, duration, pixels in frames:
            numbers.append(self.frames.add(pixels, name))
            times.append(start)
            end = start + duration
        if (np.diff(times) < 0).any():
            raise InputError(f"{name} has timestamps that run backwards; export it again")
        return Film(self.frames, np.array(numbers), np.array(times), end)

    def _at_fixed_rate(self, stored: Any, name: object) -> Iterator[TimedFrame]:
        if self._fps is None:
            raise InputError(f"{name} states no frame rate, as a video file would; give it as fps (data.fps)")
        frames = as_stimuli(stored, str(name))
        shape = frames.shape
        has_colour_last = len(shape) == 4 and shape[3] in (1, 3) and shape[1] not in (1, 3)
        if len(shape) != 3 and not has_colour_last and not (len(shape) == 4 and shape[1] in (1, 3)):
            raise InputError(
                f"{name} has shape {shape}; give frames as (n_frames, height, width), perhaps with 3 colours"
            )
        size: Size = self._size or usual_size(*(shape[1:3] if has_colour_last else shape[-2:]))
        for rows in chunks(len(frames), 32 * math.prod(shape[1:])):
            batch = to_numpy(frames.as_stored(rows))
            batch = np.moveaxis(batch, 3, 1) if has_colour_last else batch.reshape(len(batch), -1, *shape[-2:])
            resized = to_numpy(resize(batch, size))
            pixels = resized.round().astype(np.uint8) if batch.dtype == np.uint8 else resized.astype(np.float32)
            for number, frame in enumerate(pixels, rows.start):
                yield number / self._fps, 1 / self._fps, frame


def read_film(source: Any, *, fps: float | None = None, image_size: int | tuple[int, int] | None = None) -> Film:
    """Read a film, a frame at a time. A video's timestamps, rotation and pixel aspect are honoured.

    Args:
        source: a video file, a folder of frames, or an array or its file: (n_frames, height, width), perhaps with 3
            colours in second or last place.
        fps: frames a second, for a folder or an array.
        image_size: pixels, as one side or (height, width), to which frames are cropped and resampled. By default they
            shrink to a height of 96.

    Returns:
        The film, which can be indexed like an array (n_frames, 1 or 3, height, width).
    """
    return FilmReader(fps, image_size).read(source)
