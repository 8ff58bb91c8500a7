"""The main job: fit a model to a data set and measure it on stimuli that it has not seen."""

import copy
import time
import warnings
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from brainenc import evaluation, storage
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import BrainencWarning, InputError, flag, positive_number, warn, whole_number
from brainenc.core.progress import track
from brainenc.data.dataset import Dataset
from brainenc.data.image_folder import natural_key
from brainenc.data.splits import first_rows, group_codes, grouped_folds, merge_groups
from brainenc.data.stimuli import StimulusView, as_stimuli, fingerprints
from brainenc.decoding.contest import NothingToIdentifyError
from brainenc.decoding.identification import Identification, IdentificationSettings, identify_predicted
from brainenc.evaluation.held_out import HeldOut, score_voxels, summarise
from brainenc.features.base import FeatureModel
from brainenc.features.sparse_coder import SparseCoder
from brainenc.heads.scaling import warn_of_broken_voxels
from brainenc.model import EncodingModel
from brainenc.probing.cells import CellProperties, describe_cells

__all__ = ["Results", "analyse"]


@dataclass(frozen=True)
class Results:
    """What `analyse` found.

    Attributes:
        model: fitted on the whole training set.
        voxels: columns (n_voxels,) of scores and fitted properties, as in voxels.tsv.
        metrics: the summary, as in metrics.json.
        held_out: the measured and predicted responses behind the scores.
        identification: None if there was no second stimulus to choose, or no usable voxel.
        cells: what a sparse coder learned; None for other feature models.
    """

    model: EncodingModel
    voxels: dict[str, np.ndarray]
    metrics: dict[str, Any]
    held_out: HeldOut
    identification: Identification | None
    cells: CellProperties | None = None


@dataclass(frozen=True)
class _Trials:
    """A set of trials. `repeats` numbers the stimuli whose trials are averaged before scoring."""

    stimuli: Any
    responses: torch.Tensor
    identities: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, stimuli: Any, responses: torch.Tensor, name: str, detect_repeats: bool) -> "_Trials":
        identities, n = fingerprints(stimuli, name), len(stimuli)
        return cls(stimuli, responses.cpu(), identities, group_codes(identities, n) if detect_repeats else np.arange(n))

    @property
    def n_distinct(self) -> int:
        return int(self.repeats.max()) + 1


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
        noise_ceiling: by default it is computed if the scored stimuli have repeats.
        fdr: the false discovery rate at which voxels count as significantly predicted.
        seed: for the folds and the bootstrap.
    """
    started = time.perf_counter()
    whole_number("n_folds", n_folds, minimum=2)
    whole_number("seed", seed, minimum=0)
    if positive_number("fdr", fdr) >= 1:
        raise InputError(f"fdr must lie between 0 and 1; got {fdr}")
    settings = identification or IdentificationSettings()
    _check_shapes(model, dataset, settings)
    training = scored = _Trials.of(dataset.stimuli, dataset.responses, "stimuli", dataset.detect_repeats)
    rows = np.arange(len(training.repeats))
    if dataset.test_stimuli is not None:
        scored = _Trials.of(dataset.test_stimuli, dataset.test_responses, "test_stimuli", dataset.detect_repeats)
        if dataset.detect_repeats:
            rows = _rows_unseen_in_test(training, scored)
    if noise_ceiling is None:
        noise_ceiling = 1 < scored.n_distinct < len(scored.repeats)
    ceiling = (
        evaluation.noise_ceiling(scored.responses, scored.repeats) if flag("noise_ceiling", noise_ceiling) else None
    )
    warn_of_broken_voxels(~(training.responses.isfinite().all(0) & scored.responses.isfinite().all(0)))

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* voxels hold NaN or inf", BrainencWarning)  # said above, for both sets
        if dataset.test_stimuli is None:
            held_out, outcomes = _cross_validate(model, dataset, training, n_folds, seed, settings)
            _fit(model, dataset, rows)
        else:
            _fit(model, dataset, rows)
            held_out = _hold_out(model, scored, np.arange(len(scored.repeats)))
            outcomes = _try_to_identify(model, held_out, settings)
    model.info.update(data=dataset.name, simulated=dataset.simulated)
    outcome = Identification.pooled(outcomes) if outcomes else None

    usable = ~np.isnan(to_numpy(model.head.cv_score)) & ~_flat_in_a_fold(held_out, scored)
    voxels = {"voxel": np.arange(dataset.n_voxels)} | ({} if dataset.rois is None else {"roi": dataset.rois})
    voxels |= score_voxels(held_out, usable)
    if ceiling is not None:
        voxels["noise_ceiling"] = to_numpy(ceiling)
    voxels |= {name: to_numpy(values) for name, values in model.head.voxel_statistics().items()}
    voxels |= {f"true_{name}": values for name, values in dataset.truth.items()}

    regions = [] if dataset.rois is None else sorted(set(dataset.rois.tolist()), key=natural_key)
    cells = describe_cells(model.features) if isinstance(model.features, SparseCoder) else None
    metrics = {
        "simulated": dataset.simulated,
        "data": {
            "name": dataset.name,
            "credit": dataset.credit,
            "n_voxels": dataset.n_voxels,
            "n_training_trials": len(rows),
            "n_training_stimuli": len(np.unique(training.repeats[rows])),
            "n_scored_trials": len(scored.repeats),
            "n_scored_stimuli": scored.n_distinct,
        },
        "model": {"features": storage.describe(model.features), "head": storage.describe(model.head)},
        "evaluation": {
            "scheme": "cross-validation" if held_out.cross_validated else "test set",
            "n_folds": len(held_out.training_mean) if held_out.cross_validated else None,
            "fdr": fdr,
            "seed": seed,
        },
        "overall": summarise(voxels, np.ones(dataset.n_voxels, bool), fdr, seed),
        "rois": {name: summarise(voxels, dataset.rois == name, fdr, seed) for name in regions},
        "identification": outcome.summary(seed) if outcome else None,
        "cells": cells.summary() if cells else None,
        "seconds": time.perf_counter() - started,
    }
    return Results(model, voxels, metrics, held_out, outcome, cells)


def _check_shapes(model: EncodingModel, dataset: Dataset, settings: IdentificationSettings) -> None:
    """Refuse, before any long work, stimuli that the model will not take once it is fitted."""
    model.check_stimuli(dataset.stimuli, for_training=True)
    expected = tuple(dataset.stimuli.shape)
    for name, stimuli in (("test_stimuli", dataset.test_stimuli), ("candidates", settings.candidates)):
        if stimuli is None:
            continue
        stimuli = as_stimuli(stimuli, name)
        shape = tuple(stimuli.shape)
        if shape[1:][-2:] != expected[1:][-2:]:  # grey and colour images may be mixed
            raise InputError(f"{name} have shape {shape} but the training stimuli {expected}; bring them to one size")
        model.check_stimuli(stimuli, for_training=True)


def _rows_unseen_in_test(training: _Trials, test: _Trials) -> np.ndarray:
    shared = np.isin(training.identities, test.identities)
    if shared.all():
        raise InputError(
            "every training stimulus is in the test set too; give other test stimuli, or none to cross-validate, or "
            "set detect_repeats to false to test on new trials of the same stimuli"
        )
    if shared.any():
        warn(f"{shared.sum()} training trials show a stimulus of the test set, and are left out of the fit")
    return np.flatnonzero(~shared)


def _fit(model: EncodingModel, dataset: Dataset, rows: np.ndarray) -> EncodingModel:
    whole = len(rows) == len(dataset.responses)
    return model.fit(
        dataset.stimuli if whole else StimulusView(dataset.stimuli, rows),
        dataset.responses if whole else dataset.responses[torch.from_numpy(rows)],
        None if dataset.groups is None else dataset.groups[rows],
        detect_repeats=dataset.detect_repeats,
    )


def _hold_out(model: EncodingModel, trials: _Trials, rows: np.ndarray) -> HeldOut:
    """Predict some rows of a set of trials, each distinct stimulus once."""
    distinct = rows[first_rows(trials.repeats[rows])]
    return HeldOut(
        measured=to_numpy(evaluation.average_repeats(trials.responses[torch.from_numpy(rows)], trials.repeats[rows])),
        predicted=to_numpy(model.predict(StimulusView(trials.stimuli, distinct))),
        trial=distinct,
        fingerprint=trials.identities[distinct],
        fold=np.zeros(len(distinct), np.int64),
        training_mean=to_numpy(model.head.response_mean)[None],
    )


def _try_to_identify(model: EncodingModel, part: HeldOut, settings: IdentificationSettings) -> list[Identification]:
    with suppress(NothingToIdentifyError):
        return [identify_predicted(model, part.measured, part.predicted, part.fingerprint, part.trial, settings)]
    return []


def _cross_validate(
    model: EncodingModel, dataset: Dataset, trials: _Trials, n_folds: int, seed: int, settings: IdentificationSettings
) -> tuple[HeldOut, list[Identification]]:
    """Each fold's stimuli are predicted, and told from one another, by a model that saw none of them."""
    units = merge_groups(trials.repeats, dataset.groups)
    folds = grouped_folds(units, n_folds, seed)
    if min(len(np.unique(np.delete(units, fold))) for fold in folds) < 2:
        raise InputError(
            f"with {units.max() + 1} groups of distinct stimuli in {len(folds)} folds, a fold trains on 1 group and "
            "cannot choose its penalties; give more groups or folds, or a test set"
        )
    if isinstance(model.features, FeatureModel):
        model.features.prepare(dataset.stimuli.shape)  # once, instead of in every copy
    parts, outcomes = [], []
    for fold in track(folds, "cross-validation"):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BrainencWarning)  # the final fit says the same, once
            fitted = _fit(copy.deepcopy(model), dataset, np.delete(np.arange(len(units)), fold))
        parts.append(_hold_out(fitted, trials, fold))
        outcomes += _try_to_identify(fitted, parts[-1], settings)

    order = np.concatenate([part.trial for part in parts]).argsort()
    joined = {
        name: np.concatenate([getattr(part, name) for part in parts])[order]
        for name in ("measured", "predicted", "trial", "fingerprint")
    }
    return HeldOut(
        **joined,
        fold=np.repeat(np.arange(len(parts)), [len(part.trial) for part in parts])[order],
        training_mean=np.concatenate([part.training_mean for part in parts]),
        group=units[joined["trial"]],
    ), outcomes


def _flat_in_a_fold(held_out: HeldOut, trials: _Trials) -> np.ndarray:
    """Voxels (n_voxels,) without signal in a whole fold, as when a run's slab misses them."""
    flat = np.zeros(trials.responses.shape[1], bool)
    fold_of_trial = held_out.fold[trials.repeats]
    for fold in range(len(held_out.training_mean)):
        responses = to_numpy(trials.responses)[fold_of_trial == fold]
        if len(responses) >= 4 and (held_out.fold == fold).sum() >= 2:  # fewer can be equal by chance or by design
            flat |= (responses == responses[0]).all(0)
    return flat
