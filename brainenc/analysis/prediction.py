"""A fitted model's predictions of the stimuli that it has not seen."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from brainenc.analysis.study import Study
from brainenc.core.arrays import to_numpy
from brainenc.data import Dataset
from brainenc.data.splits import first_rows
from brainenc.data.stimuli import StimulusView
from brainenc.decoding.contest import NothingToIdentifyError
from brainenc.decoding.identification import Identification, IdentificationSettings, identify_predicted
from brainenc.evaluation import Fold, average_repeats
from brainenc.evaluation.held_out import HeldOut
from brainenc.model import EncodingModel


@dataclass(frozen=True)
class Prediction:
    """Of a fold or a test set. `measurements` has what each of the model's `parts` noted."""

    held_out: HeldOut
    identification: Identification | None
    measurements: list[Any]


def predict_held_out(
    model: EncodingModel, training: Dataset, study: Study, fold: np.ndarray | None, settings: IdentificationSettings
) -> Prediction:
    """Predict the test set, or the trials of a `fold`, each distinct stimulus once. `model` saw only `training`."""
    trials = study.scored
    rows = np.arange(len(trials.repeats)) if fold is None else fold
    distinct = rows[first_rows(trials.repeats[rows])]
    stimuli = StimulusView(trials.stimuli, distinct)
    measured = to_numpy(average_repeats(trials.responses[torch.from_numpy(rows)], trials.repeats[rows]))
    held_out = HeldOut(
        measured=measured,
        predicted=to_numpy(model.predict(stimuli)),
        trial=distinct,
        fingerprint=trials.identities[distinct],
        fold=np.zeros(len(distinct), np.int64),
        training_mean=to_numpy(model.head.response_mean)[None],
    )
    groups = None if study.dataset.groups is None or fold is None else study.dataset.groups[distinct]
    measurements = [part.measure_fold(Fold(model, training, stimuli, measured, groups)) for part in model.parts]
    outcome = None
    with suppress(NothingToIdentifyError):
        outcome = identify_predicted(model, measured, held_out.predicted, held_out.fingerprint, distinct, settings)
    return Prediction(held_out, outcome, measurements)


def joined_folds(folds: Sequence[HeldOut], units: np.ndarray) -> HeldOut:
    """In the order of the trials. `units` (n_trials,) are what the folds kept whole."""
    order = np.concatenate([fold.trial for fold in folds]).argsort()
    joined = {
        name: np.concatenate([getattr(fold, name) for fold in folds])[order]
        for name in ("measured", "predicted", "trial", "fingerprint")
    }
    return HeldOut(
        **joined,
        fold=np.repeat(np.arange(len(folds)), [len(fold.trial) for fold in folds])[order],
        training_mean=np.concatenate([fold.training_mean for fold in folds]),
        group=units[joined["trial"]],
    )
