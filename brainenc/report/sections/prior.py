"""What a `PriorRidge` learned: which layers, and where in the image."""

from typing import Any

import numpy as np

from brainenc.analysis.results import Results
from brainenc.core.errors import counted
from brainenc.data.dataset import Dataset
from brainenc.heads.loans import seen_stimuli_text
from brainenc.report.drawing import BLUE, VERMILION, Figure, add_scale, integer_ticks, new_figure, new_plot
from brainenc.report.wording import Table, word_of

PANELS_IN_A_ROW = 4
template = '{% include "sections/prior.html" %}'


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return draw_saved(results)


def draw_saved(results: Results) -> dict[str, Figure]:
    summary = results.metrics["prior"]
    if not summary["n_priors"]:
        return {}
    maps = prior_maps(results.arrays["prior/maps"], summary["n_voxels"], word_of(results.metrics))
    return {"prior_maps": maps, "prior_steps": steps(summary)}


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    return [prior_line(metrics["prior"]), *source_lines(metrics["prior"])]


def source_lines(summary: dict[str, Any]) -> list[str]:
    """Say how much was borrowed, and whether the sources had seen the scored stimuli."""
    sources = summary.get("sources")
    if not sources or not summary["n_priors"]:
        return []
    by_prior = np.sum([summary["layer_shares"][f"from {name}"] for name in sources], 0)
    borrowed = np.average(by_prior, weights=summary["n_voxels"])
    amount = f"It started from {counted(len(sources), 'source')}, with {borrowed:.0%} of the priors' variance."
    seen = seen_stimuli_text(sources, f"the {summary['n_scored_stimuli']:,} scored")
    if seen is None:
        return [f"{amount} No source was trained on a scored stimulus."]
    return [amount, f"{seen[0].upper()}{seen[1:]}."]


def prior_line(summary: dict[str, Any]) -> str:
    if not summary["n_priors"]:
        return "The head is plain ridge: there are too few stimuli or groups to validate a prior."
    plain = f" Plain ridge has {summary['plain_share']:.0%} of the weight." if summary["plain_share"] else ""
    refined = f", refined in {counted(summary['n_steps'], 'step')}" if summary["n_steps"] else ""
    return f"The head learned {counted(summary['n_priors'], 'prior')}{refined}.{plain}"


def share_table(summary: dict[str, Any], word: str) -> Table:
    rows = [[f"{word}s", *(f"{count:,}" for count in summary["n_voxels"])]]
    rows += [[name, *(f"{share:.0%}" for share in shares)] for name, shares in summary["layer_shares"].items()]
    return ["", *(f"prior {number}" for number in range(summary["n_priors"]))], rows


def prior_maps(maps: np.ndarray, n_voxels: list[int], word: str) -> Figure:
    n_rows = 1 + (len(maps) - 1) // PANELS_IN_A_ROW
    figure = new_figure(0.3 + n_rows * (0.4 + 1.6 * min(maps.shape[1] / maps.shape[2], 1.5)))
    for number, (weights, count) in enumerate(zip(maps, n_voxels, strict=True)):
        axes = figure.add_subplot(n_rows, PANELS_IN_A_ROW, number + 1)
        shown = axes.imshow(
            weights / (weights.max() or 1), cmap="magma", vmin=0, vmax=1, interpolation="nearest", origin="upper"
        )
        axes.set(xticks=[], yticks=[])
        axes.set_title(f"prior {number}: {counted(count, word)}", fontsize=10)
    add_scale(figure, shown, "prior (peak = 1)", aspect=12 * n_rows)
    return figure


def steps(summary: dict[str, Any]) -> Figure:
    figure, axes = new_plot(2.4)
    axes.plot(summary["validation_scores"], ".-", color=BLUE)
    axes.axvline(summary["n_steps"], color=VERMILION, linestyle="--", label="kept")
    axes.set(xlabel="step", ylabel="validation score\n(share of variance)")
    axes.legend(frameon=False)
    integer_ticks(axes)
    return figure
