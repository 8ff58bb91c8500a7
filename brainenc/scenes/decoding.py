"""Decoding held-out scenes from all well-predicted voxels, and from those of each region."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special

from brainenc.core.arrays import best_first, known_median, to_numpy
from brainenc.data import Dataset, grouped_folds
from brainenc.data.stimuli import Stimuli
from brainenc.decoding import CategoryDecoder, likelihood_ratios, match_patterns, roc
from brainenc.evaluation import pearson_r
from brainenc.evaluation.pairing_test import pairing_p_value
from brainenc.evaluation.serial import are_both_slow
from brainenc.features.scene_categories import SceneCategories
from brainenc.model import EncodingModel
from brainenc.scenes.validation import held_out_correlations, units_and_repeats

PRESENT = 0.5  # a category's probability, above which a scene shows it
N_SHOWN = 6
N_OBJECTS_SHOWN = 6
N_SHUFFLES = 9999
ALL_VOXELS = "all voxels"


@dataclass(frozen=True)
class Scenes:
    """Distinct held-out scenes in the order of time, with their mean responses (n, n_voxels).

    `is_interleaved` says that training scenes came between them.
    """

    stimuli: Stimuli
    responses: np.ndarray
    names: list[str]
    is_interleaved: bool


def decode_scenes(
    model: EncodingModel,
    training: Dataset,
    scenes: Scenes,
    regions: dict[str, np.ndarray],
    p_value: float,
    scene_p_value: float,
    seed: int,
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Decode scenes with a `model` fitted to `training` alone. Returns a summary in JSON values, and its arrays."""
    features = model.features
    assert isinstance(features, SceneCategories)
    units, _ = units_and_repeats(training)
    targets = model.transform(training.stimuli)
    truth = to_numpy(model.transform(scenes.stimuli))
    _, p = held_out_correlations(model.head, targets, training, grouped_folds(units, 5, seed))
    selected = (p < p_value) & np.isfinite(scenes.responses).all(0)
    summary: dict[str, Any] = {"n_scenes": len(truth), "n_voxels": int(selected.sum()), "p_value": p_value}
    arrays = {"selected": selected, "inferred": truth}
    if not selected.any():
        return summary, arrays

    def decode(voxels: np.ndarray) -> np.ndarray:
        responses = training.responses[:, torch.from_numpy(voxels)].to(targets.device)
        decoder = CategoryDecoder(seed=seed).fit(responses, targets, units)
        return to_numpy(decoder.predict(scenes.responses[:, voxels]))

    decoded = decode(selected)
    counts = to_numpy(features.in_vocabulary(scenes.stimuli[:]))
    objects = decoded @ to_numpy(features.beta)
    has_objects = counts.sum(1) > 0  # otherwise the inferred probabilities are only the prior
    r = np.where(has_objects, to_numpy(pearson_r(truth.T, decoded.T)), np.nan)
    # The decoder's intercept learns the training scenes' frequencies, whatever the categories were learned from.
    training_counts = to_numpy(features.in_vocabulary(features.align(training.stimuli)[:]))
    in_training = training_counts.sum(0, dtype=np.float64) + 0.5
    ratios = {
        "uniform": likelihood_ratios(counts, objects),
        "frequency": likelihood_ratios(counts, objects, in_training / in_training.sum()),
    }

    # A decoder without voxels can pass any fixed level, so each output must also fit its own scene best.
    is_serial = are_both_slow(scenes.responses[:, selected], truth)
    summary["is_testable"] = not (is_serial and scenes.is_interleaved)

    def paired(match: np.ndarray) -> float:
        if not summary["is_testable"] or has_objects.sum() < 2:
            return math.nan
        return pairing_p_value(np.nan_to_num(match[has_objects][:, has_objects]), None, is_serial, N_SHUFFLES, seed)

    by_categories = paired(to_numpy(match_patterns(truth, decoded)).clip(-1))
    object_shares = counts / counts.sum(1, keepdims=True).clip(1e-12)
    by_objects = paired(object_shares @ np.log(objects.clip(1e-30)).T)
    threshold = _threshold(features.n_categories, scene_p_value)
    training_mean = np.tile(to_numpy(targets.mean(0)), (len(truth), 1))
    without_voxels = to_numpy(pearson_r(truth.T, training_mean.T))[has_objects]
    summary["accuracy"] = _against(r, threshold, by_categories, is_serial)
    summary["accuracy"] |= {"threshold": threshold, "without_voxels": known_median(without_voxels)}
    summary["likelihood_ratios"] = {name: _against(values, 1, by_objects, is_serial) for name, values in ratios.items()}
    summary["examples"] = _examples(scenes.names, r, truth, decoded, counts, objects, features.vocabulary)
    arrays |= {"decoded": decoded, "accuracy": r, "object_probabilities": objects}
    arrays |= {f"likelihood_ratio_{name}": values for name, values in ratios.items()}

    summary["decoders"] = []
    outputs = []
    for name, members in [(ALL_VOXELS, selected), *((name, voxels & selected) for name, voxels in regions.items())]:
        if members.any():
            outputs.append(decoded if (members == selected).all() else decode(members))
            curves = [roc(inferred > PRESENT, scores) for inferred, scores in zip(truth.T, outputs[-1].T, strict=True)]
            areas = {key: [getattr(curve, key) for curve in curves] for key in ("auc", "standard_error")}
            summary["decoders"].append({"name": name, "n_voxels": int(members.sum())} | areas)
    summary["n_present"] = (truth > PRESENT).sum(0).tolist()
    return summary, arrays | {"decoded_by_decoder": np.stack(outputs)}


def _threshold(n: int, p_value: float) -> float:
    """Find the correlation of n values that is significant, one-sided (the paper's eq. 9)."""
    t = float(special.stdtrit(n - 2, 1 - p_value)) if n > 2 else math.nan
    return t / math.sqrt(t * t + n - 2)


def interval_of_median(values: np.ndarray) -> list[float]:
    """Find an interval of at least 95 % for the median, from the order of independent values. NaN for fewer than 6."""
    from scipy import stats  # slow to load

    n_outside = int(stats.binom.ppf(0.025, len(values), 0.5)) if len(values) else 0
    if n_outside == 0:
        return [math.nan, math.nan]
    return np.sort(values)[[n_outside - 1, -n_outside]].tolist()


def _against(values: np.ndarray, level: float, of_pairing: float, is_serial: bool) -> dict[str, Any]:
    """Test scenes' values against a level: by Wilcoxon's one-sided test, or by that `of_pairing` if its p is larger."""
    from scipy import stats  # slow to load

    known = values[~np.isnan(values)]
    excess = known - level
    testable = math.isfinite(level) and bool(excess.any())
    of_level = stats.wilcoxon(excess, alternative="greater").pvalue if testable else math.nan
    return {
        "median": known_median(known),
        "interval": [math.nan, math.nan] if is_serial else interval_of_median(known),
        "share_above": float((excess > 0).mean()) if testable else math.nan,
        "p_value": float(np.maximum(of_level, of_pairing)),
    }


def _examples(
    names: list[str],
    r: np.ndarray,
    truth: np.ndarray,
    decoded: np.ndarray,
    counts: np.ndarray,
    objects: np.ndarray,
    vocabulary: list[str],
) -> list[dict[str, Any]]:
    """Pick scenes at even steps from the best decoded to the worst."""
    ranked = best_first(r, len(r))
    return [
        {
            "scene": names[scene],
            "accuracy": float(r[scene]),
            "objects": [vocabulary[k] for k in np.flatnonzero(counts[scene])],
            "decoded_objects": [vocabulary[k] for k in np.argsort(-objects[scene])[:N_OBJECTS_SHOWN]],
            "inferred": truth[scene].tolist(),
            "decoded": decoded[scene].tolist(),
        }
        for scene in ranked[np.linspace(0, len(ranked) - 1, min(N_SHOWN, len(ranked))).round().astype(int)]
    ]
