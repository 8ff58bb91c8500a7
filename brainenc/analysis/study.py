"""One data set's side of an analysis: what a model may train on, and how its held-out predictions are scored."""

import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from brainenc import evaluation, storage
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import (
    BrainencWarning,
    ConvergenceWarning,
    InputError,
    flag,
    positive_number,
    warn,
    warn_unconverged,
    whole_number,
)
from brainenc.core.module import tuned_on
from brainenc.data.dataset import Dataset, regions_of
from brainenc.data.levels import warn_of_levels, warn_of_other_level
from brainenc.data.names import column_names_of
from brainenc.data.object_counts import labels_of
from brainenc.data.splits import first_rows, group_codes, merge_groups
from brainenc.data.stimuli import StimulusView, as_stimuli, fingerprints, with_columns
from brainenc.decoding.contest import NothingToIdentifyError
from brainenc.decoding.identification import Identification, IdentificationSettings, identify_predicted
from brainenc.evaluation.bands import BandSums, summarise_bands
from brainenc.evaluation.ceilings import Ceiling
from brainenc.evaluation.cells import CellProperties, describe_cells
from brainenc.evaluation.fields import summarise_fields, summarised_voxels
from brainenc.evaluation.held_out import SCORES, HeldOut, explainable_columns, score_voxels
from brainenc.evaluation.resampling import LONG_BLOCKS, MOST_BLOCKS, Resampling
from brainenc.evaluation.residuals import ResidualTrends, residual_trends
from brainenc.evaluation.serial import runs_of_stimuli
from brainenc.evaluation.shared_noise import SharedNoise
from brainenc.evaluation.summaries import (
    independent_blocks,
    resampled_explainable,
    resampled_score,
    resampling_of,
    summarise,
)
from brainenc.features.base import FeatureModel
from brainenc.features.delayed import Delayed
from brainenc.features.labels import LabelFeatures
from brainenc.features.sparse_coder import SparseCoder
from brainenc.heads.banded_ridge import BandedRidge
from brainenc.heads.fields import FieldHead
from brainenc.heads.scaling import warn_of_broken_voxels
from brainenc.heads.sparse import SparseHead
from brainenc.model import EncodingModel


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
        residuals: of the training set against the fitted values, for `Lasso` and `SparseAdditive`.
        arrays: what further analyses add to results.h5, by name.
    """

    model: EncodingModel
    voxels: dict[str, np.ndarray]
    metrics: dict[str, Any]
    held_out: HeldOut
    identification: Identification | None
    cells: CellProperties | None = None
    residuals: ResidualTrends | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class _Trials:
    """A set of trials. `repeats` numbers the stimuli whose trials are averaged before scoring."""

    stimuli: Any
    responses: torch.Tensor
    identities: np.ndarray
    repeats: np.ndarray

    @classmethod
    def of(cls, stimuli: Any, responses: torch.Tensor, name: str, detect_repeats: bool) -> "_Trials":
        identities = fingerprints(stimuli, name)
        n = len(stimuli)
        return cls(stimuli, responses.cpu(), identities, group_codes(identities, n) if detect_repeats else np.arange(n))

    @property
    def n_distinct(self) -> int:
        return int(self.repeats.max()) + 1


@dataclass(frozen=True)
class Predicted:
    """One model's predictions of a fold or a test set, and its identification of them, if that was possible."""

    held_out: HeldOut
    identification: Identification | None
    bands: BandSums | None
    parameters: dict[str, np.ndarray]


class Study:
    """Checks its arguments, which are those of `analyse`, before any long work."""

    def __init__(
        self,
        model: EncodingModel,
        dataset: Dataset,
        noise_ceiling: bool | None,
        fdr: float,
        identification: IdentificationSettings | None,
        seed: int,
    ) -> None:
        self._started = time.perf_counter()
        self._seed = whole_number("seed", seed, minimum=0)
        if positive_number("fdr", fdr) >= 1:
            raise InputError(f"fdr must lie between 0 and 1; got {fdr}")
        self.dataset = dataset
        self._fdr = fdr
        self._settings = identification or IdentificationSettings()
        _check_shapes(model, dataset, self._settings)
        self.training = scored = _Trials.of(dataset.stimuli, dataset.responses, "stimuli", dataset.detect_repeats)
        self.rows = np.arange(len(scored.repeats))
        if dataset.test_stimuli is not None:
            scored = _Trials.of(dataset.test_stimuli, dataset.test_responses, "test_stimuli", dataset.detect_repeats)
            self.leave_out(scored.identities)
        self.scored = scored
        given = dataset.noise_ceiling
        self._simulates_ceiling = given is None and dataset.standard_errors is not None and scored.n_distinct > 1
        if noise_ceiling is None:
            has_repeats = 1 < scored.n_distinct < len(scored.repeats)
            noise_ceiling = given is not None or self._simulates_ceiling or has_repeats
        self._simulates_ceiling &= flag("noise_ceiling", noise_ceiling)
        self._scored_runs = dataset.known_runs() if dataset.test_stimuli is None else dataset.test_runs
        self._given_ceiling = given if noise_ceiling else None
        self._ceiling = None
        if noise_ceiling and given is None and not self._simulates_ceiling:
            self._ceiling = Ceiling.of(scored.responses, scored.repeats, self._scored_runs)
        warn_of_broken_voxels(_broken(self.training.responses) | _broken(scored.responses))
        self._warn_of_levels()
        seen = np.intersect1d(scored.identities, tuned_on(model.features))
        if len(seen) and (dataset.detect_repeats or dataset.test_stimuli is None):
            warn(f"the features were fine-tuned on {len(seen)} of the scored stimuli, so the scores may be too high")

    def _warn_of_levels(self) -> None:
        dataset = self.dataset
        is_time_series = self.dataset.tr is not None
        warn_of_levels(self.training.responses, dataset.known_runs(), self.training.repeats, is_time_series)
        if dataset.test_stimuli is not None:
            warn_of_levels(self.scored.responses, dataset.test_runs, self.scored.repeats, is_time_series)
        removes_means = dataset.preparation.zscore_runs or dataset.preparation.detrend is not None
        if removes_means and dataset.runs is not None:
            n_pairs = len(np.unique(np.stack([dataset.runs, self.training.repeats]), axis=1).T)
            if n_pairs == dataset.runs.max() + 1:
                warn("each run shows one stimulus, so removing its mean removed the signal; turn zscore_runs off")

    def check_held_out(self, model: EncodingModel) -> None:
        for part in model.features.modules():
            if isinstance(part, FeatureModel):
                part.check_held_out(self.scored.stimuli)

    def leave_out(self, test_identities: np.ndarray) -> None:
        """Drop from `rows`, the trials that models are fitted to, those that show a test stimulus."""
        shared = np.isin(self.training.identities[self.rows], test_identities) & self.dataset.detect_repeats
        if shared.all():
            raise InputError(
                "every training stimulus is in the test set too; give other test stimuli, or none to cross-validate, "
                "or set detect_repeats to false to test on new trials of the same stimuli"
            )
        if shared.any():
            warn(f"{shared.sum()} training trials show a stimulus of the test set, and are left out of the fit")
        self.rows = self.rows[~shared]

    def training_set(self, without: np.ndarray | None = None) -> Dataset:
        """The trials in `rows`, less those of a fold."""
        dataset = self.dataset
        rows = self.rows if without is None else np.setdiff1d(self.rows, without)
        whole = len(rows) == len(dataset.responses)
        return Dataset(
            dataset.stimuli if whole else StimulusView(dataset.stimuli, rows),
            dataset.responses if whole else dataset.responses[torch.from_numpy(rows)],
            groups=None if dataset.groups is None else dataset.groups[rows],
            detect_repeats=dataset.detect_repeats,
            runs=None if dataset.runs is None else dataset.runs[rows],
        )

    def predict(self, model: EncodingModel, fold: np.ndarray | None = None) -> Predicted:
        """Predict the test set, or a fold of the training trials, each distinct stimulus once."""
        trials = self.scored
        rows = np.arange(len(trials.repeats)) if fold is None else fold
        distinct = rows[first_rows(trials.repeats[rows])]
        stimuli = StimulusView(trials.stimuli, distinct)
        part = HeldOut(
            measured=to_numpy(
                evaluation.average_repeats(trials.responses[torch.from_numpy(rows)], trials.repeats[rows])
            ),
            predicted=to_numpy(model.predict(stimuli)),
            trial=distinct,
            fingerprint=trials.identities[distinct],
            fold=np.zeros(len(distinct), np.int64),
            training_mean=to_numpy(model.head.response_mean)[None],
        )
        groups = self.dataset.groups
        units = None if groups is None or fold is None else groups[distinct]
        bands = self._band_sums(model, stimuli, part.measured, fold, units)
        parameters = {name: to_numpy(values) for name, values in model.head.voxel_statistics().items()}
        outcome = None
        with suppress(NothingToIdentifyError):
            patterns = (part.measured, part.predicted, part.fingerprint, part.trial)
            outcome = identify_predicted(model, *patterns, self._settings)
        return Predicted(part, outcome, bands, parameters)

    def _label_counts(self, model: EncodingModel) -> dict[str, Any] | None:
        if not isinstance(features := model.features, LabelFeatures):
            return None
        sets = {"training": self.training, "test": None if self.scored is self.training else self.scored}
        counts = {
            name: own and features.coverage(StimulusView(own.stimuli, first_rows(own.repeats)))
            for name, own in sets.items()
        }
        return {"vocabulary_size": len(features.vocabulary)} | counts

    def _band_sums(
        self, model: EncodingModel, stimuli: Any, measured: Any, fold: np.ndarray | None, units: Any
    ) -> BandSums | None:
        if not isinstance(model.head, BandedRidge):
            return None
        training = None
        with without_warnings():
            if model.head.partition:
                own = self.training_set(fold)
                identities = to_numpy(model.training_fingerprints)
                groups = merge_groups(identities, own.groups) if own.detect_repeats else own.groups
                training = model.transform(own.stimuli), own.responses, groups
            return BandSums.of(model.head, model.transform(stimuli), measured, training, units)

    def results(
        self, model: EncodingModel, parts: Sequence[Predicted], units: np.ndarray | None, with_cells: bool = True
    ) -> Results:
        """`model` was fitted to all of `rows`. `units` (n,) are what the folds kept whole, or None for a test set."""
        dataset = self.dataset
        scored = self.scored
        fdr = self._fdr
        seed = self._seed
        held_out = parts[0].held_out if units is None else _joined([part.held_out for part in parts], units)
        outcomes = [part.identification for part in parts if part.identification is not None]
        outcome = Identification.pooled(outcomes) if outcomes else None
        model.info.update(data=dataset.name, simulated=dataset.simulated, field_of_view=dataset.field_of_view)
        preparation = dataset.full_preparation()
        model.voxel_names = preparation.voxel_names
        model.info["preparation"] = preparation.record() | {"tr": dataset.tr}
        model.info["identification"] = self._settings.record()
        if units is None:
            warn_of_other_level(held_out.measured, held_out.predicted, model.head.response_std, "the test responses")

        usable = ~np.isnan(to_numpy(model.head.cv_score)) & ~_flat_in_a_fold(held_out, scored)
        voxels = {"voxel": np.arange(dataset.n_voxels)} | ({} if dataset.rois is None else {"roi": dataset.rois})
        runs = runs_of_stimuli(self._scored_runs, scored.repeats)
        voxels |= score_voxels(held_out, usable, dataset.tr is not None, runs)
        if held_out.leaks_drift(runs):
            warn(
                "similar stimuli follow each other, and so do similar errors, as under drift; each fold can then learn "
                "its neighbours' noise, so scores may be too high, and regions and models cannot be tested; give runs "
                "as groups, or a test set"
            )
        if self._given_ceiling is not None:
            voxels["noise_ceiling"] = self._given_ceiling
        elif self._ceiling is not None:
            voxels["noise_ceiling"] = to_numpy(self._ceiling.values())
        if dataset.challenge is not None and dataset.noise_ceiling is not None:
            score = evaluation.algonauts_score(held_out.measured, held_out.predicted, dataset.noise_ceiling)
            voxels["algonauts_score"] = to_numpy(score)
        if self._simulates_ceiling:
            errors = _errors_of_means(dataset.standard_errors, scored.repeats)
            voxels |= explainable_columns(held_out, voxels["r2_relative_to_zero"], errors, seed)
        voxels |= {name: to_numpy(values) for name, values in model.head.voxel_statistics().items()}
        bands = BandSums.pooled(sums) if (sums := [part.bands for part in parts if part.bands is not None]) else None
        if bands is not None:
            voxels |= {name: np.where(usable, values, np.nan) for name, values in bands.summed().columns().items()}
        trends = None
        if isinstance(model.head, SparseHead):
            training = self.training_set()
            trends = residual_trends(training.responses, model.predict(training.stimuli))
            voxels["residual_curvature"] = to_numpy(trends.curvature)
        voxels |= dataset.voxel_columns()
        voxels |= {f"true_{name}": values for name, values in dataset.truth.items()}

        regions = regions_of(dataset.rois)
        resampling = resampling_of(held_out, held_out.is_serial(runs), seed, runs)
        replicates = self._replicates(held_out, voxels, resampling)
        everything = np.ones(dataset.n_voxels, bool)
        overall, *by_region = summarise(voxels, replicates, [everything, *regions.values()], resampling, fdr)
        in_degrees = getattr(model.head, "in_degrees", None)
        fields = None
        if in_degrees is not None:
            # Drift reaches all interleaved folds alike, so leaving one out does not show it.
            hides_drift = held_out.is_interleaved and independent_blocks(held_out) < MOST_BLOCKS
            refits = [] if hides_drift else [part.parameters for part in parts]
            noise = SharedNoise(refits, held_out.residuals())
            fields = summarise_fields(voxels, summarised_voxels(voxels), regions, bool(in_degrees), seed, noise)
        cells = describe_cells(model.features) if with_cells and isinstance(model.features, SparseCoder) else None
        metrics = {
            "simulated": dataset.simulated,
            "data": {
                "name": dataset.name,
                "credit": dataset.credit,
                "n_voxels": dataset.n_voxels,
                "n_training_trials": len(self.rows),
                "n_training_stimuli": len(np.unique(self.training.repeats[self.rows])),
                "n_scored_trials": len(scored.repeats),
                "n_scored_stimuli": scored.n_distinct,
            },
            "model": {"features": storage.describe(model.features), "head": storage.describe(model.head)},
            "evaluation": {
                "scheme": "cross-validation" if held_out.cross_validated else "test set",
                "n_folds": len(held_out.training_mean) if held_out.cross_validated else None,
                "fdr": fdr,
                "n_resampled_blocks": resampling.n_blocks,
                "seed": seed,
            },
            "overall": overall,
            "rois": dict(zip(regions, by_region, strict=True)),
            "fields": fields,
            "algonauts_score": float(voxels["algonauts_score"].mean()) if "algonauts_score" in voxels else None,
            "labels": self._label_counts(model),
            "bands": None if bands is None else summarise_bands(bands, voxels, regions, units is not None, seed),
            "sparsity": None if trends is None else _sparsity(voxels),
            "identification": outcome.summary(seed) if outcome else None,
            "cells": cells.summary() if cells else None,
            "seconds": time.perf_counter() - self._started,
        }
        return Results(model, voxels, metrics, held_out, outcome, cells, trends)

    def _replicates(
        self, held_out: HeldOut, voxels: dict[str, np.ndarray], resampling: Resampling
    ) -> Iterator[tuple[str, np.ndarray | None]]:
        """Each column that is summarised, as the stimuli are resampled."""
        # This score depends on the responses' mean, whose error cannot be told from a few swings of a drift.
        is_mean_unsure = not held_out.has_groups and independent_blocks(held_out) < LONG_BLOCKS
        for name in SCORES:
            has_error = name != "r2_relative_to_zero" or not is_mean_unsure
            yield name, resampled_score(held_out, name, resampling) if has_error else None
        if "noise_ceiling" in voxels:
            yield "noise_ceiling", None if self._ceiling is None else self._ceiling.replicates(resampling)
        if self._simulates_ceiling:
            errors = _errors_of_means(self.dataset.standard_errors, self.scored.repeats)
            yield from resampled_explainable(held_out, errors, voxels, resampling).items()


@contextmanager
def without_warnings(about: str = "") -> Iterator[None]:
    """For work whose warnings another step gives too. `about` is a pattern that their text must hold."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{about}", BrainencWarning)
        yield


@contextmanager
def only_convergence_warnings(where: str) -> Iterator[None]:
    """For further fits to the same data. What is wrong with the data was said before, but each fit can fail anew."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", BrainencWarning)
        yield
    for warning in caught:
        if not issubclass(warning.category, BrainencWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    messages = [str(warning.message) for warning in caught if warning.category is ConvergenceWarning]
    for message in dict.fromkeys(messages):
        warn_unconverged(message if message.startswith("in ") else f"{where}, {message}")


def _broken(responses: torch.Tensor) -> torch.Tensor:
    """The voxels with NaN or inf, which their extremes show without a copy of the responses."""
    return ~(responses.amin(0).isfinite() & responses.amax(0).isfinite())


def _check_shapes(model: EncodingModel, dataset: Dataset, settings: IdentificationSettings) -> None:
    """Refuse, before any long work, stimuli that the model will not take once it is fitted."""
    model.check_stimuli(dataset.stimuli, for_training=True)
    if isinstance(model.head, FieldHead) and dataset.tr not in (None, model.head.tr):
        raise InputError(f"the data are a time series; use PopulationReceptiveField (head=prf) with tr={dataset.tr}")
    if isinstance(model.features, Delayed) and dataset.tr is None:
        raise InputError("a Dataset of delayed stimuli needs its tr, and its runs as groups, to validate by run")
    settings.ranking(model.head)
    expected = tuple(dataset.stimuli.shape)
    for name, stimuli in (("test_stimuli", dataset.test_stimuli), ("candidates", settings.candidates)):
        if stimuli is None or (labels_of(stimuli) and labels_of(dataset.stimuli)):
            continue
        stimuli = as_stimuli(stimuli, name)
        stimuli = with_columns(stimuli, column_names_of(dataset.stimuli), f"the {name}")
        shape = tuple(stimuli.shape)
        if shape[1:][-2:] != expected[1:][-2:]:  # grey and colour images may be mixed
            raise InputError(f"{name} have shape {shape} but the training stimuli {expected}; bring them to one size")
        model.check_stimuli(stimuli, for_training=True)


def _joined(parts: Sequence[HeldOut], units: np.ndarray) -> HeldOut:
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
    )


def _sparsity(voxels: dict[str, np.ndarray]) -> dict[str, Any]:
    counts = voxels["n_terms"]
    curvature = voxels["residual_curvature"]
    used = counts[counts > 0]
    curvature = curvature[np.isfinite(curvature)]
    return {
        "n_with_terms": len(used),
        "median_terms": float(np.median(used)) if len(used) else 0,
        "most_terms": int(counts.max()),
        "median_residual_curvature": float(np.median(curvature)) if len(curvature) else np.nan,
    }


def _errors_of_means(standard_errors: torch.Tensor, repeats: np.ndarray) -> np.ndarray:
    variances = to_numpy(evaluation.average_repeats(standard_errors.square(), repeats))
    return np.sqrt(variances.clip(0) / np.bincount(repeats)[:, None])


def _flat_in_a_fold(held_out: HeldOut, trials: _Trials) -> np.ndarray:
    """Voxels (n_voxels,) without signal in a whole fold, as when a run's slab misses them."""
    flat = np.zeros(trials.responses.shape[1], bool)
    fold_of_trial = held_out.fold[trials.repeats]
    for fold in range(len(held_out.training_mean)):
        responses = to_numpy(trials.responses)[fold_of_trial == fold]
        if len(responses) >= 4 and (held_out.fold == fold).sum() >= 2:  # fewer can be equal by chance or by design
            flat |= (responses == responses[0]).all(0)
    return flat
