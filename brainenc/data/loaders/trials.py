"""Trial tables, which give each row of responses its stimulus, run and split."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike
from brainenc.data.brain.recordings import RUN_NUMBER, Recording
from brainenc.data.dataset import label_text
from brainenc.data.io.array_files import split_source
from brainenc.data.io.tables import NUMBER, Table, as_number
from brainenc.data.names import rows_for
from brainenc.data.showings import Showings
from brainenc.data.splits import group_codes, merge_groups

STIMULUS = ("stim_file", "image_file", "file", "file_name", "filename", "image", "stimulus", "scene", "image_id")
SPLITS = {
    "train": ("train", "training", "trn", "fit"),
    "test": ("test", "testing", "val", "validation"),
    "exclude": ("exclude", "excluded", "skip"),
}
FEWEST_GROUPS = 3


@dataclass(frozen=True)
class TrialTable:
    """For each row: its stimulus's name, or "" for none; its run's code, if there are runs; and its key of `SPLITS`."""

    table: Table
    stimuli: list[str]
    runs: np.ndarray | None
    splits: np.ndarray
    run_labels: list[str]

    @classmethod
    def read(cls, source: PathLike) -> Self:
        """Read a trial table from `file`, or from `file:column` to name the column of the stimuli."""
        path, column = split_source(source)
        wanted = STIMULUS if column is None else (column.lower(),)
        table = Table.read(path, wanted)
        stimuli = table.text(table.find(*wanted) or wanted[0])
        runs = None
        run_labels: list[str] = []
        if run_columns := [
            name for name in (table.find("session", "ses"), table.find("run", "run_id", "run_number")) if name
        ]:
            labels = [[_plain(cell) for cell in table.text(name)] for name in run_columns]
            table.refuse(
                [not all(row) for row in zip(*labels, strict=True)], f"has no {' or '.join(run_columns)}; give it one"
            )
            run_labels = ["\t".join(row) for row in zip(*labels, strict=True)]
            runs = group_codes(np.array(run_labels), len(stimuli))
        splits = np.full(len(stimuli), "train", "U7")
        if name := table.find("split", "set", "partition"):
            meaning = {word: split for split, words in SPLITS.items() for word in words}
            words = [cell.lower() for cell in table.text(name)]
            wrong = [word not in meaning and bool(stimulus) for word, stimulus in zip(words, stimuli, strict=True)]
            table.refuse(wrong, f"must have train, test or exclude as its {name}")
            if len({word[0] for word in words if word in SPLITS["test"]}) > 1:
                raise InputError(f"{path} has validation and test trials; call the one kind train or exclude")
            splits[:] = [meaning.get(word, "exclude") for word in words]
        if blank := sum(not stimulus and split != "exclude" for stimulus, split in zip(stimuli, splits, strict=True)):
            warn(f"{path}: {blank} trials name no stimulus, and are left out")
        splits[[not stimulus for stimulus in stimuli]] = "exclude"
        if "train" not in splits:
            raise InputError(f"{path} has no training trials")
        return cls(table, stimuli, runs, splits, run_labels)

    def every_stimulus(self, needs_all: bool) -> list[str]:
        """Name each row's stimulus.

        Unless all are needed, a training one stands in for excluded rows, whose files may be gone.
        """
        if needs_all:
            self.table.refuse([not name for name in self.stimuli], "names no image, and a time series needs them all")
        stand_in = self.stimuli[self.rows("train")[0]]
        return np.where((self.splits == "exclude") & (not needs_all), stand_in, self.stimuli).tolist()

    def rows(self, split: str) -> np.ndarray:
        return np.flatnonzero(self.splits == split)

    def showings(self, split: str) -> Showings | None:
        """Read when a split's trials were shown, if the table has their runs and an onset for every trial in use."""
        if self.runs is None or not self.table.find("onset"):
            return None
        cells = self.table.text("onset")
        if not all(NUMBER.fullmatch(cells[row]) for row in np.flatnonzero(self.splits != "exclude")):
            return None
        rows = self.rows(split)
        return Showings(np.arange(len(rows)), self.runs[rows], [as_number(cells[row]) for row in rows])

    def rows_in(self, recording: Recording) -> np.ndarray | None:
        """Find each trial's row of the responses, by their rows' names or their files' runs. None means by position."""
        if (names := recording.row_names) is None:
            return self._rows_by_run(recording)
        listed = [stimulus or name for stimulus, name in zip(self.stimuli, names, strict=True)]
        rows = rows_for(listed, names, f"the trials of {self.table.path} and the rows of {recording.name}")
        if rows is not None and len(np.unique(rows)) < len(rows):
            raise InputError(f"{self.table.path} lists a stimulus more often than {recording.name}; make them agree")
        return self._rows_by_run(recording) if rows is None else rows

    def _rows_by_run(self, recording: Recording) -> np.ndarray | None:
        of_trials = [tuple(map(int, re.findall(r"\d+", label))) for label in self.run_labels]
        if not of_trials or not of_trials[0] or len(recording.run_starts) < 2:
            return None
        first_files = [recording.paths[start] for start in recording.run_starts]
        of_files = [tuple(map(int, RUN_NUMBER.findall(path.name)))[-len(of_trials[0]) :] for path in first_files]
        if len(set(of_files)) < len(of_files) or set(of_files) != set(of_trials):
            return None
        rows = np.empty(len(of_trials), np.int64)
        for run, (numbers, path) in enumerate(zip(of_files, first_files, strict=True)):
            trials = [trial for trial, label in enumerate(of_trials) if label == numbers]
            stored = np.flatnonzero(recording.runs == run)
            if len(trials) != len(stored):
                raise InputError(f"{path} has {len(stored)} rows, but {self.table.path} {len(trials)} for that run")
            rows[trials] = stored
        return None if (rows == np.arange(len(rows))).all() else rows


def rows_named(names: Sequence[str], count: int, source: str, listed: Sequence[str] = ()) -> np.ndarray:
    """Turn numbers that count an array's stimuli from 0 or from 1 into rows. Only the first or last one tells which.

    `listed` has the names of all trials, the excluded ones too.
    """
    if wrong := [name for name in names if not re.fullmatch(r"\d{1,12}", _plain(name))]:
        raise InputError(f"{source} is an array, so trials name its rows by number; got {first_few(wrong, 3)}")
    numbers = np.array([int(_plain(name)) for name in names])
    from_zero = numbers.max() < count
    from_one = numbers.min() > 0 and numbers.max() <= count
    if from_zero and from_one and _lists_all(listed, count, first=1):
        from_zero = False
    elif from_zero and from_one and _lists_all(listed, count, first=0):
        from_one = False
    if from_zero == from_one:
        doubt = "could count from 0 or from 1; cut the array to the stimuli shown" if from_zero else "do not fit"
        raise InputError(f"{source} has {count} stimuli, and the numbers {numbers.min()} to {numbers.max()} {doubt}")
    return numbers - from_one


def _lists_all(names: Sequence[str], count: int, first: int) -> bool:
    """Tell whether each of `count` numbers occurs. The first must not be the commonest, or it may stand for a blank."""
    occurrences = Counter(_plain(name) for name in names)
    counts = [occurrences[str(number)] for number in range(first, first + count)]
    return min(counts) > 0 and counts[0] <= max(counts[1:])


def runs_as_groups(stimuli: np.ndarray, runs: np.ndarray, knows_times: bool = False) -> np.ndarray | None:
    """Make groups (n,) that keep runs and repeats whole; None where repeats tie so many runs together that few remain.

    The trials' times can then keep neighbours together, and without them there is a warning.
    """
    try:
        units = merge_groups(stimuli, runs)
    except InputError:
        units = np.zeros(1, np.int64)
    if units.max() + 1 >= FEWEST_GROUPS:
        return units
    if len(np.unique(runs)) > 1 and not knows_times:
        warn(f"fewer than {FEWEST_GROUPS} sets of runs share no stimulus, so validation holds out stimuli and not runs")
    return None


def _plain(cell: str) -> str:
    """Normalise a label, so that 1, 01 and 1.0 are equal."""
    cell = unicodedata.normalize("NFKC", cell)
    return label_text(as_number(cell)) if NUMBER.fullmatch(cell) else cell.casefold()
