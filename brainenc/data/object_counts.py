"""Scenes as counts of their labelled objects."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from brainenc.core.arrays import as_tensor, to_numpy
from brainenc.core.errors import InputError, first_few, whole_number
from brainenc.data.names import find_names, row_names_of

SHUFFLES = 40


def tidy_label(label: Any) -> str:
    """Labels are compared without regard to letter case and spacing."""
    if label is None or label != label or not str(label).strip():
        raise InputError(f"an object's label is {label!r}; give each one a name")
    return " ".join(unicodedata.normalize("NFKC", str(label)).split()).lower()


def checked_counts(values: Any, name: str = "counts") -> np.ndarray:
    counts = to_numpy(as_tensor(values[:] if hasattr(values, "shape") else values, name))
    if counts.ndim != 2 or 0 in counts.shape:
        raise InputError(f"{name} must have shape (n_scenes, n_objects); got {counts.shape}")
    if len(wrong := np.flatnonzero(~(np.isfinite(counts) & (counts >= 0)).all(1))):
        raise InputError(f"{name}: scene {wrong[0]} (counting from 0) holds a negative count, NaN or inf")
    return counts


class ObjectCounts:
    """Stimuli (n_scenes, n_objects) whose columns have `labels`, and whose rows may have `names`.

    Models match the columns of such stimuli by label, and those of a plain array by position.
    """

    def __init__(self, counts: Any, labels: Sequence[str], names: Sequence[str] | None = None) -> None:
        self.counts = checked_counts(counts)
        self.labels = [tidy_label(label) for label in labels]
        self.names, self.shape = None if names is None else [str(name) for name in names], self.counts.shape
        if len(self.labels) != self.shape[1] or len(self.names or self.counts) != len(self.counts):
            raise InputError(f"counts of shape {self.shape} need a label for each column, and a name for each row")
        if twice := [label for label, count in Counter(self.labels).items() if count > 1]:
            raise InputError(f"two columns of the counts have the same label: {first_few(twice)}")

    @classmethod
    def from_lists(cls, scenes: Iterable[Any], names: Sequence[str] | None = None) -> "ObjectCounts":
        """Each scene is a list of labels, or a mapping from label to count. Columns are in alphabetical order."""
        tallies = []
        for scene in scenes:
            if isinstance(scene, str) or not isinstance(scene, Iterable):
                raise InputError(f"each scene must be a list of labels; got {scene!r:.60}")
            tallies.append(
                [
                    (tidy_label(label), n)
                    for label, n in (scene if isinstance(scene, Mapping) else Counter(scene)).items()
                ]
            )
        labels = sorted({label for tally in tallies for label, _ in tally})
        if not labels:
            raise InputError("no scene holds any object")
        counts = np.zeros((len(tallies), len(labels)), np.float32)
        column = {label: k for k, label in enumerate(labels)}
        for row, tally in zip(counts, tallies, strict=True):
            for label, count in tally:
                row[column[label]] += count
        return cls(counts, labels, names)

    def __len__(self) -> int:
        return len(self.counts)

    def __getitem__(self, index: Any) -> Any:
        """Rows of counts, without their labels; see `take`."""
        return self.counts[index]

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.counts, dtype, copy=copy)

    def take(self, rows: Any) -> "ObjectCounts":
        """Some scenes, with their labels and names."""
        return ObjectCounts(self.counts[rows], self.labels, self.names and np.array(self.names)[rows].tolist())


def labels_of(stimuli: Any) -> list[str] | None:
    return getattr(stimuli, "labels", None)


def in_columns(stimuli: Any, labels: Sequence[str]) -> ObjectCounts:
    """Labelled stimuli with exactly these columns."""
    counts = checked_counts(stimuli)
    place = {label: k for k, label in enumerate(stimuli.labels)}
    padded = np.pad(counts, ((0, 0), (0, 1)))
    return ObjectCounts(padded[:, [place.get(label, -1) for label in labels]], labels, getattr(stimuli, "names", None))


def with_shared_columns(*sets: Any) -> list[Any]:
    """Sets of stimuli with the same columns, if all have labels; otherwise as they are."""
    labels = [labels_of(stimuli) for stimuli in sets]
    if any(own is None for own in labels) or all(own == labels[0] for own in labels):
        return list(sets)
    union = list(dict.fromkeys(label for stimuli in sets for label in stimuli.labels))
    return [in_columns(stimuli, union) for stimuli in sets]


def count_shared_scenes(scenes: Any, database: Any) -> int:
    """How many distinct `scenes` are in a database, with the same objects and, if both have names, the same name.

    Different scenes can hold the same objects, so without names only matches beyond the database's own rate count.
    """
    names = row_names_of(scenes), row_names_of(database)
    wanted, stored = (
        [row.tobytes() if row.any() else b"" for row in checked_counts(counts).astype(np.float32)]
        for counts in with_shared_columns(scenes, database)
    )
    if names[0] is not None and names[1] is not None and (rows := find_names(names[0], names[1])).max() >= 0:
        return len(
            {row for row, objects in zip(rows.tolist(), wanted, strict=True) if row >= 0 and stored[row] == objects}
        )
    times_stored = Counter(filter(None, stored))
    distinct = set(filter(None, wanted))
    n_shared = len(distinct & times_stored.keys())
    share_with_twin = (1 + sum(count for count in times_stored.values() if count > 1)) / (1 + times_stored.total())
    by_chance = share_with_twin * len(distinct)
    return n_shared if n_shared > by_chance + 3 * by_chance**0.5 + 2 else 0


def scramble(counts: Any, seed: int = 0) -> np.ndarray:
    """The null database of Stansbury et al. (2013), in which objects occur together by chance alone.

    Objects change places between scenes, so each keeps its frequency, and each scene its number of distinct objects.
    """
    matrix = checked_counts(counts)
    rng = np.random.default_rng(whole_number("seed", seed, minimum=0))
    scenes, objects = matrix.nonzero()
    entries = np.arange(len(scenes))
    taken = matrix > 0
    for _ in range(SHUFFLES):
        pairs = rng.permutation(len(scenes))[: len(scenes) // 2 * 2].reshape(2, -1)
        own = objects[entries[pairs]]
        _, place, claims = np.unique(
            scenes[pairs] * matrix.shape[1] + own[::-1], return_inverse=True, return_counts=True
        )
        free = (~taken[scenes[pairs], own[::-1]] & (claims[place].reshape(pairs.shape) == 1)).all(0)
        pairs = pairs[:, free]
        own = own[:, free]
        taken[scenes[pairs], own] = False
        taken[scenes[pairs], own[::-1]] = True
        entries[pairs] = entries[pairs[::-1]]
    scrambled = np.zeros_like(matrix)
    scrambled[scenes, objects[entries]] = matrix[scenes, objects][entries]
    return scrambled
