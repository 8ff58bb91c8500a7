"""New films for a fitted model, read as those of its run were."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, first_few
from brainenc.core.files import PathLike
from brainenc.data.brain.recordings import Recording, with_cells
from brainenc.data.io.array_files import open_array, split_source
from brainenc.data.loaders.films import features_of_runs, whole_films
from brainenc.data.stimuli import Stimuli
from brainenc.data.video.clips import holds_clips
from brainenc.data.video.decoding import is_video
from brainenc.data.video.film import FilmReader
from brainenc.data.video.runs import FilmSettings, for_runs, onsets_of
from brainenc.data.video.volumes import FilmTiming, FilmVolumes, Screening
from brainenc.features.film_features import FilmFeatures
from brainenc.features.resampled import resampled_in
from brainenc.model import EncodingModel


def films_of_runs(
    model: EncodingModel,
    record: Mapping[str, Any],
    source: Any,
    reading: Mapping[str, Any],
    recording: Recording | None = None,
) -> tuple[Stimuli, np.ndarray]:
    """Read a film for each run, with a user's "fps", "onsets" and "tables". Returns the stream and its rows' runs.

    For a model of feature files alone, `source` holds those of its first space. Without a `recording`, each run lasts
    as long as its film, or as that space.
    """
    films = resampled_in(model.features)
    settings = FilmSettings(**record)
    settings = replace(settings, fps=reading["fps"] or settings.fps)
    are_files = isinstance(source, str | os.PathLike | list)
    if not films and not are_files:
        raise InputError("this model was fitted to feature files; give files as the stimuli, or those of load_films")
    spaces = _spaces(settings, reading["tables"] or {}, None if films else source)
    files: Sequence[Any] = with_cells(source) if are_files else [source]
    runs = files if are_files else ["the film"]
    lengths = None
    if recording is not None:
        runs = [recording.paths[start] for start in recording.run_starts]
        lengths = np.bincount(recording.runs).tolist()
        files = for_runs(source, runs, "films") if are_files else [source] * len(runs)
    onsets = onsets_of(reading["onsets"], len(runs))

    if films:
        reader = FilmReader(settings.fps, (films[0].frame_shape[-2], films[0].frame_shape[-1]))
        screenings, lengths = _screened(reader, settings, files, onsets, runs, lengths)
        fps = films[0].timing.fps
    else:
        screenings = []
        lengths = lengths or [_length_of_space(settings, *each) for each in zip(files, onsets, strict=True)]
        fps = 0
    features = features_of_runs(settings, spaces, onsets, runs, lengths)
    joined = {name: np.concatenate(of_runs) for name, of_runs in features.items()}
    return settings.stream(screenings, joined, lengths, fps), np.repeat(np.arange(len(lengths)), lengths)


def _spaces(settings: FilmSettings, tables: Mapping[str, Any], first: Any) -> dict[str, Any]:
    """Put each space's files in the run's order. The `first` space's are given apart, unless that is None."""
    names = list(settings.space_rates)
    leading = {} if first is None else {names.pop(0): first}
    if set(tables) != set(names):
        of_stimuli = "".join(f"{name} as its stimuli, and " for name in leading)
        raise InputError(
            f"this model takes {of_stimuli}the further spaces {first_few(names) or 'none'}; give each as tables"
        )
    return leading | {name: tables[name] for name in names}


def _screened(
    reader: FilmReader,
    settings: FilmSettings,
    files: Sequence[Any],
    onsets: Sequence[float],
    runs: Sequence[PathLike],
    lengths: list[int] | None,
) -> tuple[list[list[Screening]], list[int]]:
    """Read each run's film, and give the runs' `lengths` in volumes. Unknown ones follow from the films."""
    if lengths is not None:
        return whole_films(reader, settings, files, onsets, runs, lengths), lengths
    shown = list(zip(map(reader.read, files), onsets, strict=True))
    screenings = [[Screening(film, onset, film.duration)] for film, onset in shown]
    return screenings, [_volumes_until(onset + film.duration, settings.tr) for film, onset in shown]


def _length_of_space(settings: FilmSettings, file: PathLike, onset: float) -> int:
    """Count the volumes of a run that lasts as long as its file of the first space."""
    rate = next(iter(settings.space_rates.values()))
    n_samples = math.prod(open_array(file).shape[:1])  # a lone number is refused when it is read
    return n_samples if rate is None else _volumes_until(onset + n_samples / rate, settings.tr)


def _volumes_until(seconds: float, tr: float) -> int:
    return max(math.ceil(seconds / tr - 0.01), 1)


def frame_by_frame(model: EncodingModel, source: Any, fps: float | None) -> Stimuli | None:
    """Give a row for each frame, if a model that has seen no film gets a video or is one of motion."""
    rates = [part.fps for part in model.features.modules() if isinstance(part, FilmFeatures)]
    is_file = isinstance(source, str | os.PathLike)
    path = split_source(source)[0] if is_file else None
    is_one_video = path is not None and is_video(path)
    is_clips = holds_clips(path) if path is not None else len(np.shape(source)) == 5
    if resampled_in(model.features) or model.head.is_fitted or not (is_one_video or (rates and not is_clips)):
        return None
    own_rate = next(filter(None, rates), None)
    film = FilmReader(fps or own_rate, getattr(model.features, "image_size", None)).read(source)
    rate = own_rate or film.fps
    timing = FilmTiming.of_volumes(1 / rate, rate, "mean")
    return FilmVolumes.of_runs([[Screening(film, 0, math.inf)]], [max(round(film.duration * rate), 1)], timing, None)
