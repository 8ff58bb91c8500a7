"""What happened in a run: BIDS events, and confounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from brainenc.core.arrays import as_tensor, to_numpy
from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike
from brainenc.data.array_files import split_source
from brainenc.data.dataset import label_text
from brainenc.data.matrix_files import read_matrix
from brainenc.data.tables import Table

MOST_UNCHOSEN_CONFOUNDS = 40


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
        self.onsets, lengths = (
            to_numpy(as_tensor(own, "onsets and durations")).astype(np.float64).ravel()
            for own in (self.onsets, self.durations)
        )
        self.stimuli = [label_text(name) for name in to_numpy(self.stimuli).ravel().tolist()]
        if len(self.stimuli) != len(self.onsets) or len(lengths) not in (1, len(self.onsets)) or not self.stimuli:
            raise InputError("a run needs one or more events, each with an onset, a stimulus and a duration")
        self.durations = np.broadcast_to(lengths, self.onsets.shape)
        if not np.isfinite(self.onsets + self.durations).all() or (self.durations < 0).any():
            raise InputError("onsets and durations must be finite seconds, and durations at least 0")


def read_events(source: PathLike, column: str | None = None) -> Events:
    """A BIDS events file. An event is named by `column`; by default by stim_file, or without one by trial_type."""
    path, _ = split_source(source)
    table = Table.read(path, ("onset",))
    onsets, durations = table.numbers("onset", "duration").T
    names = table.text(column or table.find("stim_file", "trial_type") or "stim_file")
    kinds = table.text("trial_type") if column is None and table.find("trial_type") else names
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


def read_confounds(source: PathLike, columns: Sequence[str] | None) -> np.ndarray:
    """(n_volumes, n_confounds). `columns` are names, or patterns with *. A derivative's first value may be missing."""
    path, _ = split_source(source)
    table = read_matrix(path)
    values, names = table.values, [name.lower() for name in table.column_names or ()]
    if columns is None and values.shape[1] > MOST_UNCHOSEN_CONFOUNDS:
        raise InputError(f"{path} has {values.shape[1]} columns; choose some, as in confound_columns=[trans_*,rot_*]")
    if columns is not None:
        wanted = {str(own): [fnmatchcase(name, str(own).lower()) for name in names] for own in np.ravel(columns)}
        if missing := [pattern for pattern, matches in wanted.items() if not any(matches)]:
            raise InputError(f"{path} has no column {first_few(missing)}; it has {first_few(names or ['no header'])}")
        values = values[:, np.array(list(wanted.values()), bool).reshape(-1, values.shape[1]).any(0)]
    if len(values) < 2 or not np.isfinite(values[1:]).all():
        raise InputError(f"{path} lacks values after its first row; mend them, or choose other confound_columns")
    values[0] = np.where(np.isfinite(values[0]), values[0], values[1:].mean(0))
    return values
