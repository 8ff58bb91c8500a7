"""Which maps a run or a comparison shows."""

from collections.abc import Sequence

import numpy as np

from brainenc.analysis.comparison import Comparison
from brainenc.analysis.results import Results
from brainenc.analysis.saved import Run, SavedRun
from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.data.brain.recordings import Sources
from brainenc.report.brains import Brain, BrainMap
from brainenc.report.drawing import Figure, mark_simulated
from brainenc.report.sections import sections_of
from brainenc.report.wording import SCORE_NAMES, word_of

MOST_DIFFERENCES = 4


def brain_maps(source: Results | Comparison | PathLike, anatomy: Sources | None = None) -> dict[str, Figure]:
    """Draw the maps of a report, to change or to save in any format.

    Args:
        source: what `analyse` or `compare` returned, or the folder of a fitted run.
        anatomy: an anatomical image, or a mesh for each hemisphere; by default that of the data.

    Returns:
        Matplotlib figures by name, such as "pearson_r" and "polar_angle".
    """
    if isinstance(source, Comparison):
        geometry, rois, metrics = source.geometry, source.rois, source.summary
        maps = comparison_maps(source)
    else:
        run = source if isinstance(source, Results) else SavedRun.read(source)
        geometry, rois, metrics = run.geometry, run.voxels.get("roi"), run.metrics
        maps = run_maps(run)
    if geometry is None:
        raise InputError("the voxels' places are not known; fit to brain images, or give a mask")
    brain = Brain(geometry, rois, anatomy)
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

    maps = {}
    for pair in summary["pairs"][:MOST_DIFFERENCES]:
        run = pair["run"]
        rival = pair["rival"]
        difference = np.where(in_any([run, rival]), scores[run] - scores[rival], np.nan)
        reach = float(np.nanpercentile([0.01, *np.abs(difference)], 98))
        label = f"{SCORE_NAMES[summary['score']]}: {run[-24:]} less {rival[-24:]}"
        caption = (
            f"Red where {run} does better, and blue where {rival} does, among the {word}s that either predicts "
            f"significantly. One {word}'s difference may be chance."
        )
        maps[f"{run}_less_{rival}"] = BrainMap(difference, label, caption, "coolwarm", (-reach, reach))
    if len(scores) > 2:
        caption = "The model with the highest held-out score, however small its lead."
        maps["best_model"] = BrainMap.of_largest(scores, "best model", caption).only(in_any(list(scores)))
    return maps
