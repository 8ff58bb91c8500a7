"""Video files, decoded one frame at a time by PyAV."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.errors import InputError
from brainenc.data.io.damage import reading

VIDEO_SUFFIXES = (".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg", ".ogv", ".wmv", ".ts", ".flv")
USUAL_HEIGHT = 96  # pixels, as in Nishimoto et al. (2011)
MOST_MISSING = 0.25  # seconds, by which the frames may end before the time that the file states

Size = tuple[int, int]
TimedFrame = tuple[float, float, np.ndarray]  # its start and its duration in seconds, and its pixels


def is_video(path: Path) -> bool:
    return path.suffix.lower() in VIDEO_SUFFIXES


def usual_size(height: float, width: float) -> Size:
    """Shrink a picture to the usual height, with its proportions kept."""
    zoom = min(USUAL_HEIGHT / height, 1)
    return max(round(zoom * height), 1), max(round(zoom * width), 1)


def video_frames(path: Path, size: Size | None) -> Iterator[TimedFrame]:
    """Yield RGB frames (3, height, width) as a player shows them, cropped about the centre to any `size`."""
    import av  # slow to load

    # A playlist could name other files or addresses. With an open file and no protocols, it cannot.
    with (
        reading(path, av.FFmpegError),
        path.open("rb") as file,
        av.open(file, "r", options={"protocol_whitelist": "none"}) as container,
    ):
        if not container.streams.video:
            raise InputError(f"{path} holds no video; give a film")
        stream = container.streams.video[0]
        stream.codec_context.options = {"err_detect": "explode"}  # or damage would be painted over
        step = 1 / float(stream.guessed_rate or stream.average_rate or 25)
        aspect = float(stream.sample_aspect_ratio or 1)
        first = None
        end = 0.0
        for packet in container.demux(stream):
            frames = [] if packet.is_corrupt else packet.decode()
            if packet.is_corrupt or any(frame.is_corrupt for frame in frames):
                raise InputError(f"{path} is damaged or cut after {end:.1f} s; copy or export it again")
            for frame in frames:
                stamp = end + (first or 0) if frame.time is None else frame.time
                first = stamp if first is None else first
                duration = float(frame.duration * frame.time_base) if frame.duration and frame.time_base else step
                end = stamp - first + duration
                yield stamp - first, duration, _as_shown(frame, aspect, size)
        stated = _stated_seconds(container, stream)
        if first is None or end + first < stated - max(MOST_MISSING, 3 * step):
            raise InputError(f"{path} is cut: it ends after {end:.1f} s of {stated:.1f}; copy or export it again")


def _stated_seconds(container: Any, stream: Any) -> float:
    """Read how long the file says that its video is, or 0. The container's own time may be that of the sound."""
    if stream.duration is not None:
        return float(stream.duration * stream.time_base)
    if (text := stream.metadata.get("DURATION")) is not None:
        return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))
    return (container.duration or 0) / 1e6 * (len(container.streams) == 1)


def _as_shown(frame: Any, aspect: float, size: Size | None) -> np.ndarray:
    quarter_turns = round(frame.rotation / 90) % 4  # anticlockwise
    is_turned = quarter_turns % 2 == 1
    sides = (frame.height, frame.width * aspect)
    shown_height, shown_width = sides[::-1] if is_turned else sides
    height, width = size or usual_size(shown_height, shown_width)
    zoom = max(height / shown_height, width / shown_width)
    whole = (height, width) if size is None else (round(zoom * shown_height), round(zoom * shown_width))
    stored_height, stored_width = whole[::-1] if is_turned else whole
    pixels = frame.reformat(stored_width, stored_height, "rgb24", interpolation="LANCZOS").to_ndarray()
    upright = np.rot90(pixels, quarter_turns)
    top = (whole[0] - height) // 2
    left = (whole[1] - width) // 2
    return upright[top : top + height, left : left + width].transpose(2, 0, 1)
