"""Receptive fields, and the best voxels' responses in the order of the stimuli."""

from typing import Any

import numpy as np

from brainenc.analysis import Results
from brainenc.core.arrays import best_first
from brainenc.core.errors import counted
from brainenc.data import Dataset
from brainenc.evaluation.fields import summarised_voxels, value_at_eccentricity
from brainenc.evaluation.held_out import HeldOut
from brainenc.report.colours import BrainMap
from brainenc.report.drawing import (
    BLUE,
    COLOURS,
    GREY,
    MOST_DOTS,
    Figure,
    class_spans,
    despine,
    legend,
    mark_classes,
    new_figure,
    new_panels,
)
from brainenc.report.terminal import last_rows
from brainenc.report.wording import Table, regions, with_error, word_of

FIELD_ERRORS = {
    "refits": "It covers the spread among {word}s, and the change when a fold is left out.",
    "residuals": "It covers the spread among {word}s, and is widened for the noise that they share.",
    None: "There are no errors or tests here: they need held-out responses, to tell how much noise the {word}s share.",
}
MOST_CLASSES = 12
template = '{% include "sections/fields.html" %}'


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return draw_saved(results, dataset.scored.names)


def draw_saved(results: Results, names: list[str] | None = None) -> dict[str, Figure]:
    tr = results.model.info.get("preparation", {}).get("tr")
    summary = results.metrics["fields"]
    voxels = results.voxels
    drawn = {}
    if len(best := best_first(voxels["pearson_r"], 3)):
        drawn["profiles"] = profiles(results.held_out, best, names, tr, word_of(results.metrics))
    if not summary["overall"]["n_summarised"]:
        return drawn
    kept = summarised_voxels(voxels, results.metrics["evaluation"]["fdr"])
    drawn["fields"] = centres_and_sizes(voxels, kept, list(summary["rois"]), summary["unit"])
    return drawn


def maps(voxels: dict[str, np.ndarray], metrics: dict[str, Any]) -> dict[str, BrainMap]:
    unit = metrics["fields"]["unit"]
    angle = np.degrees(np.arctan2(voxels["y"], voxels["x"]))
    directions = {-180.0: "left", -90.0: "down", 0.0: "right", 90.0: "up", 180.0: "left"}
    caption = "Where each of the receptive fields summarised below lies around the centre of the stimuli."
    found = {
        "polar_angle": BrainMap(angle, "polar angle", caption, "hsv", (-180, 180), ticks=directions),
        "eccentricity": BrainMap(
            voxels["eccentricity"], f"eccentricity ({unit})", "How far out it lies.", "turbo", (0, None)
        ),
        "size": BrainMap(voxels["size"], f"size ({unit})", "Its standard deviation.", "viridis", (0, None)),
    }
    kept = summarised_voxels(voxels, metrics["evaluation"]["fdr"])
    return {name: shown.only(kept) for name, shown in found.items()}


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    fields = metrics["fields"]
    word = word_of(metrics)
    return [f"{fields_lead(fields, word)} Lengths are {fields['unit']}.", last_rows(field_table(fields, word))]


def field_errors(fields: dict[str, Any], word: str) -> str:
    return FIELD_ERRORS[fields["errors_from"]].format(word=word)


def field_table(fields: dict[str, Any], word: str) -> Table:
    parameters = fields["parameters"]
    headings = [name.replace("_at_2_degrees", " at 2°").replace("delay", "delay (s)") for name in parameters]
    rows = [
        [name, f"{region['n_summarised']:,}", *(with_error(region[key], "value") for key in parameters)]
        for name, region in regions(fields, word)
    ]
    return ["ROI", f"{word}s", *headings], rows


def fields_lead(fields: dict[str, Any], word: str) -> str:
    overall = fields["overall"]
    kept = counted(overall["n_summarised"], f"significant {word}")
    text = f"Summarised: {kept} with a held-out coefficient of determination above 0"
    if "n_converged" not in overall:
        return f"{text} and a field smaller than the largest candidate."
    converged = f"The fit converged for {overall['n_converged']:,} of {counted(overall['n_fitted'], word)}."
    limited = f"; {overall['n_at_bound']:,} of them have a parameter on a limit" if overall["n_at_bound"] else ""
    return f"{converged} {text} and 90 % of their receptive field within the stimuli{limited}."


def centres_and_sizes(voxels: dict[str, np.ndarray], kept: np.ndarray, rois: list[str], unit: str) -> Figure:
    """Plot the `kept` voxels' centres, and their sizes against eccentricity with each region's least-squares line."""
    figure, (places, sizes) = new_panels(3.4, 2, 2)
    rng = np.random.default_rng(0)
    groups = {name: voxels["roi"] == name for name in rois} if 1 < len(rois) <= len(COLOURS) else {"": kept}
    for (name, members), colour in zip(groups.items(), COLOURS, strict=False):
        shown = rng.permutation(np.flatnonzero(members & kept))[:MOST_DOTS]
        style = {"s": 10, "color": colour, "alpha": 0.6, "linewidths": 0}
        places.scatter(voxels["x"][shown], voxels["y"][shown], **style)  # type: ignore[arg-type]
        sizes.scatter(voxels["eccentricity"][shown], voxels["size"][shown], label=name[:20], **style)  # type: ignore[arg-type]
        pairs = voxels["eccentricity"][members & kept], voxels["size"][members & kept]
        if len(shown):
            ends = [pairs[0].min(), pairs[0].max()]
            sizes.plot(ends, [value_at_eccentricity(*pairs, end) for end in ends], color=colour, linewidth=2)
    places.axhline(0, color=GREY, linewidth=0.6)
    places.axvline(0, color=GREY, linewidth=0.6)
    places.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    places.set_aspect("equal", adjustable="datalim")
    sizes.set(xlabel=f"eccentricity ({unit})", ylabel=f"size ({unit})", xlim=(0, None), ylim=(0, None))
    if len(groups) > 1:
        legend(figure, sizes)
    return figure


def profiles(held_out: HeldOut, voxels: np.ndarray, names: list[str] | None, tr: float | None, word: str) -> Figure:
    """Plot measured and held-out predicted responses of a few voxels, against time or stimulus."""
    figure = new_figure(0.9 + 1.3 * len(voxels))
    panels = figure.subplots(len(voxels), sharex=True, squeeze=False)[:, 0]
    steps = held_out.trial * tr if tr else np.arange(len(held_out.trial))
    classes = [] if names is None else [names[trial].split(" ")[0] for trial in held_out.trial]
    for axes, voxel in zip(panels, voxels, strict=True):
        despine(axes).plot(steps, held_out.measured[:, voxel], ".", color=GREY, markersize=4, label="measured")
        axes.plot(steps, held_out.predicted[:, voxel], color=BLUE, linewidth=1.2, label="predicted")
        axes.set_ylabel(f"{word} {voxel}")
    spans = class_spans(classes)
    if 1 < len(spans) <= MOST_CLASSES and len(spans) < len(classes):
        mark_classes(list(panels), spans)
    else:
        panels[-1].set_xlabel("time (s)" if tr else "held-out stimulus")
    legend(figure, panels[0])
    return figure
