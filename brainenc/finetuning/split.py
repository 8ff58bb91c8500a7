"""Dividing the subjects' trials into those that tune the features and those that judge them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from brainenc.data import Dataset
from brainenc.data.batches import fingerprints
from brainenc.data.splits import first_rows, group_codes, merge_groups, shared_units
from brainenc.data.stimuli import Stimuli, StimulusChain, StimulusView

FEWEST_STIMULI = 8  # on each side, for each subject; with fewer, steps that harm new stimuli often pass validation


class TooFewStimuliError(Exception):
    """No split leaves enough on both sides."""


@dataclass(frozen=True)
class SubjectTrials:
    """One subject's side of the split.

    Attributes:
        stimulus: (n,) each trial's row in `Split.stimuli`.
        responses: (n, n_voxels); zeros for a voxel that holds NaN or inf on either side.
        groups: (n,) the units that a head's validation keeps whole.
    """

    stimulus: np.ndarray
    responses: Tensor
    groups: np.ndarray

    def first(self, count: int) -> "SubjectTrials":
        return SubjectTrials(self.stimulus[:count], self.responses[:count], self.groups[:count])


@dataclass(frozen=True)
class Split:
    """`stimuli` holds each training stimulus once, however many subjects saw it, and then each validation stimulus."""

    stimuli: Stimuli
    identities: np.ndarray
    n_training: int
    training: list[SubjectTrials]
    validation: list[SubjectTrials]

    @property
    def validation_rows(self) -> np.ndarray:
        return np.arange(self.n_training, len(self.stimuli))


def split_trials(subjects: Sequence[Dataset], fraction: float, seed: int) -> Split:
    """Split into training and validation, with no group or stimulus on both sides in any subject.

    `fraction` may be 0.
    """
    identities = [fingerprints(subject.training.stimuli) for subject in subjects]
    repeats = [prints if subject.detect_repeats else None for prints, subject in zip(identities, subjects, strict=True)]
    units = shared_units([len(prints) for prints in identities], repeats, [subject.groups for subject in subjects])
    held = [np.zeros(len(prints), bool) for prints in identities]
    if fraction:
        held = _choose_validation(units, identities, fraction, np.random.default_rng([seed, 3]))

    everyone = np.concatenate(identities)
    is_held = np.concatenate(held)
    sides = [np.flatnonzero(~is_held), np.flatnonzero(is_held)]
    distinct = [rows[first_rows(everyone[rows])] for rows in sides]
    places = np.empty(len(everyone), np.int64)
    for rows, offset in zip(sides, (0, len(distinct[0])), strict=True):
        places[rows] = offset + group_codes(everyone[rows], len(rows)) if len(rows) else 0

    training: list[SubjectTrials] = []
    validation: list[SubjectTrials] = []
    places_by_subject = np.split(places, np.cumsum([len(prints) for prints in identities])[:-1])
    for subject, place, repeated, is_validation in zip(subjects, places_by_subject, repeats, held, strict=True):
        groups = merge_groups(np.arange(len(place)) if repeated is None else repeated, subject.groups)
        responses = subject.responses.cpu()
        broken = ~responses.isfinite().all(0)
        for side, chosen in ((training, ~is_validation), (validation, is_validation)):
            kept = responses[torch.from_numpy(chosen)].masked_fill_(broken, 0)
            side.append(SubjectTrials(place[chosen], kept, groups[chosen]))
    rows = np.concatenate(distinct)
    stimuli = StimulusView(StimulusChain([subject.training.stimuli for subject in subjects]), rows)
    return Split(stimuli, everyone[rows], len(distinct[0]), training, validation if fraction else [])


def _choose_validation(
    units: list[np.ndarray], identities: list[np.ndarray], fraction: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Mark the validation trials. Each subject in turn makes up its share from the units still undecided."""
    n_units = max(of_subject.max() for of_subject in units) + 1
    held = np.zeros(n_units, bool)
    decided = np.zeros(n_units, bool)
    for unit_of_trial, stimuli in zip(units, identities, strict=True):
        for unit in rng.permutation(np.unique(unit_of_trial[~decided[unit_of_trial]])):
            chosen = held[unit_of_trial]
            if (
                chosen.sum() >= round(fraction * len(unit_of_trial))
                and len(np.unique(stimuli[chosen])) >= FEWEST_STIMULI
            ):
                break
            held[unit] = True
        decided[unit_of_trial] = True
        chosen = held[unit_of_trial]
        if min(len(np.unique(stimuli[side])) for side in (chosen, ~chosen)) < FEWEST_STIMULI:
            raise TooFewStimuliError(f"each side of the validation split needs {FEWEST_STIMULI} distinct stimuli")
        if len(np.unique(unit_of_trial[~chosen])) < 2:
            raise TooFewStimuliError("it needs 2 groups to train on, besides those that validate")
    return [held[of_subject] for of_subject in units]
