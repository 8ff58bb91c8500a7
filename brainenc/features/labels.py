"""What the feature models of object labels share: a vocabulary, synonyms, and a database to learn from."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, first_few, optional, warn, whole_number
from brainenc.core.files import PathLike
from brainenc.core.module import device_of
from brainenc.data import open_stimuli
from brainenc.data.io.label_files import read_synonyms
from brainenc.data.object_counts import checked_counts, count_shared_scenes, in_columns
from brainenc.data.stimuli import Stimuli, as_stimuli
from brainenc.evaluation import Diagnostic, ScoredModel
from brainenc.features.base import FeatureModel


class LabelFeatures(FeatureModel, ABC):
    """A feature model of object counts (n_scenes, n_objects).

    Args:
        vocabulary_size: how many of the most frequent labels count; by default all.
        synonyms: what some labels count as: a mapping, or a table of two columns.
        database: scenes to learn from instead of the stimuli that `fit` is given: a file, or counts.

    After `fit`: `vocabulary`, most frequent label first, and their `frequencies` in the scenes that it learned from.
    """

    words: Tensor
    places: Tensor
    frequencies: Tensor
    from_database: Tensor

    def __init__(
        self, vocabulary_size: int | None, synonyms: Mapping[str, str] | PathLike | None, database: Any
    ) -> None:
        super().__init__()
        self.vocabulary_size = optional(whole_number, "vocabulary_size", vocabulary_size)
        if not isinstance(synonyms, Mapping | str | os.PathLike | None):
            raise InputError(f"synonyms must be a mapping or a file; got {synonyms!r:.60}")
        self.synonyms = read_synonyms(synonyms)
        self.database = os.fspath(database) if isinstance(database, os.PathLike) else database
        # `words` is JSON text, so that the state dict is whole. `places` says where in the vocabulary each column goes.
        self._reserve("words", "places", "frequencies")
        self.register_buffer("from_database", torch.tensor(False))

    def settings(self) -> dict[str, Any]:
        database = self.database if isinstance(self.database, str) else None
        return {"vocabulary_size": self.vocabulary_size, "synonyms": self.synonyms or None, "database": database}

    @property
    def is_fitted(self) -> bool:
        return self.places.numel() > 0

    @property
    def vocabulary(self) -> list[str]:
        """The labels that count, the most frequent first."""
        return self._words()["vocabulary"]

    def fit(self, stimuli: Any) -> Self:
        stimuli = as_stimuli(stimuli)
        self.prepare(stimuli.shape)
        if not self.from_database:
            self._learn_from(stimuli, "stimuli")
        words = self._words()
        labels = stimuli.labels
        if words["n_unlabelled"] != (stimuli.shape[1] if labels is None else None):
            raise InputError(
                "the database and the stimuli must both have labels, or both be arrays with the same columns"
            )
        columns = labels or [str(column) for column in range(stimuli.shape[1])]
        # New scenes may hold objects of the vocabulary that the training stimuli have no column for.
        further = sorted({*words["vocabulary"], *self.synonyms} - set(columns))
        self._set_words(words | {"columns": columns, "further": further})
        self.places = self._places(columns + further, words["vocabulary"], self.words.device)
        return self

    def prepare(self, shape: tuple[int, ...]) -> None:
        self.check_shape(shape)
        if self.database is not None and not self.from_database:
            self._learn_from(as_stimuli(self.opened_database(), "database"), "database")
            self.from_database.fill_(True)

    def opened_database(self) -> Any:
        """Read the database, if it is a file.

        Returns:
            Counts (n_scenes, n_objects), or None without a database.
        """
        return open_stimuli(self.database) if isinstance(self.database, str) else self.database

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2:
            raise InputError(
                f"{type(self).__name__} takes counts of objects (n_scenes, n_objects); got shape {tuple(shape)}. Give "
                "a file of labels as the stimuli, or use data=cocostuff"
            )

    def align(self, stimuli: Any) -> Any:
        if not isinstance(stimuli, Stimuli) or (labels := stimuli.labels) is None or not self.is_fitted:
            return stimuli
        words = self._words()
        if words["n_unlabelled"] is not None:
            raise InputError("this model was fitted to counts without labels; give an array with the same columns")
        known = words["columns"] + words["further"]
        if labels in (words["columns"], known):
            return stimuli
        totals = dict(zip(labels, checked_counts(stimuli).sum(0).tolist(), strict=True))
        if unknown := sorted({label for label in labels if totals[label]} - set(known)):
            n_objects = sum(totals[label] for label in unknown)
            warn(
                f"{n_objects:g} objects have labels that the model does not know, and are ignored: {first_few(unknown)}"
            )
        return in_columns(stimuli, known if any(totals.get(label) for label in words["further"]) else words["columns"])

    def check_held_out(self, stimuli: Any) -> None:
        if self.database is None or len(stimuli.shape) != 2:
            return
        if n_shared := count_shared_scenes(as_stimuli(stimuli), as_stimuli(self.opened_database(), "database")):
            warn(
                f"{n_shared} of the held-out scenes are in the database that the features learn from, so the scores "
                "may be too high; remove them from the database"
            )

    def diagnose(self, scored: ScoredModel) -> Diagnostic:
        counts = {name: self.coverage(stimuli) for name, stimuli in scored.distinct_stimuli.items()}
        return Diagnostic("labels", {"vocabulary_size": len(self.vocabulary), "training": None, "test": None} | counts)

    def forward(self, counts: Tensor) -> Tensor:
        """Compute the scenes' features. Objects outside the vocabulary are ignored.

        Args:
            counts: (n_scenes, n_objects).

        Returns:
            (n_scenes, n_features).
        """
        return self._features(self.in_vocabulary(counts))

    def in_vocabulary(self, counts: Any) -> Tensor:
        """Add up synonyms, and drop the objects outside the vocabulary.

        Args:
            counts: (n_scenes, n_objects).

        Returns:
            Counts (n_scenes, len(vocabulary)).
        """
        n_columns = len(self._words()["columns"])
        batch = as_tensor(self.align(counts), "counts")
        if batch.ndim != 2 or batch.shape[1] not in (n_columns, len(self.places)):
            raise InputError(f"counts must have shape (n, {n_columns}), as in training; got {tuple(batch.shape)}")
        if (batch < 0).any():
            checked_counts(batch)
        return _merged(batch, self.places[: batch.shape[1]].to(batch.device), len(self.frequencies))

    @torch.no_grad()
    def coverage(self, stimuli: Any) -> dict[str, int]:
        """Count what the vocabulary misses.

        Args:
            stimuli: counts (n_scenes, n_objects).

        Returns:
            "n_scenes", "n_objects", "n_unknown" objects, and "n_empty" scenes without a known one.
        """
        counts = checked_counts(stimuli)
        known = self.in_vocabulary(stimuli if as_stimuli(stimuli).labels else counts).sum(1).cpu().double()
        n_objects = round(float(counts.sum(dtype=np.float64)))
        return {
            "n_scenes": len(counts),
            "n_objects": n_objects,
            "n_unknown": n_objects - round(float(known.sum())),
            "n_empty": int((known == 0).sum()),
        }

    @abstractmethod
    def _learn(self, counts: Tensor) -> None:
        """Learn the features from counts (n_scenes, len(vocabulary))."""

    @abstractmethod
    def _features(self, counts: Tensor) -> Tensor:
        """Compute the features of counts (n_scenes, len(vocabulary))."""

    @without_tf32_or_gradients
    def _learn_from(self, scenes: Stimuli, name: str) -> None:
        counts = checked_counts(scenes, name)
        labels = scenes.labels
        if labels is None and self.synonyms:
            raise InputError("synonyms need labels; give a file of labels, or ObjectCounts, instead of an array")
        names = [self.synonyms.get(label, label) for label in labels or map(str, range(counts.shape[1]))]
        totals: dict[str, float] = dict.fromkeys(sorted(names) if labels else names, 0)
        for label, total in zip(names, counts.sum(0, dtype=np.float64).tolist(), strict=True):
            totals[label] += total
        vocabulary = sorted((label for label in totals if totals[label]), key=lambda label: -totals[label])
        if not (vocabulary := vocabulary[: self.vocabulary_size]):
            raise InputError(f"no scene of the {name} holds any object")
        batch = torch.tensor(counts, dtype=torch.float32, device=device_of(self, scenes.given))
        merged = _merged(batch, self._places(names, vocabulary, batch.device), len(vocabulary))
        self._learn(merged)
        self.frequencies = merged.sum(0) / merged.sum()
        self._set_words({"vocabulary": vocabulary, "n_unlabelled": None if labels else counts.shape[1]})

    def _places(self, labels: list[str], vocabulary: list[str], device: torch.device) -> Tensor:
        place = {label: k for k, label in enumerate(vocabulary)}
        return torch.tensor([place.get(self.synonyms.get(label, label), len(place)) for label in labels], device=device)

    def _words(self) -> dict[str, Any]:
        if not self.words.numel():
            raise InputError(f"this {type(self).__name__} has learned nothing yet; call fit first")
        return json.loads(self.words.cpu().numpy().tobytes())

    def _set_words(self, words: dict[str, Any]) -> None:
        self.words = torch.tensor(list(json.dumps(words).encode()), dtype=torch.uint8, device=self.frequencies.device)


def _merged(counts: Tensor, places: Tensor, size: int) -> Tensor:
    """Add each column to its place. The place `size` takes those outside the vocabulary, and is dropped."""
    return counts.new_zeros(len(counts), size + 1).index_add(1, places, counts)[:, :-1]
