"""What a fitted model of scene categories says: its categories, the regions' tuning, its null rival, and decoding."""

import copy
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from brainenc.analysis import Results
from brainenc.analysis.fitting import analyse
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError, first_few, flag, number_between, only_convergence_warnings
from brainenc.core.module import tuned_on
from brainenc.core.presenting import with_provenance
from brainenc.data import Dataset
from brainenc.data.stimuli import StimulusView
from brainenc.data.study import Study
from brainenc.evaluation.duel import Contestant, difference_p_value
from brainenc.evaluation.shared_noise import SharedNoise
from brainenc.evaluation.summaries import resampling_of
from brainenc.features import SceneCategories
from brainenc.model import EncodingModel, fit_to
from brainenc.scenes.decoding import Scenes, decode_scenes
from brainenc.scenes.regions import mean_weights, roi_permutation_test

MOST_DECODED_ROIS = 8


@dataclass(frozen=True)
class CategorySettings:
    """What to add to the analysis of a model of scene categories.

    Attributes:
        compare_with_null: whether to fit and score categories that were learned from scrambled scenes too.
        decode: whether to decode the held-out scenes' categories and objects.
        p_value: below which a voxel, cross-validated within the training set, is used for decoding.
        roi_groups: names for the sets of ROIs that get a decoder of their own. By default each of up to 8 ROIs does.
        scene_p_value: sets the threshold above which a single scene's decoded categories count as accurate.
    """

    compare_with_null: bool = True
    decode: bool = True
    p_value: float = 0.01
    roi_groups: Mapping[str, Sequence[str]] | None = None
    scene_p_value: float = 0.01

    def __post_init__(self) -> None:
        flag("compare_with_null", self.compare_with_null)
        flag("decode", self.decode)
        number_between("p_value", self.p_value, 1e-12, 0.5)
        number_between("scene_p_value", self.scene_p_value, 1e-12, 0.5)

    def regions(self, dataset: Dataset) -> dict[str, np.ndarray]:
        """Choose the regions that are decoded on their own.

        Args:
            dataset: with its `rois`.

        Returns:
            Each one's voxels, marked in (n_voxels,).
        """
        names = [] if dataset.rois is None else list(dict.fromkeys(dataset.rois.tolist()))
        if self.roi_groups is None:
            return {name: dataset.rois == name for name in names} if 1 < len(names) <= MOST_DECODED_ROIS else {}
        if not isinstance(self.roi_groups, Mapping):
            raise InputError(f"roi_groups must name lists of ROIs, as in {{faces:[FFA,OFA]}}; got {self.roi_groups!r}")
        groups = {str(name): [str(roi) for roi in np.ravel(rois)] for name, rois in self.roi_groups.items()}
        if unknown := [roi for rois in groups.values() for roi in rois if roi not in names]:
            raise InputError(
                f"roi_groups names {first_few(unknown)}, but the ROIs are: {first_few(names, 20) or 'none'}"
            )
        return {name: np.isin(dataset.rois, rois) for name, rois in groups.items()}


@with_provenance
def analyse_categories(
    results: Results | EncodingModel, dataset: Dataset, settings: CategorySettings | None = None
) -> Results:
    """Add the analyses of Stansbury et al. (2013) to those of a model with `SceneCategories`.

    Args:
        results: from `analyse`. Or a model, which is analysed first.
        dataset: that it was given.
        settings: what to add.

    Returns:
        New results, with `metrics["categories"]` and further columns and arrays.
    """
    settings = settings or CategorySettings()
    if isinstance(results, EncodingModel):
        results = analyse(results, dataset)
    model = results.model
    started = time.perf_counter()
    features = model.features
    seed = results.metrics["evaluation"]["seed"]
    held_out = results.held_out
    if not isinstance(features, SceneCategories):
        raise InputError(f"this analysis needs a model with SceneCategories; got {type(features).__name__}")
    decoded_regions = settings.regions(dataset)
    scored = ~np.isnan(results.voxels["pearson_r"])
    rois = np.full(dataset.n_voxels, "all voxels") if dataset.rois is None else dataset.rois
    regions = {name: (rois == name) & scored for name in results.metrics["rois"] or ["all voxels"]}
    summary: dict[str, Any] = {
        "top_objects": features.top_objects(),
        "prior": (features.alpha / features.alpha.sum()).tolist(),
        "scrambled": features.scrambled,
        "agreement": float(features.agreement),
    }
    summary |= dict.fromkeys(("weights", "permutation_test", "null", "decoding"))
    if isinstance(weights := getattr(model.head, "weights", None), torch.Tensor):
        relative = to_numpy((weights - weights.mean(0)) / model.head.response_std)
        summary["weights"] = mean_weights(relative, regions, SharedNoise(residuals=held_out.residuals()))
    if len(regions) > 1 and scored.any():
        summary["permutation_test"] = roi_permutation_test(
            *held_out.deviations(scored), rois[scored], seed=seed, folds=held_out.fold
        )

    columns: dict[str, np.ndarray] = {}
    arrays: dict[str, np.ndarray] = {}
    if settings.compare_with_null and not features.scrambled and not tuned_on(features):  # no fair rival then
        evaluation = results.metrics["evaluation"]
        rival = EncodingModel(features.variant(scrambled=True), copy.deepcopy(model.head))
        with only_convergence_warnings("in the null model"):
            null = analyse(
                rival,
                dataset,
                n_folds=evaluation["n_folds"] or 5,
                noise_ceiling=False,
                fdr=evaluation["fdr"],
                seed=seed,
            )
        summary["null"] = _compared(results, null)
        columns["pearson_r_null"] = null.voxels["pearson_r"]
    if settings.decode:
        with only_convergence_warnings("in decoding"):
            fitted, training, scenes = _decoding_split(results, dataset)
            summary["decoding"], arrays = decode_scenes(
                fitted, training, scenes, decoded_regions, settings.p_value, settings.scene_p_value, seed
            )
    metrics = results.metrics | {
        "categories": summary,
        "seconds": results.metrics["seconds"] + time.perf_counter() - started,
    }
    named = {f"decoding/{name}": values for name, values in arrays.items()}
    return replace(results, metrics=metrics, voxels=results.voxels | columns, arrays=results.arrays | named)


def _compared(results: Results, null: Results) -> dict[str, Any]:
    r = results.voxels["pearson_r"]
    rival = null.voxels["pearson_r"]
    fdr = results.metrics["evaluation"]["fdr"]
    features = null.model.features
    assert isinstance(features, SceneCategories)
    is_scored = ~np.isnan(r - rival)
    either = ((results.voxels["q_value"] <= fdr) | (null.voxels["q_value"] <= fdr)) & is_scored
    is_serial = results.held_out.is_serial() or null.held_out.is_serial()
    seed = results.metrics["evaluation"]["seed"]
    resampling = resampling_of(results.held_out, is_serial, seed, rivals=[null.held_out])
    real = Contestant.of(results.held_out, "pearson_r", r, resampling, is_serial).within(is_scored)
    scrambled = Contestant.of(null.held_out, "pearson_r", rival, resampling, is_serial).within(is_scored)
    return {
        "top_objects": features.top_objects(),
        "pearson_r": null.metrics["overall"]["pearson_r"],
        "n_significant": null.metrics["overall"]["n_significant"],
        "n_compared": int(either.sum()),
        "n_better": int((r > rival)[either].sum()),
        "p_value": difference_p_value(real, scrambled, resampling, of_correlations=True),
    }


def _decoding_split(results: Results, dataset: Dataset) -> tuple[EncodingModel, Dataset, Scenes]:
    """Choose what to decode: the test set with the run's model, or the first fold with one fitted without it."""
    model = results.model
    held_out = results.held_out
    study = Study.of(dataset)
    rows = np.flatnonzero(held_out.fold == 0)
    names = dataset.test_stimulus_names
    training = study.training_set()
    if held_out.cross_validated:
        features = model.features
        assert isinstance(features, SceneCategories)
        names = dataset.stimulus_names
        training = study.training_set(without=study.trials_of_fold(held_out.fold, 0))
        model = fit_to(EncodingModel(features.variant(), copy.deepcopy(model.head)), training)
    trials = held_out.trial[rows]
    labels = [names[trial] if names else str(trial) for trial in trials.tolist()]
    scenes = Scenes(
        StimulusView(study.scored.stimuli, trials), held_out.measured[rows], labels, held_out.is_interleaved
    )
    return model, training, scenes
