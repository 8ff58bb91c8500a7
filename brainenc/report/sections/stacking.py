"""How a `StackedRidge` weighs its layers or feature spaces."""

from typing import Any

import numpy as np

from brainenc.analysis.results import Results
from brainenc.core.arrays import best_first
from brainenc.data.dataset import Dataset
from brainenc.report.colours import BrainMap
from brainenc.report.drawing import Figure, new_figure
from brainenc.report.terminal import last_rows
from brainenc.report.wording import Table, regions, word_of

MOST_VOXELS = 400
template = """<h2>Stacking weights</h2>
{{ table(*words.weight_table(metrics)) }}
<p class="note">
  Means over the {{ voxel }}s that are predicted significantly. Each {{ voxel }}'s weights sum to 1.
</p>
{% call figure("stacking", "Each " ~ voxel ~ "'s weights") %}
Up to 400 of the best {{ voxel }}s, ordered by where their weights lie.
{% endcall %}"""


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return draw_saved(results)


def draw_saved(results: Results) -> dict[str, Figure]:
    names = results.metrics["stacking"]["names"]
    is_significant = results.voxels["q_value"] <= results.metrics["evaluation"]["fdr"]
    best = best_first(np.where(is_significant, results.voxels["pearson_r"], np.nan), MOST_VOXELS)
    if not len(best):
        return {}
    weights = np.stack([results.voxels[f"weight_{name}"][best] for name in names])
    order = np.argsort(np.arange(len(names)) @ weights)
    figure = new_figure(1.2 + 0.25 * len(names))
    axes = figure.subplots()
    image = axes.imshow(weights[:, order], aspect="auto", cmap="magma", vmin=0, vmax=1, interpolation="nearest")
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_xlabel(f"{word_of(results.metrics)}s")
    figure.colorbar(image, label="weight")
    return {"stacking": figure}


def maps(voxels: dict[str, np.ndarray], metrics: dict[str, Any]) -> dict[str, BrainMap]:
    weights = {name: voxels[f"weight_{name}"] for name in metrics["stacking"]["names"]}
    caption = "The layer or feature space with the largest stacking weight."
    return {"best_layer": BrainMap.of_largest(weights, "best layer", caption, "viridis")}


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    return [
        f"Mean stacking weights of the {word_of(metrics)}s that are predicted significantly:",
        last_rows(weight_table(metrics)),
    ]


def weight_table(metrics: dict[str, Any]) -> Table:
    summary = metrics["stacking"]
    word = word_of(metrics)
    rows = []
    for name, region in regions(summary, word):
        weights = [f"{weight:.2f}" for weight in region["weights"] or ()] or [""] * len(summary["names"])
        rows.append([name, f"{region['n_voxels']:,}", *weights])
    return ["ROI", f"{word}s", *summary["names"]], rows
