"""The main jobs. Data go one way: check, split, fit, predict, score."""

import copy
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from brainenc.analysis.checks import check_model, check_trials
from brainenc.analysis.methods import finetuning_methods
from brainenc.analysis.prediction import Prediction, predict_held_out
from brainenc.analysis.results import Results
from brainenc.analysis.scoring import Scoring, score
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError, hearing, only_convergence_warnings, whole_number, without_warnings
from brainenc.core.memory import return_freed
from brainenc.core.module import tuned_on
from brainenc.core.presenting import with_provenance
from brainenc.core.progress import track
from brainenc.data import Dataset
from brainenc.data.study import Study, cross_validation
from brainenc.data.video.volumes import is_film
from brainenc.decoding import IdentificationSettings
from brainenc.evaluation.held_out import HeldOut
from brainenc.features.base import as_feature_model
from brainenc.features.wrapping import for_stimuli
from brainenc.finetuning import FinetuneSettings
from brainenc.finetuning.api import Tuned, check_subjects
from brainenc.heads.loans import SEEN_BY_SOURCES
from brainenc.heads.scaling import BROKEN_VOXELS
from brainenc.model import EncodingModel, fit_to
from brainenc.probing import HeldOutSet

SAID_BY_CHECKS = f"({BROKEN_VOXELS}|{SEEN_BY_SOURCES})"


@with_provenance
def analyse(
    model: EncodingModel,
    dataset: Dataset,
    *,
    n_folds: int = 5,
    noise_ceiling: bool | None = None,
    fdr: float = 0.05,
    identification: IdentificationSettings | None = None,
    seed: int = 0,
) -> Results:
    """Fit a model, then score it and identify stimuli on the test set, or by grouped cross-validation without one.

    Args:
        model: fitted in place, to the whole training set.
        dataset: stimuli (n, ...) and responses (n, n_voxels), with any test set.
        n_folds: of the cross-validation. Each fold fits a copy of the model from the start.
        noise_ceiling: by default it is computed if the scored stimuli have standard errors, or else repeats.
        fdr: the false discovery rate at which voxels count as significantly predicted.
        identification: the voxels and candidates to identify with.
        seed: for the folds and the resampling.

    Returns:
        The scores of each voxel and region, with the model.

    Example:
        >>> results = brainenc.analyse(EncodingModel(Pixels(), Ridge()), Dataset(images, responses))
        >>> results.voxels["pearson_r"].shape, results.metrics["evaluation"]["scheme"]
        ((5,), 'cross-validation')
    """
    whole_number("n_folds", n_folds, minimum=2)
    model.adopt_field_of_view(dataset.field_of_view)
    if is_film(dataset.training.stimuli):  # before the folds copy the model, so that they share its store
        model.features = for_stimuli(model.features, dataset.training.stimuli)
    study, scoring = _checked(model, dataset, Scoring.of(fdr, identification, seed), noise_ceiling)

    def predict_fold(fold: np.ndarray) -> Prediction:
        return_freed(dataset.responses)
        training = study.training_set(without=fold)
        with only_convergence_warnings("in a fold"):
            fitted = fit_to(copy.deepcopy(model), training)
        return predict_held_out(fitted, training, study, fold, scoring.identification)

    comes_again = not study.has_test_set or model.head.rereads_features
    with without_warnings(SAID_BY_CHECKS), model.reusing_features() if comes_again else nullcontext():
        if study.has_test_set:
            training = study.training_set()
            prediction = predict_held_out(fit_to(model, training), training, study, None, scoring.identification)
            return score(model, study, [prediction], None, scoring)

        (units,), folds = cross_validation([study], n_folds, seed)
        _prepare(model, dataset)
        predictions = [predict_fold(fold) for (fold,) in track(folds, "cross-validation")]
        return_freed(dataset.responses)
        return score(fit_to(model, study.training_set()), study, predictions, units, scoring)


def analyse_finetuning(
    model: EncodingModel,
    subjects: Mapping[str, Dataset],
    settings: FinetuneSettings | None = None,
    *,
    n_folds: int = 5,
    noise_ceiling: bool | None = None,
    fdr: float = 0.05,
    identification: IdentificationSettings | None = None,
    seed: int = 0,
) -> dict[str, Results]:
    """Fine-tune the features to all the subjects, then `analyse` each.

    Without test sets, every fold is tuned on its own.

    Args:
        model: the start, which stays as it is.
        subjects: each one's data, by name.
        settings: of the fine-tuning.
        n_folds, noise_ceiling, fdr, identification, seed: as for `analyse`.

    Returns:
        Each subject's results, with its scores before the tuning too.
    """
    whole_number("n_folds", n_folds, minimum=2)
    scoring = Scoring.of(fdr, identification, seed)
    with hearing() as heard:
        found = _finetuned(model, subjects, settings or FinetuneSettings(), n_folds, noise_ceiling, scoring)
    return {name: replace(run, provenance=replace(run.provenance, warnings=heard)) for name, run in found.items()}


def _finetuned(
    model: EncodingModel,
    subjects: Mapping[str, Dataset],
    settings: FinetuneSettings,
    n_folds: int,
    noise_ceiling: bool | None,
    shared: Scoring,
) -> dict[str, Results]:
    """Tune the features on all training sets and on each fold's, and score the models before and after."""
    subjects = check_subjects(model, subjects, settings)
    has_test_set = {dataset.test_stimuli is not None for dataset in subjects.values()}
    if len(has_test_set) > 1:
        raise InputError("some subjects have a test set and some have none; give one to all, or to none")
    studies = {}
    scorings = {}
    for name, dataset in subjects.items():
        studies[name], scorings[name] = _checked(model, dataset, shared, noise_ceiling)

    units: Sequence[np.ndarray | None] = [None] * len(studies)
    folds: list[list[np.ndarray]] = []
    if True in has_test_set:  # through the shared features, one subject's training reaches another's test
        tested = np.concatenate([study.scored.identities for study in studies.values()])
        studies = {name: study.without_stimuli(tested) for name, study in studies.items()}
    else:
        units, folds = cross_validation(list(studies.values()), n_folds, shared.seed)
    model = copy.deepcopy(model)
    first_subject = next(iter(subjects.values()))
    model.adopt_field_of_view(first_subject.field_of_view)
    _prepare(model, first_subject)

    before: dict[str, list[Prediction]] = {name: [] for name in studies}
    after: dict[str, list[Prediction]] = {name: [] for name in studies}

    def predict(name: str, pair: Sequence[EncodingModel], training: Dataset, fold: np.ndarray | None) -> None:
        for predictions, fitted in zip((before, after), pair, strict=True):
            predictions[name].append(predict_held_out(fitted, training, studies[name], fold, shared.identification))

    with without_warnings(SAID_BY_CHECKS):
        whole_sets = {name: study.training_set() for name, study in studies.items()}
        final = Tuned.of(model, whole_sets, settings)
        final_pairs = final.pairs()
        n_improved = 0
        for fold in track(folds, "cross-validation"):
            held = dict(zip(studies, fold, strict=True))
            training = {name: study.training_set(without=held[name]) for name, study in studies.items()}
            with only_convergence_warnings("in a fold"):
                tuned = Tuned.of(model, training, settings.unobserved())
                pairs = tuned.pairs()
            n_improved += tuned.record["improved"]
            for name, pair in pairs.items():
                if len(held[name]):
                    predict(name, pair, training[name], held[name])

        record = final.record | {"n_folds_improved": n_improved if folds else None}
        results = {}
        for (name, study), subject_units in zip(studies.items(), units, strict=True):
            if not after[name]:
                predict(name, final_pairs[name], whole_sets[name], None)
            untuned_model, tuned_model = final_pairs[name]
            start = score(untuned_model, study, before[name], subject_units, scorings[name], diagnoses=False)
            results[name] = score(tuned_model, study, after[name], subject_units, scorings[name])
            _add_start(results[name], start, record)
    return results


def held_out_sets(model: EncodingModel, dataset: Dataset, held_out: HeldOut) -> list[HeldOutSet]:
    """Pair a run's held-out stimuli with a model that has not seen them: its own, or one refitted for each fold."""
    check_model(model, dataset, IdentificationSettings())
    study = Study.of(dataset)
    scored = study.scored
    trials = held_out.trial
    if trials.max() >= len(scored.identities) or (scored.identities[trials] != held_out.fingerprint).any():
        raise InputError("the stimuli have changed since the run")

    def set_of(fitted: EncodingModel, rows: np.ndarray | slice) -> HeldOutSet:
        stimuli = scored.stimuli_of(trials[rows])
        if study.scored.nuisance is None:
            return HeldOutSet(fitted, stimuli, held_out.measured[rows])
        baseline = held_out.predicted[rows] - to_numpy(fitted.predict(stimuli))  # the run's have it, and these not
        return HeldOutSet(fitted, stimuli, held_out.measured[rows], baseline)

    if not held_out.cross_validated:
        return [set_of(model, slice(None))]
    if tuned_on(model.features):
        raise InputError("the features were fine-tuned on every fold")
    sets = []
    for fold, mean_then in enumerate(track(list(held_out.training_mean), "cross-validation")):
        fitted = fit_to(copy.deepcopy(model), study.training_set(without=study.trials_of_fold(held_out.fold, fold)))
        mean = to_numpy(fitted.head.response_mean)
        tolerance = 1e-4 * np.nan_to_num(to_numpy(fitted.head.response_std))
        if mean.shape != mean_then.shape or not np.isclose(mean, mean_then, atol=tolerance, equal_nan=True).all():
            raise InputError("the responses have changed since the run")
        sets.append(set_of(fitted, held_out.fold == fold))
    return sets


def _checked(model: EncodingModel, dataset: Dataset, scoring: Scoring, ceiling: bool | None) -> tuple[Study, Scoring]:
    check_model(model, dataset, scoring.identification)
    study = Study.of(dataset)
    scoring = scoring.with_ceiling(study, ceiling)
    check_trials(model, study)
    return study, scoring


def _prepare(model: EncodingModel, dataset: Dataset) -> None:
    features = as_feature_model(for_stimuli(model.features, dataset.training.stimuli))
    features.prepare(dataset.stimuli.shape)  # once, instead of in every copy


def _add_start(results: Results, start: Results, record: dict[str, Any]) -> None:
    summaries = {key: start.metrics[key] for key in ("overall", "rois", "identification")}
    results.metrics["finetuning"] = record | {"before": summaries}
    results.metrics["methods"]["model"] += f" {finetuning_methods(record)}"
    for name in ("pearson_r", "coefficient_of_determination"):
        results.voxels[f"{name}_before"] = start.voxels[name]
