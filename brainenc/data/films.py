"""Films that a time series shows more than once. A moment is one volume of a film, in all of its showings."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from brainenc.core.errors import InputError, warn
from brainenc.data.dataset import Dataset
from brainenc.data.splits import group_codes, merge_groups, run_codes
from brainenc.data.time_series import N_BLOCKS

# Equal volumes alone are no film: blank screens are equal too, and so are the blocks of a block design.
SHORTEST_FILM = 16  # volumes
FEWEST_DIFFERENT = 8  # among them
FEWEST_MOMENTS = 50
FEWEST_GROUPS = 3
MANY_SHARED = 0.1


@dataclass(frozen=True)
class Films:
    """How a time series' films are split.

    Attributes:
        moments: codes (n,) from 0 for the training set and any test set, each counted on its own.
        groups: (n,) of the training set, which keep every moment whole.
        rows: of the training set, which may be fitted.
    """

    moments: list[np.ndarray]
    groups: np.ndarray
    rows: np.ndarray


def find_films(dataset: Dataset, identities: Sequence[np.ndarray]) -> Films | None:
    """Find repeated films by the fingerprints of the training and test sets.

    Warn of any left on both sides of a split.
    """
    if not dataset.detect_films or dataset.detect_repeats or dataset.groups is None:
        return None
    films = None
    moments = find_moments(list(zip(identities, (dataset.runs, dataset.test_runs), strict=False)))
    if moments is not None:
        counted = [group_codes(codes, len(codes)) for codes in moments]
        rows = _rows_without_test_films(*moments) if len(moments) > 1 else np.arange(len(moments[0]))
        films = Films(counted, _film_groups(counted[0], dataset.groups), rows)
    if dataset.preparation.apertures is None:  # sweeps of a bar always share some, and a field cannot memorise them
        seen = identities[0] if films is None else identities[0][films.rows]
        test = identities[1] if len(identities) > 1 else None
        _warn_of_shared_histories(seen, test, dataset.groups if films is None else films.groups)
    return films


def find_moments(sets: Sequence[tuple[np.ndarray, np.ndarray | None]]) -> list[np.ndarray] | None:
    """Number the volumes of each set of fingerprints and runs, alike for each showing of a moment.

    None without a film.
    """
    from scipy.sparse import coo_array, csgraph  # slow to load

    identities = np.concatenate([prints for prints, _ in sets])
    ends = np.cumsum([len(prints) for prints, _ in sets])
    runs = np.concatenate(
        [end + run_codes(runs, len(prints)) - len(prints) for end, (prints, runs) in zip(ends, sets, strict=True)]
    )
    n = len(identities)
    if n < 2 * SHORTEST_FILM:
        return None
    windows = sliding_window_view(identities, SHORTEST_FILM)
    is_varied = 1 + np.count_nonzero(np.diff(np.sort(windows, 1)), axis=1) >= FEWEST_DIFFERENT
    starts = np.flatnonzero(is_varied & (np.ptp(sliding_window_view(runs, SHORTEST_FILM), axis=1) == 0))
    _, first, kinds = np.unique(windows[starts], axis=0, return_index=True, return_inverse=True)
    steps = np.arange(SHORTEST_FILM)
    later = (starts[:, None] + steps).ravel()
    earliest = (starts[first[kinds.ravel()], None] + steps).ravel()
    links = coo_array((np.ones(len(later)), (later, earliest)), shape=(n, n))
    moments = csgraph.connected_components(links, directed=False)[1]
    parts = np.split(moments, ends[:-1])
    is_film = moments.max() + 1 < n and len(np.unique(parts[0])) >= FEWEST_MOMENTS
    return parts if is_film else None


def _film_groups(moments: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Choose the groups for validation.

    They are those that share no film, or else stretches of the films in all their showings.
    """
    with suppress(InputError):  # the films link all groups
        if (merged := merge_groups(moments, groups)).max() + 1 >= FEWEST_GROUPS:
            return merged
    return group_codes(moments * N_BLOCKS // (moments.max() + 1), len(moments))


def _rows_without_test_films(training: np.ndarray, test: np.ndarray) -> np.ndarray:
    """Keep the training rows whose moments are not in the test set, or all if too few would be left."""
    is_shared = np.isin(training, test)
    if is_shared.any() and len(np.unique(training[~is_shared])) < FEWEST_MOMENTS:
        return np.arange(len(training))
    if is_shared.any():
        warn(f"{is_shared.sum()} training volumes show a film of the test set, and are left out of the fit")
    return np.flatnonzero(~is_shared)


def _warn_of_shared_histories(training: np.ndarray, test: np.ndarray | None, groups: np.ndarray) -> None:
    """Warn if many scored volumes follow the same stimuli as training volumes.

    Without a test set, `groups` split them.
    """
    if test is None:
        kinds = group_codes(training, len(training))
        n_groups = np.bincount(np.unique(np.stack([kinds, groups]), axis=1)[0])
        share = np.mean(n_groups[kinds] > 1)
    else:
        share = np.mean(np.isin(test, training))
    if share > MANY_SHARED:
        warn(
            f"{share:.0%} of the scored volumes follow the same stimuli as some training volumes, so their scores are "
            "for new measurements and not for new stimuli; to accept that, set data.detect_repeats=false"
        )
