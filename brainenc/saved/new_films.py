"""New films for a fitted model, read as those of its run were."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, first_few
from brainenc.data.brain.recordings import Recording, with_cells
from brainenc.data.io.array_files import split_source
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

    Without a `recording`, each run lasts as long as its film.
    """
    films = resampled_in(model.features)
    if not films:
        raise InputError("this model was fitted to feature files alone; in Python, predict the stimuli of load_films")
    settings = FilmSettings(**record)
    settings = replace(settings, fps=reading["fps"] or settings.fps)
    reader = FilmReader(settings.fps, (films[0].frame_shape[-2], films[0].frame_shape[-1]))
    spaces = reading["tables"] or {}
    if set(spaces) != set(settings.space_rates):
        raise InputError(
            f"this model takes the further spaces {first_few(settings.space_rates) or 'none'}; give each as tables"
        )
    are_files = isinstance(source, str | os.PathLike | list)
    if recording is None:
        files: Sequence[Any] = with_cells(source) if are_files else [source]
        onsets = onsets_of(reading["onsets"], len(files))
        shown = list(zip(map(reader.read, files), onsets, strict=True))
        screenings = [[Screening(film, onset, film.duration)] for film, onset in shown]
        lengths = [max(math.ceil((onset + film.duration) / settings.tr - 0.01), 1) for film, onset in shown]
        runs = files if are_files else ["the film"]
    else:
        runs = [recording.paths[start] for start in recording.run_starts]
        lengths = np.bincount(recording.runs).tolist()
        onsets = onsets_of(reading["onsets"], len(runs))
        files = for_runs(source, runs, "films") if are_files else [source] * len(runs)
        screenings = whole_films(reader, settings, files, onsets, runs, lengths)
    in_order = {name: spaces[name] for name in settings.space_rates}
    features = features_of_runs(settings, in_order, onsets, runs, lengths)
    joined = {name: np.concatenate(of_runs) for name, of_runs in features.items()}
    timing = films[0].timing
    return settings.stream(screenings, joined, lengths, timing.fps), np.repeat(np.arange(len(lengths)), lengths)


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
