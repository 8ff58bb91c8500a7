"""From held-out predictions to `Results`."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch

from brainenc import storage
from brainenc.analysis.methods import run_methods
from brainenc.analysis.parts import placed_parts
from brainenc.analysis.prediction import Prediction, joined_folds
from brainenc.analysis.results import Results
from brainenc.core.arrays import numpy_columns, to_numpy
from brainenc.core.errors import InputError, first_few, flag, positive_number, warn, whole_number
from brainenc.core.memory import return_freed
from brainenc.core.module import device_of
from brainenc.core.presenting import Provenance
from brainenc.data.dataset import Challenge, Dataset, regions_of, voxel_labels
from brainenc.data.levels import warn_of_other_level
from brainenc.data.nuisance import treats_repeats_alike
from brainenc.data.showings import order_in_time
from brainenc.data.study import Study, Trials
from brainenc.decoding import Identification, IdentificationSettings
from brainenc.evaluation import Diagnostic, ScoredModel, algonauts_score, average_repeats
from brainenc.evaluation.ceilings import Ceiling
from brainenc.evaluation.held_out import SCORES, HeldOut, explainable_columns, score_voxels
from brainenc.evaluation.neighbours import Neighbours
from brainenc.evaluation.normalised import (
    UNCLIPPED,
    RelativeScores,
    ceiling_from_errors,
    normalised_columns,
    region_summary,
    usable_ceiling,
)
from brainenc.evaluation.resampling import LONG_BLOCKS, WEIGHT_STEP, Resampling
from brainenc.evaluation.responsive import responsive_summary
from brainenc.evaluation.serial import runs_of_stimuli
from brainenc.evaluation.statistics import fdr_q_values
from brainenc.evaluation.summaries import (
    independent_blocks,
    resampled_explainable,
    resampled_score,
    resampling_of,
    summarise,
)
from brainenc.model import EncodingModel

RELEASED_KINDS = ("fields", "labels", "bands", "sparsity", "cells")  # metrics.json has these keys for every model


@dataclass(frozen=True)
class Scoring:
    """How one study is scored. Its noise ceiling is given, or comes from `standard_errors` or from repeats."""

    fdr: float
    identification: IdentificationSettings
    seed: int
    started: float
    given_ceiling: np.ndarray | None = None
    standard_errors: np.ndarray | None = None
    ceiling: Ceiling | None = None

    @classmethod
    def of(cls, fdr: float, identification: IdentificationSettings | None, seed: int) -> Self:
        whole_number("seed", seed, minimum=0)
        if positive_number("fdr", fdr) >= 1:
            raise InputError(f"fdr must lie between 0 and 1; got {fdr}")
        return cls(fdr, identification or IdentificationSettings(), seed, time.perf_counter())

    def with_ceiling(self, study: Study, is_wanted: bool | None) -> Self:
        dataset = study.dataset
        scored = study.scored
        if is_wanted is not None and not flag("noise_ceiling", is_wanted):
            return self
        if dataset.noise_ceiling is not None:
            return replace(self, given_ceiling=dataset.noise_ceiling)
        if dataset.standard_errors is not None and scored.n_distinct > 1:
            variances = to_numpy(average_repeats(dataset.standard_errors.square(), scored.repeats))
            return replace(self, standard_errors=np.sqrt(variances.clip(0) / np.bincount(scored.repeats)[:, None]))
        nuisance = study.scored.nuisance
        if nuisance is not None and not treats_repeats_alike(nuisance, scored.repeats):
            if is_wanted:
                raise InputError(
                    "there can be no noise ceiling: each run's confounds take another part of the signal, which would "
                    "pass for noise; leave noise_ceiling out, or the confounds"
                )
            return self
        if is_wanted or 1 < scored.n_distinct < len(scored.repeats):
            order = None if scored.showings is None else scored.showings.rows_by_first_showing()
            ceiling = Ceiling.of(scored.responses, scored.repeats, study.scored.runs, dataset.tr is not None, order)
            return replace(self, ceiling=ceiling)
        return self


def score(
    model: EncodingModel,
    study: Study,
    predictions: list[Prediction],
    units: np.ndarray | None,
    scoring: Scoring,
    diagnoses: bool = True,
) -> Results:
    """Score the held-out predictions.

    `model` saw the whole training set; `units` (n,) are what any folds kept whole.
    """
    dataset = study.dataset
    if units is None:
        held_out = predictions[0].held_out
        warn_of_other_level(held_out.measured, held_out.predicted, model.head.response_std, "the test responses")
    else:
        return_freed(dataset.responses)
        held_out = joined_folds([prediction.held_out for prediction in predictions], study.scored, units)
        predictions[:] = [replace(prediction, held_out=held_out) for prediction in predictions]  # frees the folds' own
    held_out, neighbours = _with_times(held_out, study)
    outcomes = [prediction.identification for prediction in predictions if prediction.identification is not None]
    outcome = Identification.pooled(outcomes) if outcomes else None
    model.note_dataset(dataset)
    model.info["identification"] = scoring.identification.record()

    runs = runs_of_stimuli(study.scored.runs, study.scored.repeats)
    is_usable = ~np.isnan(to_numpy(model.head.cv_score)) & ~_is_flat_in_a_fold(held_out, study.scored)
    voxels = _voxel_scores(dataset, held_out, is_usable, runs, scoring, neighbours) | numpy_columns(
        model.head.voxel_statistics()
    )
    regions = regions_of(dataset.rois)
    resampling = resampling_of(held_out, held_out.is_serial(runs), scoring.seed, runs)
    ceilings = _unclipped_ceilings(held_out, resampling, scoring)
    if ceilings is not None:
        voxels[UNCLIPPED] = ceilings[0].astype(np.float64)
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(ceilings[1:].var(0)) / WEIGHT_STEP
        voxels |= normalised_columns(voxels, usable_ceiling(voxels, errors))

    stimuli = {"training": study.training.distinct_stimuli()}
    if study.has_test_set:
        stimuli["test"] = study.scored.distinct_stimuli()
    training = study.training_set()
    diagnostics: dict[str, Diagnostic] = {}
    arrays: dict[str, np.ndarray] = {}
    for place, part in enumerate(placed_parts(model, study.training.stimuli) if diagnoses else ()):
        measurements = [prediction.measurements[place] for prediction in predictions]
        scored = ScoredModel(
            model, training, stimuli, held_out, voxels, is_usable, regions, measurements, scoring.seed, scoring.fdr
        )
        if (diagnostic := part.diagnose(scored, diagnostics)) is not None:
            _require_new_names(diagnostic, voxels, diagnostics)
            diagnostics[diagnostic.kind] = diagnostic
            voxels |= diagnostic.columns
            arrays |= {f"{diagnostic.kind}/{name}": values for name, values in diagnostic.arrays.items()}
    voxels |= dataset.voxel_columns()
    voxels |= {f"true_{name}": values for name, values in dataset.truth.items()}

    everything = np.ones(dataset.n_voxels, bool)
    overall, *by_region = _summaries(held_out, voxels, [everything, *regions.values()], resampling, scoring, ceilings)
    is_scored = ~np.isnan(voxels["pearson_r"])
    cv_scores = [prediction.cv_score for prediction in predictions]
    data = _describe_data(study)
    metrics = {
        "simulated": dataset.simulated,
        "unit": dataset.unit,
        "data": data,
        "model": {"features": storage.describe(model.features), "head": storage.describe(model.head)},
        "evaluation": {
            "scheme": "cross-validation" if held_out.cross_validated else "test set",
            "n_folds": len(held_out.training_mean) if held_out.cross_validated else None,
            "folds_follow_time": held_out.cross_validated and held_out.order is not None and dataset.groups is None,
            "fdr": scoring.fdr,
            "n_resampled_blocks": resampling.n_blocks,
            "seed": scoring.seed,
        },
        "overall": overall,
        "rois": dict(zip(regions, by_region, strict=True)),
        "responsive": responsive_summary(held_out, cv_scores, is_scored, data["n_training_stimuli"], resampling),
        "algonauts_score": float(voxels["algonauts_score"].mean()) if "algonauts_score" in voxels else None,
        "identification": outcome.summary(scoring.seed) if outcome else None,
        "seconds": time.perf_counter() - scoring.started,
    }
    metrics["methods"] = run_methods(model, dataset, metrics)
    if taken := metrics.keys() & diagnostics.keys():
        raise InputError(f"a diagnostic cannot be of the kind {min(taken)!r}, which every run has; rename it")
    metrics |= dict.fromkeys(RELEASED_KINDS) | {kind: found.summary for kind, found in diagnostics.items()}
    details = {kind: found.details for kind, found in diagnostics.items()}
    cells = details.get("cells")
    residuals = details.get("sparsity")
    found = Results(model, voxels, metrics, held_out, outcome, cells, residuals, arrays, diagnostics, dataset.geometry)
    submission = _submission(model, dataset.challenge) if diagnoses and dataset.challenge else {}
    return replace(found, dataset=dataset, submission=submission, provenance=Provenance(device=str(device_of(model))))


def _submission(model: EncodingModel, challenge: Challenge) -> dict[str, np.ndarray]:
    """Predict a challenge's test images, and split the voxels among its files."""
    predicted = np.nan_to_num(to_numpy(model.predict(challenge.stimuli).float()))
    ends = np.cumsum(list(challenge.files.values()))
    return dict(zip(challenge.files, np.split(predicted, ends[:-1], 1), strict=True))


def _with_times(held_out: HeldOut, study: Study) -> tuple[HeldOut, Neighbours | None]:
    """Note the order of time, if it is known. Returns the training neighbours too, if the predictions follow them."""
    scored = study.scored_showings
    training = study.dataset.showings
    if scored is None or training is None:
        return held_out, None
    held_out = replace(held_out, order=order_in_time(scored, len(held_out.fold))[0])
    if not study.has_test_set and study.dataset.groups is None:  # the folds have kept neighbours together
        return held_out, None
    responses = to_numpy(study.training.responses)
    numbers = np.full(len(responses), -1)
    numbers[study.rows] = study.rows
    folds = np.full(len(responses), -1) if study.has_test_set else held_out.fold[study.scored.repeats]
    neighbours = Neighbours.of(held_out, scored, training.renumbered(numbers), responses, folds)
    if not neighbours.explain_predictions(held_out):
        return held_out, None
    return replace(held_out, follows_neighbours=True), neighbours


def _require_new_names(diagnostic: Diagnostic, voxels: dict[str, np.ndarray], others: dict[str, Diagnostic]) -> None:
    if taken := (diagnostic.columns.keys() & voxels.keys()) | ({diagnostic.kind} & others.keys()):
        raise InputError(f"the diagnostic {diagnostic.kind!r} would replace {first_few(sorted(taken))}; rename it")


def _voxel_scores(
    dataset: Dataset,
    held_out: HeldOut,
    is_usable: np.ndarray,
    runs: np.ndarray | None,
    scoring: Scoring,
    neighbours: Neighbours | None,
) -> dict[str, np.ndarray]:
    voxels = voxel_labels(dataset.n_voxels, dataset.rois)
    voxels |= score_voxels(held_out, is_usable, dataset.tr is not None, runs)
    if neighbours is not None:
        for part in held_out.voxel_chunks():
            beyond = score_voxels(neighbours.taken_out(held_out, part), is_usable[part], runs=runs)
            voxels["p_value"][part] = np.maximum(voxels["p_value"][part], beyond["p_value"])
        voxels["q_value"] = fdr_q_values(voxels["p_value"])
        warn(
            "held-out trials follow or precede training trials with similar stimuli, and share their noise, so scores "
            "may be too high and models cannot be compared; the p-values count only what the predictions add to those "
            "neighbours. Hold out whole runs or blocks"
        )
    elif held_out.leaks_drift(runs):
        warn(
            "similar stimuli follow each other, and so do similar errors, as under drift; if they were measured in "
            "this order, each fold can learn its neighbours' noise, so scores may be too high, and regions and models "
            "cannot be tested; give runs as groups, the trials' onsets, or a test set"
        )
    if scoring.given_ceiling is not None:
        voxels["noise_ceiling"] = scoring.given_ceiling
    if scoring.ceiling is not None:
        voxels["noise_ceiling"] = to_numpy(scoring.ceiling.values())
    if dataset.challenge is not None and dataset.noise_ceiling is not None:
        parts = [
            algonauts_score(held_out.measured[:, part], held_out.predicted[:, part], dataset.noise_ceiling[part])
            for part in held_out.voxel_chunks()
        ]
        voxels["algonauts_score"] = to_numpy(torch.cat(parts))
    if scoring.standard_errors is not None:
        voxels |= explainable_columns(held_out, voxels["r2_relative_to_zero"], scoring.standard_errors, scoring.seed)
    return voxels


def _unclipped_ceilings(held_out: HeldOut, resampling: Resampling, scoring: Scoring) -> np.ndarray | None:
    """Compute the ceilings, and below them their replicates: (1 + n_replicates, n_voxels). None without a ceiling."""
    if scoring.given_ceiling is not None:
        return np.broadcast_to(scoring.given_ceiling, (1 + len(resampling.weights), len(scoring.given_ceiling)))
    if scoring.ceiling is not None:
        return np.vstack([scoring.ceiling.unclipped(), scoring.ceiling.replicates(resampling)], dtype=np.float32)
    if scoring.standard_errors is None:
        return None
    responses = held_out.measured.astype(np.float64), scoring.standard_errors
    return np.vstack([ceiling_from_errors(*responses), ceiling_from_errors(*responses, resampling)], dtype=np.float32)


def _summaries(
    held_out: HeldOut,
    voxels: dict[str, np.ndarray],
    regions: list[np.ndarray],
    resampling: Resampling,
    scoring: Scoring,
    ceilings: np.ndarray | None,
) -> list[dict[str, Any]]:
    """Summarise each region's scores, and with `ceilings` its normalised ones."""
    replicates = _replicates(held_out, voxels, resampling, scoring)
    if ceilings is None:
        return summarise(voxels, replicates, regions, resampling, scoring.fdr)
    by_name = dict(replicates)
    summaries = summarise(voxels, by_name.items(), regions, resampling, scoring.fdr)
    known = {name: values for name, values in by_name.items() if values is not None}
    relative = RelativeScores.of(held_out, voxels, known | {UNCLIPPED: ceilings[1:]})
    for summary, members in zip(summaries, regions, strict=True):
        pooled = region_summary(relative.of_region(members, resampling), resampling)
        of_ceiling = pooled.pop("noise_ceiling")
        if "noise_ceiling" in summary:
            summary["noise_ceiling"] |= of_ceiling if scoring.given_ceiling is None else {}
        summary |= pooled
    return summaries


def _replicates(
    held_out: HeldOut, voxels: dict[str, np.ndarray], resampling: Resampling, scoring: Scoring
) -> Iterator[tuple[str, np.ndarray | None]]:
    """Yield each summarised column's values under resampling of the stimuli."""
    # This score depends on the responses' mean, whose error cannot be told from a few swings of a drift.
    is_mean_unsure = not held_out.has_groups and independent_blocks(held_out) < LONG_BLOCKS
    for name in SCORES:
        has_error = name != "r2_relative_to_zero" or not is_mean_unsure
        yield name, resampled_score(held_out, name, resampling) if has_error else None
    if "noise_ceiling" in voxels:
        yield "noise_ceiling", None
    if scoring.standard_errors is not None:
        yield from resampled_explainable(held_out, scoring.standard_errors, voxels, resampling).items()


def _describe_data(study: Study) -> dict[str, Any]:
    return {
        "name": study.dataset.name,
        "subject": study.dataset.subject,
        "credit": study.dataset.credit,
        "n_voxels": study.dataset.n_voxels,
        "n_training_trials": len(study.rows),
        "n_training_stimuli": len(np.unique(study.training.repeats[study.rows])),
        "n_scored_trials": len(study.scored.repeats),
        "n_scored_stimuli": study.scored.n_distinct,
    }


def _is_flat_in_a_fold(held_out: HeldOut, trials: Trials) -> np.ndarray:
    """Mark the voxels (n_voxels,) that are constant in a whole fold, as when a run's slab misses them."""
    is_flat = np.zeros(trials.responses.shape[1], bool)
    fold_of_trial = held_out.fold[trials.repeats]
    for fold in range(len(held_out.training_mean)):
        responses = to_numpy(trials.responses)[fold_of_trial == fold]
        if len(responses) >= 4 and (held_out.fold == fold).sum() >= 2:  # fewer can be equal by chance or by design
            is_flat |= (responses == responses[0]).all(0)
    return is_flat
