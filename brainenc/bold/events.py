"""What happened in a run: BIDS events, and confounds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.core.arrays import as_tensor, float64_array, to_numpy
from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike
from brainenc.data.bids.naming import sidecar
from brainenc.data.dataset import label_text
from brainenc.data.io.array_files import split_source
from brainenc.data.io.matrix_files import Matrix, read_matrix
from brainenc.data.io.tables import Table

MOST_UNCHOSEN_CONFOUNDS = 40
VARYING_COLUMNS = re.compile(r"motion_outlier|non_steady_state|cosine|aroma_motion")  # in fMRIPrep's tables
SECONDS_IN = dict.fromkeys(("s", "sec", "second"), 1.0) | dict.fromkeys(("ms", "msec", "millisecond"), 1e-3)


@dataclass
class Events:
    """One run's events.

    Attributes:
        onsets: (n,) seconds from the start of the first volume.
        stimuli: (n,) names. Events of one name, in any run, share an amplitude.
        durations: seconds, one for all or (n,). 0 is an impulse, as strong as an event of one second.
        others: the names that are conditions without an image, such as button presses.
    """

    onsets: Any
    stimuli: Any
    durations: Any = 0.0
    others: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.onsets = float64_array(as_tensor(self.onsets, "onsets")).ravel()
        lengths = float64_array(as_tensor(self.durations, "durations")).ravel()
        self.stimuli = [label_text(name) for name in to_numpy(self.stimuli).ravel().tolist()]
        if len(self.stimuli) != len(self.onsets) or len(lengths) not in (1, len(self.onsets)) or not self.stimuli:
            raise InputError("a run needs one or more events, each with an onset, a stimulus and a duration")
        self.durations = np.broadcast_to(lengths, self.onsets.shape)
        if not np.isfinite(self.onsets + self.durations).all() or (self.durations < 0).any():
            raise InputError("onsets and durations must be finite seconds, and durations at least 0")

    def where(self, rows: Any) -> Self:
        """Keep some of the events.

        Args:
            rows: their indices, or a mask (n,).

        Returns:
            Those events.
        """
        stimuli = np.array(self.stimuli)[rows]
        return replace(self, onsets=self.onsets[rows], stimuli=stimuli, durations=self.durations[rows])

    @property
    def is_stimulus(self) -> np.ndarray:
        """(n,) which events show a stimulus, and are none of the `others`."""
        return ~np.isin(self.stimuli, list(self.others))


def read_events(source: PathLike, column: str | None = None) -> Events:
    """Read a BIDS events file.

    Args:
        source: its path.
        column: names each event; by default stim_file, or without one trial_type. An event without such a name is a
            condition without an image, named by its trial_type.

    Returns:
        The run's events, in seconds.
    """
    path, _ = split_source(source)
    table = Table.read(path, ("onset",))
    onsets, durations = (table.numbers("onset", "duration") * _seconds_in_units(path)).T
    names = table.text(column or table.find("stim_file", "trial_type") or "stim_file")
    kinds = table.text("trial_type") if table.find("trial_type") else names
    others = sorted({kind for name, kind in zip(names, kinds, strict=True) if kind and not name})
    named = np.array([name.replace("\\", "/") or kind for name, kind in zip(names, kinds, strict=True)])
    table.refuse((durations < 0) | np.isinf(onsets) | np.isinf(durations), "has an impossible onset or duration")
    kept = ~np.isnan(onsets) & (named != "")
    if not kept.any():
        raise InputError(f"{path} has no event with an onset and a name")
    if not kept.all():
        warn(f"{path}: {(~kept).sum()} events have no onset or no name, and are left out")
    if np.isnan(durations[kept]).any():
        warn(f"{path}: {np.isnan(durations[kept]).sum()} events have no duration, and count as impulses")
    return Events(onsets[kept], named[kept], np.nan_to_num(durations[kept]), others)


def _seconds_in_units(path: Path) -> list[float]:
    """Read the seconds in one unit of the onsets and of the durations.

    BIDS asks for seconds, but a sidecar can differ.
    """
    metadata = sidecar(path)
    factors = []
    for column in ("onset", "duration"):
        description = metadata.get(column)
        unit = str(description.get("Units", "s") if isinstance(description, dict) else "s").strip().lower()
        factor = SECONDS_IN.get(unit, SECONDS_IN.get(unit.removesuffix("s")))
        if factor is None:
            raise InputError(f"{path}: its sidecar gives the Units of {column} as {unit!r}; convert them to seconds")
        factors.append(factor)
    return factors


def read_confounds(source: PathLike, columns: Sequence[str] | None) -> np.ndarray:
    """Read confounds (n_volumes, n_confounds) by names, or by patterns with *.

    A derivative's first value may be missing.
    """
    return read_confounds_of_runs([source], columns)[0]


def read_confounds_of_runs(sources: Sequence[PathLike], columns: Sequence[str] | None) -> list[np.ndarray]:
    """Read each run's confounds, as `read_confounds` does. A run may lack columns such as `motion_outlier*`."""
    paths = [split_source(source)[0] for source in sources]
    tables = [read_matrix(path) for path in paths]
    chosen = [np.full(table.values.shape[1], columns is None) for table in tables]
    for pattern in [] if columns is None else map(str, np.ravel(columns)):
        matches = [_matching(table, pattern) for table in tables]
        lacking = [number for number, found in enumerate(matches) if not found.any()]
        varies_by_run = bool(VARYING_COLUMNS.match(pattern.lower()))
        is_needed = len(lacking) == len(tables) or "*" not in pattern
        if lacking and is_needed and not (varies_by_run and tables[0].column_names):
            names = first_few(tables[lacking[0]].column_names or ["no header"])
            raise InputError(f"{paths[lacking[0]]} has no column {pattern}; it has {names}")
        if lacking and not varies_by_run:
            warn(f"{first_few(paths[number] for number in lacking)} has no column {pattern}, though other runs have")
        chosen = [earlier | found for earlier, found in zip(chosen, matches, strict=True)]
    if columns is None and (widest := max(map(len, chosen))) > MOST_UNCHOSEN_CONFOUNDS:
        raise InputError(f"{paths[0]} has {widest} columns; choose some, as in confound_columns=[trans_*,rot_*]")
    return [_filled(table.values[:, kept], path) for table, kept, path in zip(tables, chosen, paths, strict=True)]


def _matching(table: Matrix, pattern: str) -> np.ndarray:
    names = table.column_names or [""] * table.values.shape[1]
    return np.array([bool(name) and fnmatchcase(name.lower(), pattern.lower()) for name in names])


def _filled(values: np.ndarray, path: Path) -> np.ndarray:
    if len(values) < 2 or not np.isfinite(values[1:]).all():
        raise InputError(f"{path} lacks values after its first row; mend them, or choose other confound_columns")
    values[0] = np.where(np.isfinite(values[0]), values[0], values[1:].mean(0))
    return values
