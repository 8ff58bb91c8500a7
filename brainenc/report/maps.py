"""Which maps a run, a comparison or a group shows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.analysis.comparison import Comparison
from brainenc.analysis.groups.group import Group
from brainenc.analysis.groups.maps import GroupMaps
from brainenc.analysis.opening import open_result
from brainenc.analysis.saved import Run, SavedRun
from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.core.presenting import Saveable
from brainenc.data.brain.recordings import Sources
from brainenc.report.brains import Brain
from brainenc.report.colours import NEUTRAL, BrainMap, TwoColourMap
from brainenc.report.drawing import Figure, mark_simulated, model_colours
from brainenc.report.sections import sections_of
from brainenc.report.wording import SCORE_NAMES, word_of

MOST_DIFFERENCES = 4


def brain_maps(source: Saveable | PathLike, anatomy: Sources | None = None, view: str = "sides") -> dict[str, Figure]:
    """Draw the maps of a report, to change or to save in any format.

    Args:
        source: what `analyse`, `compare` or `group` returned, or its folder.
        anatomy: an anatomical image, or a mesh for each hemisphere; by default that of the data.
        view: for surfaces: "sides", "occipital" for a close view of the back and the underside, or on fsaverage "flat".

    Returns:
        Matplotlib figures by name, such as "pearson_r" and "polar_angle".
    """
    result: object = source
    if not isinstance(source, Saveable):  # a run's model is not needed, and may be of the user's own classes
        result = SavedRun.read(source) if (Path(source).expanduser() / "results.h5").exists() else open_result(source)
    if isinstance(result, Comparison):
        geometry, rois, metrics = result.geometry, result.rois, result.summary
        maps = comparison_maps(result)
    elif isinstance(result, Group):
        if result.maps is None:
            raise InputError(f"this group has no maps, since {result.summary['no_maps']}")
        geometry, rois, metrics = result.maps.geometry, result.maps.rois, result.summary
        maps = maps_of_group(result.maps, metrics)
    elif isinstance(result, Run):
        geometry, rois, metrics = result.geometry, result.voxels.get("roi"), result.metrics
        maps = run_maps(result)
    else:
        raise InputError("only the maps of a run, a comparison or a group can be drawn anew")
    if geometry is None:
        raise InputError("the voxels' places are not known; fit to brain images, or give a mask")
    brain = Brain(geometry, rois, anatomy, view)
    figures = {name: brain.draw(shown) for name, shown in maps.items()}
    if metrics["simulated"]:
        mark_simulated(figures, word_of(metrics))
    return figures


def run_maps(run: Run) -> dict[str, BrainMap]:
    """Make maps of the scores and of the model's own results, for the voxels that are predicted significantly."""
    fdr = run.metrics["evaluation"]["fdr"]
    word = word_of(run.metrics)
    caption = f"Held-out Pearson r. This map and those of the model show only the significant {word}s (FDR {fdr:g})."
    r = run.voxels["pearson_r"]
    maps = {"pearson_r": BrainMap(r, "Pearson r", caption, "inferno", (0, np.nanmax([0.1, *r])))}
    for section in sections_of(run.metrics).values():
        if hasattr(section, "maps"):
            maps |= section.maps(run.voxels, run.metrics)
    if "normalised_r" in run.voxels:
        caption = f"r over the root of the noise ceiling, in the {word}s whose ceiling is clearly above 0."
        maps["normalised_r"] = BrainMap(run.voxels["normalised_r"], "normalised r", caption, "inferno", (0, 1))
    is_significant = run.voxels["q_value"] <= fdr
    maps = {name: shown.only(is_significant) for name, shown in maps.items()}
    if (ceiling := run.voxels.get("noise_ceiling")) is not None:
        caption = f"The noise ceiling of all {word}s: the share of their variance that a model could explain."
        maps["noise_ceiling"] = BrainMap(ceiling, "noise ceiling", caption, "inferno", (0, 1))
    return maps


def comparison_maps(comparison: Comparison) -> dict[str, BrainMap]:
    """Make maps of the voxels that a run predicts significantly. The differences are not tested voxel by voxel."""
    summary = comparison.summary
    word = word_of(summary)
    scores = comparison.scores
    is_significant = comparison.is_significant or {name: np.isfinite(scores[name]) for name in scores}

    def in_any(names: Sequence[str]) -> np.ndarray:
        return np.any([is_significant[name] & ~np.isnan(scores[name]) for name in names], 0)

    colours = model_colours(scores, summary.get("colours"))
    maps = {}
    for pair in summary["pairs"][:MOST_DIFFERENCES]:
        names = pair["run"], pair["rival"]
        among = f"among the {word}s that either predicts significantly. One {word}'s difference may be chance."
        difference = _difference_map(scores[names[0]] - scores[names[1]], in_any(names), names, summary, colours, among)
        maps["_less_".join(names)] = difference
        maps["_and_".join(names)] = _two_colours(scores, names, summary, colours).only(in_any(names))
    if len(scores) > 2:
        caption = "The model with the highest held-out score, however small its lead."
        best = BrainMap.of_largest(scores, "best model", caption, [colours[name] for name in scores])
        maps["best_model"] = best.only(in_any(list(scores)))
    return maps


def maps_of_group(found: GroupMaps, summary: dict[str, Any]) -> dict[str, BrainMap]:
    """Make maps of the means and counts where any subject is predicted, and of the significant differences."""
    columns = found.columns
    models = list(summary["models"])
    word = word_of(summary)
    colours = model_colours(models, summary["colours"])
    means = {model: columns[f"mean_{model}"] for model in models}
    counts = {model: columns[f"n_significant_{model}"] for model in models}
    highest = float(np.nanmax([0.1, *np.concatenate(list(means.values()))]))
    n_subjects = len(summary["subjects"])
    ticks = {float(count): str(count) for count in range(1, n_subjects + 1, 1 + n_subjects // 10)}
    maps = {}
    for model in models[:MOST_DIFFERENCES]:
        label = f"mean {SCORE_NAMES[summary['score']]}: {model[-24:]}"
        caption = f"The mean over the subjects who have each {word}, where {model} predicts at least one significantly."
        maps[f"mean_{model}"] = BrainMap(means[model], label, caption, "inferno", (0, highest)).only(counts[model] > 0)
        caption = f"In how many subjects {model} predicts each {word} significantly."
        count = BrainMap(
            counts[model], f"subjects: {model[-24:]}", caption, "viridis", (0.5, n_subjects + 0.5), None, ticks
        )
        maps[f"n_significant_{model}"] = count.only(counts[model] > 0)
    pairs = dict.fromkeys((row["run"], row["rival"]) for row in summary["pairs"])
    for names in list(pairs)[:MOST_DIFFERENCES]:
        name = "_less_".join(names)
        is_predicted = counts[names[0]] + counts[names[1]] > 0
        difference = columns[f"difference_{name}"]
        untested = "without a test, where either predicts at least one subject significantly."
        maps[name] = _difference_map(difference, is_predicted, names, summary, colours, untested)
        if (p_values := columns.get(f"p_corrected_{name}")) is not None:
            tested = f"at p < 0.05, corrected over the map ({found.tests[name]}). Only the subjects count as a sample."
            maps[f"{name}_corrected"] = _difference_map(difference, p_values <= 0.05, names, summary, colours, tested)
        maps["_and_".join(names)] = _two_colours(means, names, summary, colours).only(is_predicted)
    return maps


def _difference_map(
    difference: np.ndarray,
    is_shown: np.ndarray,
    names: tuple[str, str],
    summary: dict[str, Any],
    colours: dict[str, str],
    where: str,
) -> BrainMap:
    run, rival = names
    values = np.where(is_shown, difference, np.nan)
    reach = float(np.nanpercentile([0.01, *np.abs(values)], 98))
    label = f"{SCORE_NAMES[summary['score']]}: {run[-24:]} less {rival[-24:]}"
    caption = f"Where {run} does better (positive) or {rival} does (negative), {where}"
    return BrainMap(values, label, caption, [colours[rival], NEUTRAL, colours[run]], (-reach, reach))


def _two_colours(
    scores: dict[str, np.ndarray], names: tuple[str, str], summary: dict[str, Any], colours: dict[str, str]
) -> BrainMap:
    values = np.stack([scores[name] for name in names])
    caption = f"{names[0]} and {names[1]} at once: each one's colour where it alone predicts, and white where both do."
    limits = 0, float(np.nanmax([0.1, *values.ravel()]).round(1))
    return TwoColourMap(
        values, SCORE_NAMES[summary["score"]], caption, [colours[name] for name in names], limits, names
    )
