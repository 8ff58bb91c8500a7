"""Which film each run showed and when, and any further features of it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from brainenc.core.arrays import as_tensor, to_numpy
from brainenc.core.errors import InputError, number_between
from brainenc.core.files import PathLike
from brainenc.core.memory import chunks
from brainenc.data.bids.naming import pair_with_runs
from brainenc.data.brain.recordings import Sources, with_cells
from brainenc.data.io.array_files import read_array
from brainenc.data.io.tables import Table
from brainenc.data.stimuli import Stimuli, as_stimuli
from brainenc.data.video.film import FilmReader
from brainenc.data.video.volumes import FilmTiming, FilmVolumes, Screening
from brainenc.solvers.volume_weights import volume_weights

USUAL_REST = 0.05  # of a run, that may follow its film
CLIP_TOLERANCE = 0.1  # of an event's duration, by which its clip may be shorter


@dataclass(frozen=True)
class FilmSettings:
    """How a run's films were read, so that new ones can be read alike. The fields are arguments of `load_films`."""

    tr: float
    fps: float | None
    image_size: Any
    resampling: str
    background: float | None
    max_rest: float | None
    space_rates: dict[str, float | None]

    def record(self) -> dict[str, Any]:
        return asdict(self)

    def require_length(self, name: object, end: float, run: object, n_volumes: int) -> None:
        """Refuse a stream that ends, in seconds from the run's start, after its run or long before."""
        seconds = n_volumes * self.tr
        allowed = max(2 * self.tr, USUAL_REST * seconds) if self.max_rest is None else self.max_rest
        if not -self.tr <= seconds - end <= allowed + 1e-6:
            remedy = (
                ""
                if end > seconds
                else f", or for a blank screen at the end set data.max_rest={math.ceil(seconds - end)}"
            )
            raise InputError(
                f"{name} ends after {end:.1f} s, but {run} lasts {seconds:.1f} s ({n_volumes} volumes of {self.tr:g} "
                f"s); check their pairing, the rate, data.tr and data.onsets{remedy}"
            )

    def stream(
        self,
        screenings: Sequence[Sequence[Screening]],
        spaces: Mapping[str, np.ndarray],
        lengths: Sequence[int],
        fps: float,
    ) -> Stimuli:
        """Join the runs' films and further `spaces` (n_volumes, n_features) into one row a volume, at `fps`."""
        if not any(screenings):
            return as_stimuli(spaces)
        timing = FilmTiming.of_volumes(self.tr, fps, self.resampling)
        film = FilmVolumes.of_runs(screenings, lengths, timing, self.background)
        return as_stimuli({"film": film, **spaces}) if spaces else film

    def space(self, name: str, source: PathLike, onset: float, run: object, n_volumes: int) -> np.ndarray:
        """Read a run's features (n_samples, n_features) and bring them to its volumes.

        Beyond them stands their mean.
        """
        values = as_tensor(read_array(source), str(source))
        if not 1 <= values.ndim <= 2 or not values.isfinite().all():
            raise InputError(
                f"{source} must hold finite numbers (n_samples, n_features); got shape {tuple(values.shape)}"
            )
        values = values.reshape(len(values), -1).double()
        rate = self.space_rates.get(name)
        if rate is None and len(values) != n_volumes:
            raise InputError(
                f"{source} has {len(values)} rows, but {run} has {n_volumes} volumes; give its samples a second, as in "
                f"data.space_rates={{{name}:10}}"
            )
        if rate is None:
            return to_numpy(values.float())
        self.require_length(source, onset + len(values) / rate, run, n_volumes)
        step = 1 / (rate * self.tr)
        # Samples are added at the mean before and after, so that every volume is covered.
        first = min(math.floor(-onset * rate), 0)
        places = torch.arange(
            first, max(math.ceil((n_volumes * self.tr - onset) * rate), len(values)), dtype=torch.float64
        )
        mean = values.mean(0)
        parts = []
        for rows in chunks(n_volumes, 64 * len(places)):
            weights = volume_weights(
                onset / self.tr + step * places, step, torch.from_numpy(np.arange(n_volumes)[rows]), self.resampling
            )
            of_samples = weights[:, -first : len(values) - first]
            parts.append(mean + of_samples @ (values - mean) / weights.sum(1, keepdim=True))
        return to_numpy(torch.cat(parts).float())


def screenings_in_events(reader: FilmReader, events: Path, folder: Path, seconds: float) -> list[Screening]:
    """Read the clips that a BIDS events file names as `stim_file`, for a run of so many `seconds`."""
    table = Table.read(events, ["onset"])
    names = table.text("stim_file")
    onsets = table.numbers("onset")[:, 0]
    durations = table.numbers("duration")[:, 0] if table.find("duration") else np.zeros(len(names))
    is_clip = np.array([bool(name) for name in names])
    table.refuse(is_clip & ~(np.abs(onsets) < seconds), f"has no onset within the run's {seconds:g} s")
    table.refuse(is_clip & ((durations < 0) | np.isinf(durations)), "has a duration below 0 or without end")
    screenings = []
    for row in np.flatnonzero(is_clip)[np.argsort(onsets[is_clip], kind="stable")]:
        film = reader.read(folder / names[row])
        duration = durations[row] if durations[row] > 0 else film.duration
        if film.duration < (1 - CLIP_TOLERANCE) * duration:
            raise InputError(
                f"{events} shows {names[row]} for {duration:g} s, but that lasts {film.duration:.1f} s; check both"
            )
        screenings.append(Screening(film, float(onsets[row]), float(duration)))
    if not screenings:
        raise InputError(f"{events} names no clip in its column stim_file; leave the run out, or give data.films")
    return screenings


def for_runs(sources: Sources, runs: Sequence[PathLike], role: str) -> list[PathLike]:
    """Give each run its file: the only one, or else by their names, or else in order."""
    files = with_cells(sources)
    return files * len(runs) if len(files) == 1 else [files[number] for number in pair_with_runs(files, runs, role)]


def onsets_of(onsets: float | Sequence[float], n_runs: int) -> list[float]:
    listed = [number_between("each of onsets", onset, -1e6, 1e6) for onset in np.ravel(np.array(onsets, object))]
    if len(listed) not in (1, n_runs):
        raise InputError(f"data.onsets has {len(listed)} values for {n_runs} runs; give one, or one for each run")
    return listed * (n_runs // len(listed))
