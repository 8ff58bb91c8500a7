"""Repeats, groups, and folds that keep them whole."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from brainenc.core.arrays import Labels, to_numpy
from brainenc.core.errors import InputError, whole_number
from brainenc.data.batches import fingerprints
from brainenc.data.stimuli import as_stimuli


def label_vector(labels: object, count: int, name: str, unit: str) -> np.ndarray:
    """Check labels, and return them as a vector (count,). MATLAB's row and column vectors are flattened."""
    array = to_numpy(labels)
    if array.size != count or max(array.shape, default=1) != count:
        raise InputError(f"{name} must hold one label for each of the {count} {unit}; got shape {array.shape}")
    return array.reshape(count)


def group_codes(groups: object, n: int) -> np.ndarray:
    """Turn labels of any kind into codes (n,) from 0, numbered in order of first appearance."""
    labels = label_vector(groups, n, "groups", "stimuli")
    missing = [index for index, label in enumerate(labels.tolist()) if label is None or label != label]
    if missing:
        raise InputError(f"groups has no label for stimulus {missing[0]} (counting from 0); give each one a label")
    if labels.dtype == object:
        labels = labels.astype(str)
    _, first, codes = np.unique(labels, return_index=True, return_inverse=True)
    return first.argsort().argsort()[codes]


def run_codes(runs: object, n: int) -> np.ndarray:
    """Turn labels of runs into `group_codes`. None means one run."""
    return np.zeros(n, np.int64) if runs is None else group_codes(runs, n)


def first_rows(labels: np.ndarray) -> np.ndarray:
    """Find the row at which each distinct label first appears, ascending."""
    return np.sort(np.unique(labels, return_index=True)[1])


def find_repeats(stimuli: Any) -> np.ndarray:
    """Find the stimuli that were shown more than once.

    Args:
        stimuli: (n, ...).

    Returns:
        Codes (n,) that are equal for identical stimuli, numbered in order of first appearance.
    """
    stimuli = as_stimuli(stimuli)
    return group_codes(fingerprints(stimuli), len(stimuli))


def merge_groups(repeats: np.ndarray, groups: Labels | None) -> np.ndarray:
    """Find the smallest units (n,) that split neither a stimulus's repeats nor a group."""
    n = len(repeats)
    repeats = group_codes(repeats, n)
    if groups is None:
        return repeats
    # Imported here because it is slow to load and most fits have no groups.
    from scipy.sparse import coo_array, csgraph

    codes = group_codes(groups, n)
    links = coo_array((np.ones(n), (repeats, n + codes)), shape=(2 * n, 2 * n))
    merged = group_codes(csgraph.connected_components(links, directed=False)[1][repeats], n)
    if merged.max() == 0 and codes.max() > 0:
        raise InputError(
            "repeated stimuli link all the groups, so no split keeps both whole; leave groups out to validate on "
            "new stimuli, or set detect_repeats to false to validate on new groups"
        )
    return merged


def shared_units(
    sizes: Sequence[int], repeats: Sequence[np.ndarray | None], groups: Sequence[np.ndarray | None]
) -> list[np.ndarray]:
    """Do `merge_groups` over several subjects, given their numbers of trials, fingerprints and any group codes.

    A stimulus links the subjects who saw it, while each subject's groups are its own.
    """
    starts = np.cumsum([0, *sizes])
    places = [np.arange(start, stop) for start, stop in pairwise(starts)]
    stimuli = []
    labels = []
    for place, prints, codes in zip(places, repeats, groups, strict=True):
        stimuli.append(place if prints is None else prints)
        labels.append(place if codes is None else place[0] + codes)
    has_groups = any(codes is not None for codes in groups)
    units = merge_groups(np.concatenate(stimuli), np.concatenate(labels) if has_groups else None)
    return np.split(units, starts[1:-1])


def grouped_folds(groups: Any, n_folds: int, seed: int | None = None) -> list[np.ndarray]:
    """Split trials into folds of about equal size, with no group in two folds.

    Args:
        groups: (n,) each trial's label.
        n_folds: how many; there are fewer if there are fewer groups.
        seed: shuffles the groups. Without one, folds are blocks of consecutive groups.

    Returns:
        Each fold's trials, as ascending indices.
    """
    codes = group_codes(groups, len(groups))
    n_groups = int(codes.max()) + 1
    if n_groups < 2:
        raise InputError("cross-validation needs at least 2 groups of distinct stimuli, but there is only 1")
    n_folds = min(whole_number("n_folds", n_folds, minimum=2), n_groups)
    if seed is not None:
        codes = np.random.default_rng(seed).permutation(n_groups)[codes]
    ends = np.concatenate([[0], np.bincount(codes).cumsum()])
    order = codes.argsort(kind="stable")
    folds = []
    start = 0
    for remaining in range(n_folds, 0, -1):
        goal = ends[start] + math.ceil((ends[-1] - ends[start]) / remaining)
        nearest = np.abs(ends - goal).argmin()
        stop = int(np.clip(nearest, start + 1, n_groups - remaining + 1))
        folds.append(np.sort(order[ends[start] : ends[stop]]))
        start = stop
    return folds


def shared_folds(units: Sequence[np.ndarray], n_folds: int, seed: int) -> list[list[np.ndarray]]:
    """List each fold's trials of each subject.

    A subject's `shared_units` that no earlier one has are dealt out evenly.
    """
    fold_of = np.full(max(subject_units.max() for subject_units in units) + 1, -1)
    for place, subject_units in enumerate(units):
        fresh = subject_units[fold_of[subject_units] < 0]
        if place and len(np.unique(fresh)) < 2:
            fold_of[fresh] = 0
            continue
        for number, rows in enumerate(grouped_folds(fresh, n_folds, seed)):
            fold_of[fresh[rows]] = number
    return [
        [np.flatnonzero(fold_of[subject_units] == number) for subject_units in units]
        for number in range(fold_of.max() + 1)
    ]
