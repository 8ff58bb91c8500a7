"""Scenes as counts of their labelled objects."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from brainenc.core.arrays import Rows, as_tensor, seeded, to_numpy
from brainenc.core.errors import InputError, first_few
from brainenc.data.names import find_names
from brainenc.data.stimuli import Stimuli

SHUFFLES = 40


def tidy_label(label: object) -> str:
    """Normalise a label, so that letter case and spacing do not count."""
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


class ObjectCounts(Stimuli):
    """Scenes as counts of their labelled objects.

    Models match the columns of such stimuli by label, and those of a plain array by position.

    Args:
        counts: (n_scenes, n_objects) how often each object is in each scene.
        labels: the objects' names. Letter case and spacing do not matter.
        names: the scenes' names, if they have any.

    Example:
        >>> scenes = ObjectCounts.from_lists([["tree", "sky", "tree"], ["Sky", "boat"]])
        >>> scenes.labels
        ['boat', 'sky', 'tree']
        >>> scenes.counts[0].tolist()
        [0.0, 1.0, 2.0]
    """

    def __init__(self, counts: Any, labels: Sequence[str], names: Sequence[str] | None = None) -> None:
        self.counts = checked_counts(counts)
        self.labels: list[str] = [tidy_label(label) for label in labels]
        self.names = None if names is None else [str(name) for name in names]
        self.shape = self.counts.shape
        if len(self.labels) != self.shape[1] or len(self.names or self.counts) != len(self.counts):
            raise InputError(f"counts of shape {self.shape} need a label for each column, and a name for each row")
        if twice := [label for label, count in Counter(self.labels).items() if count > 1]:
            raise InputError(f"two columns of the counts have the same label: {first_few(twice)}")

    @classmethod
    def from_lists(cls, scenes: Iterable[Any], names: Sequence[str] | None = None) -> "ObjectCounts":
        """Count the objects of scenes.

        Args:
            scenes: each a list of labels, or a mapping from label to count.
            names: the scenes' names, if they have any.

        Returns:
            The counts, with columns in alphabetical order.
        """
        tallies = []
        for scene in scenes:
            if isinstance(scene, str) or not isinstance(scene, Iterable):
                raise InputError(f"each scene must be a list of labels; got {scene!r:.60}")
            count_of = scene if isinstance(scene, Mapping) else Counter(scene)
            tallies.append([(tidy_label(label), count) for label, count in count_of.items()])
        labels = sorted({label for tally in tallies for label, _ in tally})
        if not labels:
            raise InputError("no scene holds any object")
        counts = np.zeros((len(tallies), len(labels)), np.float32)
        column = {label: k for k, label in enumerate(labels)}
        for row, tally in zip(counts, tallies, strict=True):
            for label, count in tally:
                row[column[label]] += count
        return cls(counts, labels, names)

    def __getitem__(self, index: Rows) -> np.ndarray:
        """Read rows of counts, without their labels; see `take`."""
        return self.counts[index]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.counts, dtype, copy=copy)

    def take(self, rows: Any) -> "ObjectCounts":
        """Keep some of the scenes.

        Args:
            rows: their indices, a mask (n_scenes,) or a slice.

        Returns:
            Those scenes, with their labels and names.
        """
        return ObjectCounts(self.counts[rows], self.labels, self.names and np.array(self.names)[rows].tolist())


def in_columns(stimuli: Stimuli, labels: Sequence[str]) -> ObjectCounts:
    """Put labelled stimuli into exactly these columns, with zeros for a label that they lack."""
    counts = checked_counts(stimuli)
    place = {label: k for k, label in enumerate(stimuli.labels or ())}
    padded = np.pad(counts, ((0, 0), (0, 1)))
    return ObjectCounts(padded[:, [place.get(label, -1) for label in labels]], labels, stimuli.names)


def with_shared_columns(*sets: Stimuli) -> list[Stimuli]:
    """Give sets of stimuli the same columns, if all have labels. Otherwise they stay as they are."""
    labels = [stimuli.labels for stimuli in sets]
    if any(listed is None for listed in labels) or all(listed == labels[0] for listed in labels):
        return list(sets)
    union = list(dict.fromkeys(label for listed in labels for label in listed or ()))
    return [in_columns(stimuli, union) for stimuli in sets]


def count_shared_scenes(scenes: Stimuli, database: Stimuli) -> int:
    """Count how many distinct `scenes` are in a database, with the same objects and, if both have names, the same name.

    Different scenes can hold the same objects, so without names only matches beyond the database's own rate count.
    """
    scene_names = scenes.names
    stored_names = database.names
    wanted, stored = map(_contents, with_shared_columns(scenes, database))
    if scene_names is not None and stored_names is not None:
        rows = find_names(scene_names, stored_names).tolist()
        if max(rows) >= 0:
            return len({row for row, objects in zip(rows, wanted, strict=True) if row >= 0 and stored[row] == objects})
    times_stored = Counter(filter(None, stored))
    distinct = set(filter(None, wanted))
    n_shared = len(distinct & times_stored.keys())
    share_with_twin = (1 + sum(count for count in times_stored.values() if count > 1)) / (1 + times_stored.total())
    by_chance = share_with_twin * len(distinct)
    return n_shared if n_shared > by_chance + 3 * by_chance**0.5 + 2 else 0


def _contents(counts: Stimuli) -> list[bytes]:
    """Make a key for each scene's objects, empty if it has none."""
    return [row.tobytes() if row.any() else b"" for row in checked_counts(counts).astype(np.float32)]


def scramble(counts: Any, seed: int = 0) -> np.ndarray:
    """Draw the null database of Stansbury et al. (2013), in which objects occur together by chance alone.

    Objects change places between scenes, so each keeps its frequency, and each scene its number of distinct objects.

    Args:
        counts: (n_scenes, n_objects).
        seed: of the shuffles.

    Returns:
        Scrambled counts (n_scenes, n_objects).
    """
    matrix = checked_counts(counts)
    rng = seeded(seed)
    scenes, objects = matrix.nonzero()
    entries = np.arange(len(scenes))
    taken = matrix > 0
    for _ in range(SHUFFLES):
        pairs = rng.permutation(len(scenes))[: len(scenes) // 2 * 2].reshape(2, -1)
        held = objects[entries[pairs]]
        offered = held[::-1]
        _, place, claims = np.unique(scenes[pairs] * matrix.shape[1] + offered, return_inverse=True, return_counts=True)
        is_sole_claim = claims[place].reshape(pairs.shape) == 1
        can_swap = (~taken[scenes[pairs], offered] & is_sole_claim).all(0)
        pairs = pairs[:, can_swap]
        taken[scenes[pairs], held[:, can_swap]] = False
        taken[scenes[pairs], offered[:, can_swap]] = True
        entries[pairs] = entries[pairs[::-1]]
    scrambled = np.zeros_like(matrix)
    scrambled[scenes, objects[entries]] = matrix[scenes, objects][entries]
    return scrambled
