"""Each region's response over the delays."""

from typing import Any

import numpy as np

from brainenc.analysis.results import Results
from brainenc.data.dataset import Dataset
from brainenc.report.colours import BrainMap
from brainenc.report.drawing import COLOURS, GUIDE_LINE, Figure, legend, new_plot
from brainenc.report.figure_tables import columns_of, with_table
from brainenc.report.wording import Table, number, regions, word_of

template = """
<h2>Delays</h2>
{% call figure("delays", "The response over the delays in each region") %}
Each delay's share of the fitted response: the median over the significant {{ voxel }}s, with their quartiles. A curve
that is highest at the last delay calls for longer ones.
{% endcall %}
{{ table(*words.delay_table(metrics)) }}
"""


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return draw_saved(results)


def draw_saved(results: Results) -> dict[str, Figure]:
    summary = results.metrics["delays"]
    if not summary["overall"]["n_voxels"]:
        return {}
    largest = sorted(summary["rois"], key=lambda name: -summary["rois"][name]["n_voxels"])[: len(COLOURS)]
    shown = {name: region for name, region in summary["rois"].items() if name in largest and region["n_voxels"]}
    figure, axes = new_plot(3.0)
    rows = []
    for (name, region), colour in zip((shown or {"all": summary["overall"]}).items(), COLOURS, strict=False):
        low, median, high = region["quartiles"]
        axes.plot(summary["seconds"], median, "o-", color=colour, markersize=3, label=name[:20])
        axes.fill_between(summary["seconds"], low, high, color=colour, alpha=0.12, linewidth=0)
        by_delay = zip(summary["seconds"], low, median, high, strict=True)
        rows += [
            dict(zip(("roi", "seconds", "low", "median", "high"), (name, *each), strict=True)) for each in by_delay
        ]
    axes.axhline(0, **GUIDE_LINE)
    axes.set(xlabel="delay (s)", ylabel="share of the response")
    legend(figure, axes)
    return {"delays": with_table(figure, columns_of(rows))}


def maps(voxels: dict[str, np.ndarray], metrics: dict[str, Any]) -> dict[str, BrainMap]:
    caption = "The mean of the delays, weighted by their shares of the response."
    return {"mean_delay": BrainMap(voxels["mean_delay"], "mean delay (s)", caption)}


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    return []


def delay_table(metrics: dict[str, Any]) -> Table:
    word = word_of(metrics)
    rows = [
        [name, f"{region['n_voxels']:,}", number(region["median"], 1)]
        for name, region in regions(metrics["delays"], word)
    ]
    return ["ROI", f"significant {word}s", "median of their mean delays (s)"], rows
