"""Short clips as the stimuli of amplitudes."""

from collections.abc import Sequence
from pathlib import Path

from brainenc.core.errors import InputError, first_few
from brainenc.core.progress import track
from brainenc.data.io.archives import IMAGE_SUFFIXES
from brainenc.data.io.image_folder import natural_key
from brainenc.data.video.decoding import is_video
from brainenc.data.video.film import FilmReader
from brainenc.data.video.volumes import FilmVolumes


def holds_clips(path: Path, names: Sequence[str] = ()) -> bool:
    """Tell whether a path is a video, or a folder whose named files, or else whose own files, are videos."""
    if not path.is_dir():
        return is_video(path)
    if names:
        return any(is_video(Path(name)) for name in names)
    files = [file for file in path.glob("[!.]*") if file.is_file()]
    return any(map(is_video, files)) and not any(file.suffix.lower() in IMAGE_SUFFIXES for file in files)


def read_clips(path: Path, image_size: int | tuple[int, int] | None, names: Sequence[str] | None = None) -> FilmVolumes:
    """Read the named clips of a folder, or all of them in natural order."""
    folder = path if path.is_dir() else path.parent
    if names is None:
        files = path.glob("[!.]*") if path.is_dir() else [path]
        names = sorted((file.name for file in files if is_video(file)), key=natural_key)
    if others := [name for name in names if not is_video(Path(name))]:
        raise InputError(
            f"{first_few(dict.fromkeys(others), 3)} is no video, as the other stimuli in {folder} are; leave it out"
        )
    reader = FilmReader(None, image_size)
    clips = FilmVolumes.of_clips([reader.read(folder / name) for name in track(list(names), "clips")])
    clips.names = list(names)
    return clips
