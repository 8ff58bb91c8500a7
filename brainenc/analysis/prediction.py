"""A fitted model's predictions of the stimuli that it has not seen."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import torch

from brainenc.analysis.parts import placed_parts
from brainenc.core.arrays import to_numpy
from brainenc.core.memory import chunks
from brainenc.data import Dataset
from brainenc.data.nuisance import nuisance_span, without_nuisance
from brainenc.data.splits import first_rows
from brainenc.data.study import Study, Trials
from brainenc.decoding.contest import NothingToIdentifyError
from brainenc.decoding.identification import Identification, IdentificationSettings, identify_predicted
from brainenc.evaluation import Fold, average_repeats
from brainenc.evaluation.held_out import HeldOut
from brainenc.model import EncodingModel

MOST_IN_FLOAT64 = 1 << 27  # held-out responses, which then take 1 GB


@dataclass(frozen=True)
class Prediction:
    """Of a fold or a test set. `measurements` has what each of the `placed_parts` noted, and `cv_score` is its head's.

    A fold keeps no measured responses, since `joined_folds` can take them from the data.
    """

    held_out: HeldOut
    identification: Identification | None
    measurements: list[object]
    cv_score: np.ndarray


def predict_held_out(
    model: EncodingModel, training: Dataset, study: Study, fold: np.ndarray | None, settings: IdentificationSettings
) -> Prediction:
    """Predict the test set, or the trials of a `fold`, each distinct stimulus once. `model` saw only `training`."""
    trials = study.scored
    rows = np.arange(len(trials.repeats)) if fold is None else fold
    distinct = rows[first_rows(trials.repeats[rows])]
    stimuli = trials.stimuli_of(distinct)
    measured = to_numpy(average_repeats(trials.responses[torch.from_numpy(rows)], trials.repeats[rows]))
    nuisance = study.scored.nuisance
    held_out = HeldOut(
        measured=measured,
        predicted=to_numpy(model.predict(stimuli) if nuisance is None else _levelled(model, trials, rows, nuisance)),
        trial=distinct,
        fingerprint=trials.identities[distinct],
        fold=np.zeros(len(distinct), np.int64),
        training_mean=to_numpy(model.head.response_mean)[None],
        trial_mean=to_numpy(training.responses.mean(0)) if fold is None else None,
    )
    groups = None if study.dataset.groups is None or fold is None else study.dataset.groups[distinct]
    of_fold = Fold(model, training, stimuli, measured, groups)
    measurements = [part.measure_fold(of_fold) for part in placed_parts(model, stimuli)]
    outcome = None
    with suppress(NothingToIdentifyError):
        outcome = identify_predicted(model, measured, held_out.predicted, held_out.fingerprint, distinct, settings)
    if fold is not None:
        held_out = replace(held_out, measured=np.empty((len(distinct), 0)))
    return Prediction(held_out, outcome, measurements, to_numpy(model.head.cv_score))


def _levelled(model: EncodingModel, trials: Trials, rows: np.ndarray, nuisance: np.ndarray) -> torch.Tensor:
    """Predict some rows, and remove the nuisance terms as from the responses. Those terms span all rows of a run."""
    predicted = without_nuisance(model.predict(trials.stimuli).cpu(), nuisance_span(nuisance))
    return average_repeats(predicted[torch.from_numpy(rows)], trials.repeats[rows]).to(predicted.dtype)


def joined_folds(folds: Sequence[HeldOut], trials: Trials, units: np.ndarray) -> HeldOut:
    """Join the folds' predictions in the order of the `trials`. `units` (n_trials,) are what the folds kept whole."""
    distinct = first_rows(trials.repeats)
    predicted = np.empty_like(folds[0].predicted, shape=(len(distinct), folds[0].predicted.shape[1]))
    fold_numbers = np.empty(len(distinct), np.int64)
    for number, fold in enumerate(folds):
        predicted[trials.repeats[fold.trial]] = fold.predicted
        fold_numbers[trials.repeats[fold.trial]] = number
    return HeldOut(
        measured=_mean_responses(trials),
        predicted=predicted,
        trial=distinct,
        fingerprint=trials.identities[distinct],
        fold=fold_numbers,
        training_mean=np.concatenate([fold.training_mean for fold in folds]),
        group=units[distinct],
    )


def _mean_responses(trials: Trials) -> np.ndarray:
    """Average the repeats (n_distinct, n_voxels), in float64, or for a large set in the responses' own type."""
    responses = trials.responses
    n_trials, n_voxels = responses.shape
    if trials.n_distinct * n_voxels <= MOST_IN_FLOAT64:
        return to_numpy(average_repeats(responses, trials.repeats))
    if trials.n_distinct == n_trials:
        return to_numpy(responses)
    means = responses.new_empty(trials.n_distinct, n_voxels)
    for voxels in chunks(n_voxels, 32 * n_trials):
        means[:, voxels] = average_repeats(responses[:, voxels], trials.repeats)
    return to_numpy(means)
