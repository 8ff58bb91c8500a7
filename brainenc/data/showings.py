"""When the trials behind some amplitudes were shown. Those that follow each other share noise."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

from brainenc.core.arrays import float64_array
from brainenc.core.errors import InputError
from brainenc.data.splits import first_rows

LONGEST_LAG = 50.0  # seconds, over which trials count as neighbours
FADING = 10.0  # seconds, over which their closeness falls by a factor of e
RECALL = 0.8  # how much the order's next step heeds the step before the last
GAP = 24.0  # seconds between a fold's single trials and those that its model learns from
CUT_RANGE = 0.2  # of a fold; so far its border may move to avoid cutting a block


@dataclass(frozen=True)
class Showings:
    """The trials behind a data set's rows. A row that is the mean of several trials has several entries.

    Attributes:
        rows: (n_trials,) each trial's row of the responses.
        runs: (n_trials,) its run, by numbers that the training set and the test set share.
        onsets: (n_trials,) seconds from the start of that run.

    Example:
        >>> from brainenc.data import Showings
        >>> times = Showings(rows=np.arange(60), runs=np.arange(60) // 30, onsets=4.0 * (np.arange(60) % 30))
        >>> Dataset(images[:60], responses[:60], showings=times).showings.onsets[-1].item()
        116.0
    """

    rows: Any
    runs: Any
    onsets: Any

    def __post_init__(self) -> None:
        for name in ("rows", "runs"):
            object.__setattr__(self, name, np.ravel(getattr(self, name)))
        object.__setattr__(self, "onsets", float64_array(self.onsets).ravel())
        are_alike = len(self.rows) == len(self.runs) == len(self.onsets)
        if not are_alike or self.rows.dtype.kind not in "iu" or not np.isfinite(self.onsets).all():
            raise InputError("showings need, for each trial, the number of its row, its run and a finite onset")

    def rows_by_first_showing(self) -> np.ndarray:
        """Returns the rows (n_rows,), in the order in which each was first shown."""
        in_time = self.rows[np.lexsort((self.onsets, self.runs))]
        return in_time[first_rows(in_time)]

    def renumbered(self, numbers: np.ndarray) -> Self:
        """Give the rows new numbers.

        Args:
            numbers: (n_rows,) each row's new one, or -1 to drop its trials.

        Returns:
            The same trials.
        """
        is_kept = numbers[self.rows] >= 0
        return type(self)(numbers[self.rows[is_kept]], self.runs[is_kept], self.onsets[is_kept])


def showings_of(showings: Showings | None, rows: np.ndarray, n_rows: int) -> Showings | None:
    """Keep the trials of some `rows`, numbered by their places among those."""
    numbers = np.full(n_rows, -1)
    numbers[rows] = np.arange(len(rows))
    return showings and showings.renumbered(numbers)


def neighbours(first: Showings, second: Showings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """List the pairs of trials, one of each set, that are near in time. Returns both their rows, and their lags."""
    pairs = [(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))]
    for run in np.intersect1d(first.runs, second.runs):
        own = first.runs == run
        other = second.runs == run
        lags = np.abs(first.onsets[own, None] - second.onsets[other])
        near, far = np.nonzero(lags <= LONGEST_LAG)
        pairs.append((first.rows[own][near], second.rows[other][far], lags[near, far]))
    first_rows, second_rows, lags = map(np.concatenate, zip(*pairs, strict=True))
    return first_rows, second_rows, lags


def order_in_time(showings: Showings, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Line the rows up so that those which were shown together follow each other.

    Rows of single trials come in the order of time. Rows of several come block by block, if there were blocks.
    Returns the rows (n_rows,), and how close each is to those just before it.
    """
    first, second, lags = neighbours(showings, showings)
    counts = np.bincount(showings.rows, minlength=n_rows)
    weights = np.exp(-lags / FADING) / np.sqrt(counts[first] * counts[second])
    closeness = sparse.csr_array((weights, (first, second)), (n_rows, n_rows))
    # Where nothing is close, the walk goes on with the row that was shown earliest.
    tie_breaker = -1e-12 * np.argsort(showings.rows_by_first_showing())
    pull = np.zeros(n_rows)
    order = np.empty(n_rows, np.int64)
    links = np.empty(n_rows)
    for step in range(n_rows):
        row = order[step] = np.argmax(pull + tie_breaker)
        links[step] = pull[row]
        tie_breaker[row] = -np.inf
        entries = slice(*closeness.indptr[row : row + 2])
        pull *= RECALL
        pull[closeness.indices[entries]] += closeness.data[entries]
    return order, links


def folds_in_time(showings: Showings, n_rows: int, n_folds: int) -> np.ndarray:
    """Give each row a fold (n_rows,), as stretches of the `order_in_time` that are cut where it is loosest."""
    order, links = order_in_time(showings, n_rows)
    n_folds = min(n_folds, n_rows)
    reach = int(CUT_RANGE * n_rows / n_folds)
    cuts = []
    for fold in range(1, n_folds):
        offsets = np.array(sorted(range(-reach, reach + 1), key=abs))
        places = fold * n_rows // n_folds + offsets
        cuts.append(places[links[places].round(3).argmin()])
    folds = np.empty(n_rows, np.int64)
    folds[order] = np.searchsorted(cuts, np.arange(n_rows), "right")
    return folds


def rows_beside(showings: Showings, fold: np.ndarray) -> np.ndarray:
    """Find the rows that were shown once, just before or after such a row of the `fold`. They share its noise."""
    is_single = np.bincount(showings.rows) == 1
    singles = showings.renumbered(np.where(is_single, np.arange(len(is_single)), -1))
    is_held_out = np.isin(np.arange(len(is_single)), fold)
    _, others, lags = neighbours(singles.renumbered(np.where(is_held_out, 0, -1)), singles)
    return np.setdiff1d(others[lags <= GAP], fold)
