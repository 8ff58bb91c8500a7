"""The split of a data set: which trials a model may train on, and which are scored."""

import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch

from brainenc.core.errors import InputError, warn
from brainenc.data.batches import fingerprints
from brainenc.data.dataset import Dataset, TrialSet
from brainenc.data.films import find_films
from brainenc.data.showings import Showings, folds_in_time, rows_beside
from brainenc.data.splits import first_rows, group_codes, shared_folds, shared_units
from brainenc.data.stimuli import StimulusView

LARGEST_GAP = 0.25  # of the training trials; where more lie beside a fold, it is no stretch of time


@dataclass(frozen=True)
class Trials(TrialSet):
    """`identities` (n,) are fingerprints, and `repeats` (n,) numbers the stimuli whose trials are averaged."""

    identities: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, given: TrialSet, name: str, detect_repeats: bool) -> Self:
        identities = fingerprints(given.stimuli, name)
        repeats = group_codes(identities, len(identities)) if detect_repeats else np.arange(len(identities))
        on_cpu = replace(given, responses=given.responses.cpu())
        return cls(**vars(on_cpu), identities=identities, repeats=repeats)

    def stimuli_of(self, rows: np.ndarray) -> StimulusView:
        """Take some trials' stimuli, with their fingerprints, which spares each later pass the hashing."""
        stimuli = StimulusView(self.stimuli, rows)
        stimuli.identities = self.identities[rows]
        return stimuli

    @property
    def n_distinct(self) -> int:
        return int(self.repeats.max()) + 1

    def distinct_stimuli(self) -> StimulusView:
        return self.stimuli_of(first_rows(self.repeats))


@dataclass(frozen=True)
class Study:
    """Without a test set, `scored` is `training`. `rows` are the training trials that models are fitted to."""

    dataset: Dataset
    training: Trials
    scored: Trials
    rows: np.ndarray

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        training = Trials.of(dataset.training, "stimuli", dataset.detect_repeats)
        rows = np.arange(len(training.repeats))
        if dataset.test is None:
            return cls(dataset, training, training, rows)._with_films()
        test = Trials.of(dataset.test, "test_stimuli", dataset.detect_repeats)
        return cls(dataset, training, test, rows).without_stimuli(test.identities)._with_films()

    @property
    def has_test_set(self) -> bool:
        return self.scored is not self.training

    @property
    def scored_showings(self) -> Showings | None:
        """The times of the scored trials, whose rows are the distinct stimuli."""
        showings = self.scored.showings
        return showings and showings.renumbered(self.scored.repeats)

    def without_stimuli(self, test_identities: np.ndarray) -> Self:
        """Drop the training trials that show a test stimulus."""
        shared = np.isin(self.training.identities[self.rows], test_identities) & self.dataset.detect_repeats
        if shared.all():
            raise InputError(
                "every training stimulus is in the test set too; give other test stimuli, or none to cross-validate, "
                "or set detect_repeats to false to test on new trials of the same stimuli"
            )
        if shared.any():
            warn(f"{shared.sum()} training trials show a stimulus of the test set, and are left out of the fit")
        return replace(self, rows=self.rows[~shared])

    def _with_films(self) -> Self:
        """Count each moment of a film as one stimulus in all its showings, so that it lies on one side of any split."""
        sets = [self.training, self.scored] if self.has_test_set else [self.training]
        films = find_films(self.dataset, [trials.identities for trials in sets])
        if films is None:
            return self
        sets = [replace(trials, repeats=moments) for trials, moments in zip(sets, films.moments, strict=True)]
        dataset = copy.copy(self.dataset)
        dataset.groups = films.groups
        return replace(self, dataset=dataset, training=sets[0], scored=sets[-1], rows=films.rows)

    def training_set(self, without: np.ndarray | None = None) -> Dataset:
        """Take the trials in `rows`, less those of a fold and, if their times are known, those at its borders."""
        dataset = self.dataset
        rows = self.rows if without is None else np.setdiff1d(self.rows, without)
        if without is not None and dataset.showings is not None:
            beside = rows_beside(dataset.showings, without)
            rows = np.setdiff1d(rows, beside) if len(beside) <= LARGEST_GAP * len(rows) else rows
        if dataset.showings is not None:  # a head's own folds are stretches of its rows
            in_time = dataset.showings.rows_by_first_showing()
            rows = in_time[np.isin(in_time, rows)]
        is_whole = np.array_equal(rows, np.arange(len(dataset.responses)))
        stimuli = self.training.stimuli_of(rows)
        return Dataset(
            dataset.stimuli if is_whole and len(stimuli.shape) <= 2 and stimuli.kind != "several" else stimuli,
            dataset.responses if is_whole else dataset.responses[torch.from_numpy(rows)],
            groups=None if dataset.groups is None else dataset.groups[rows],
            detect_repeats=dataset.detect_repeats,
            runs=None if dataset.runs is None else dataset.runs[rows],
            nuisance=None if dataset.nuisance is None else dataset.nuisance[rows],
            reference_time=dataset.reference_time,
        )

    def trials_of_fold(self, fold_of_stimulus: np.ndarray, fold: int) -> np.ndarray:
        """List the training trials that one fold of an earlier cross-validation held out."""
        return np.flatnonzero(fold_of_stimulus[self.scored.repeats] == fold)


def cross_validation(studies: list[Study], n_folds: int, seed: int) -> tuple[list[np.ndarray], list[list[np.ndarray]]]:
    """Draw the folds. Returns each subject's units, which no fold splits, and each fold's trials of each subject."""
    units = shared_units(
        [len(study.rows) for study in studies],
        [study.training.identities if study.dataset.detect_repeats else None for study in studies],
        [study.dataset.groups for study in studies],
    )
    folds = shared_folds(units, n_folds, seed)
    showings = studies[0].dataset.showings
    if len(studies) == 1 and showings is not None and studies[0].dataset.groups is None:
        fold_of_trial = folds_in_time(showings.renumbered(units[0]), units[0].max() + 1, n_folds)[units[0]]
        folds = [[np.flatnonzero(fold_of_trial == fold)] for fold in range(len(folds))]
    for subject, of_subject in enumerate(units):
        if min(len(np.unique(np.delete(of_subject, fold[subject]))) for fold in folds) < 2:
            raise InputError(
                f"with {len(np.unique(of_subject))} groups of distinct stimuli in {len(folds)} folds, a fold trains on "
                "1 group and cannot choose its penalties; give more groups or folds, or a test set"
            )
    return units, folds
