"""The main jobs: fit or fine-tune a model, and measure it on stimuli that it has not seen."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from brainenc.analysis.study import Predicted, Results, Study, only_convergence_warnings, without_warnings
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError, whole_number
from brainenc.core.module import tuned_on
from brainenc.core.progress import track
from brainenc.data.dataset import Dataset
from brainenc.data.splits import shared_folds, shared_units
from brainenc.data.stimuli import StimulusView
from brainenc.decoding.identification import IdentificationSettings
from brainenc.evaluation.held_out import HeldOut
from brainenc.features.base import FeatureModel
from brainenc.finetuning.api import Tuned, check_subjects
from brainenc.finetuning.settings import FinetuneSettings
from brainenc.model import EncodingModel
from brainenc.probing.shifts import HeldOutSet

BROKEN_VOXELS = "voxels hold NaN or inf"  # a study says so once, for training and test set together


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
    """Fit `model`, then score it and identify stimuli on the test set, or by grouped cross-validation without one.

    Args:
        n_folds: of the cross-validation. Each fold fits a copy of the model from the start.
        noise_ceiling: by default it is computed if the scored stimuli have standard errors, or else repeats.
        fdr: the false discovery rate at which voxels count as significantly predicted.
        seed: for the folds and the bootstrap.
    """
    whole_number("n_folds", n_folds, minimum=2)
    study = Study(model, dataset, noise_ceiling, fdr, identification, seed)
    study.check_held_out(model)
    with without_warnings(BROKEN_VOXELS):
        if dataset.test_stimuli is not None:
            return study.results(model, [study.predict(_fit(model, study.training_set()))], None)
        (units,), folds = _folds([study], n_folds, seed)
        _prepare(model, dataset)
        parts = []
        for (fold,) in track(folds, "cross-validation"):
            with only_convergence_warnings("in a fold"):
                fitted = _fit(copy.deepcopy(model), study.training_set(fold))
            parts.append(study.predict(fitted, fold))
        return study.results(_fit(model, study.training_set()), parts, units)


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
    """Like `analyse`, with features fine-tuned to all the subjects, and each one's scores before and after.

    `model` stays as it is. Without test sets, every fold of the cross-validation is fine-tuned on its own.
    """
    settings = settings or FinetuneSettings()
    whole_number("n_folds", n_folds, minimum=2)
    subjects = check_subjects(model, subjects, settings)
    has_test_set = {dataset.test_stimuli is not None for dataset in subjects.values()}
    if len(has_test_set) > 1:
        raise InputError("some subjects have a test set and some have none; give one to all, or to none")
    studies = {name: Study(model, own, noise_ceiling, fdr, identification, seed) for name, own in subjects.items()}
    for study in studies.values():
        study.check_held_out(model)
    units: Sequence[np.ndarray | None] = [None] * len(studies)
    folds: list[list[np.ndarray]] = []
    if True in has_test_set:
        for study in studies.values():  # through the shared features, one subject's training reaches another's test
            study.leave_out(np.concatenate([other.scored.identities for other in studies.values()]))
    else:
        units, folds = _folds(list(studies.values()), n_folds, seed)
    model = copy.deepcopy(model)
    _prepare(model, next(iter(subjects.values())))

    parts: dict[str, list[list[Predicted]]] = {name: [] for name in studies}
    n_improved = 0
    with without_warnings(BROKEN_VOXELS):
        final = Tuned.of(model, {name: study.training_set() for name, study in studies.items()}, settings)
        pairs = final.pairs()
        for fold in track(folds, "cross-validation"):
            held = dict(zip(studies, fold, strict=True))
            with only_convergence_warnings("in a fold"):
                training = {name: study.training_set(held[name]) for name, study in studies.items()}
                tuned = Tuned.of(model, training, settings.unobserved())
                fold_pairs = tuned.pairs()
            n_improved += tuned.record["improved"]
            for name, pair in fold_pairs.items():
                if len(held[name]):
                    parts[name].append([studies[name].predict(one, held[name]) for one in pair])

        results = {}
        for (name, study), own_units in zip(studies.items(), units, strict=True):
            before, after = zip(*(parts[name] or [[study.predict(one) for one in pairs[name]]]), strict=True)
            start = study.results(pairs[name][0], before, own_units, with_cells=False)
            results[name] = study.results(pairs[name][1], after, own_units)
            _add_start(results[name], start, final.record | {"n_folds_improved": n_improved if folds else None})
    return results


def held_out_sets(model: EncodingModel, dataset: Dataset, held_out: HeldOut) -> list[HeldOutSet]:
    """A run's test set with its own model, or each of its folds with a model that is fitted anew without it."""
    study = Study(model, dataset, False, 0.05, None, 0)
    scored = study.scored
    trials = held_out.trial
    if trials.max() >= len(scored.identities) or (scored.identities[trials] != held_out.fingerprint).any():
        raise InputError("the stimuli have changed since the run")
    if not held_out.cross_validated:
        return [HeldOutSet(model, StimulusView(scored.stimuli, trials), held_out.measured)]
    if tuned_on(model.features):
        raise InputError("the features were fine-tuned on every fold")
    sets = []
    for fold, mean in enumerate(track(list(held_out.training_mean), "cross-validation")):
        own = held_out.fold == fold
        fitted = _fit(copy.deepcopy(model), study.training_set(np.flatnonzero(own[scored.repeats])))
        now = to_numpy(fitted.head.response_mean)
        spread = np.nan_to_num(to_numpy(fitted.head.response_std))
        if now.shape != mean.shape or not np.isclose(now, mean, atol=1e-4 * spread, equal_nan=True).all():
            raise InputError("the responses have changed since the run")
        sets.append(HeldOutSet(fitted, StimulusView(scored.stimuli, trials[own]), held_out.measured[own]))
    return sets


def _add_start(results: Results, start: Results, record: dict[str, Any]) -> None:
    summaries = {key: start.metrics[key] for key in ("overall", "rois", "identification")}
    results.metrics["finetuning"] = record | {"before": summaries}
    for score in ("pearson_r", "coefficient_of_determination"):
        results.voxels[f"{score}_before"] = start.voxels[score]


def _fit(model: EncodingModel, trials: Dataset) -> EncodingModel:
    return model.fit(trials.stimuli, trials.responses, trials.groups, detect_repeats=trials.detect_repeats)


def _prepare(model: EncodingModel, dataset: Dataset) -> None:
    if isinstance(model.features, FeatureModel):
        model.features.prepare(dataset.stimuli.shape)  # once, instead of in every copy


def _folds(studies: list[Study], n_folds: int, seed: int) -> tuple[list[np.ndarray], list[list[np.ndarray]]]:
    """Each subject's units, and for each fold each subject's trials."""
    units = shared_units(
        [len(study.rows) for study in studies],
        [study.training.identities if study.dataset.detect_repeats else None for study in studies],
        [study.dataset.groups for study in studies],
    )
    folds = shared_folds(units, n_folds, seed)
    for place, own in enumerate(units):
        if min(len(np.unique(np.delete(own, fold[place]))) for fold in folds) < 2:
            raise InputError(
                f"with {len(np.unique(own))} groups of distinct stimuli in {len(folds)} folds, a fold trains on 1 "
                "group and cannot choose its penalties; give more groups or folds, or a test set"
            )
    return units, folds
