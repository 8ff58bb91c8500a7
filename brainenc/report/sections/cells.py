"""A sparse coder's cells, after figures 2 to 4 of Güçlü and van Gerven (2014)."""

import math
from typing import Any

import numpy as np

from brainenc.analysis import Results
from brainenc.core.arrays import to_numpy
from brainenc.data import Dataset
from brainenc.evaluation.cells import UNITS, CellProperties
from brainenc.report.drawing import (
    BLUE,
    OF_STIMULI,
    VERMILION,
    WIDTH,
    Figure,
    add_scale,
    despine,
    legend,
    new_figure,
    new_plot,
)
from brainenc.report.wording import Table, number

# Simple and complex cells in Güçlü and van Gerven (2014), as printed there.
PUBLISHED_WIDTHS = {
    "phase": ("50.0", "158.1"),
    "location": ("3.70", "5.86"),
    "orientation": ("21.8", "22.9"),
    "frequency": ("0.52", "0.54"),
}
template = '{% include "sections/cells.html" %}'


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return cell_figures(results.diagnostics["cells"].details)


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    return []


def cell_figures(cells: CellProperties) -> dict[str, Figure]:
    drawn = {"mosaic": mosaic(cells), "maps": preference_maps(cells), "tuning": tuning_curves(cells)}
    if len(cells.losses) > 1:
        drawn["learning"] = learning_curve(cells.losses)
    for figure in drawn.values():
        figure.set_label(OF_STIMULI)
    return drawn


def width_rows(cells: dict[str, Any]) -> list[list[str]]:
    """List each property's name, its simple and complex tuning widths, and the paper's."""
    rows = []
    for name, widths in cells["tuning_widths"].items():
        published = PUBLISHED_WIDTHS[name]
        digits = len(published[0].partition(".")[2])
        measured = [
            "flat" if math.isinf(widths[kind]) else number(widths[kind], digits) for kind in ("simple", "complex")
        ]
        rows.append([f"{name} ({widths['unit']})", *measured, *published])
    return rows


def mosaic(cells: CellProperties) -> Figure:
    """Draw each receptive field at its place on the grid, on a grey scale of its own with zero as mid-grey."""
    fields = cells.receptive_fields
    side = math.isqrt(len(fields))
    framed = np.pad(fields / np.abs(fields).max((1, 2), keepdims=True), ((0, 0), (0, 1), (0, 1)), constant_values=1)
    sheet = framed.reshape(side, side, *framed.shape[1:]).transpose(0, 2, 1, 3).reshape(side * framed.shape[1], -1)
    figure = new_figure(0.92 * WIDTH)
    axes = figure.add_subplot(frameon=False, xticks=[], yticks=[])
    shown = axes.imshow(sheet[:-1, :-1], cmap="gray", vmin=-1, vmax=1, origin="upper")
    add_scale(figure, shown, "weight (each cell's peak = 1)", shrink=0.3, fraction=0.04)
    return figure


def preference_maps(cells: CellProperties) -> Figure:
    fits = cells.fits
    half = cells.receptive_fields.shape[1] / 2
    panels = [
        ("x (px, rightward)", fits.x, "viridis", (-half, half)),
        ("y (px, upward)", fits.y, "viridis", (-half, half)),
        ("frequency (cycles/px)", fits.frequency, "viridis", (0, 0.5)),
        ("orientation (°)", fits.orientation, "twilight", (0, 180)),
        ("phase (°)", fits.phase, "twilight", (-180, 180)),
        ("share explained", fits.explained, "viridis", (0, 1)),
    ]
    figure = new_figure(4.3)
    for axes, (title, values, colours, (low, high)) in zip(figure.subplots(2, 3).flat, panels, strict=True):
        image = axes.imshow(to_numpy(values).reshape(math.isqrt(len(values)), -1), cmap=colours, vmin=low, vmax=high)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
        figure.colorbar(image, ax=axes, shrink=0.85, ticks=[low, (low + high) / 2, high])
    return figure


def tuning_curves(cells: CellProperties) -> Figure:
    figure = new_figure(4.6)
    for axes, (name, tuning) in zip(figure.subplots(2, 2, sharey=True).flat, cells.tuning.items(), strict=True):
        despine(axes).plot(tuning.changes, tuning.simple, color=BLUE, label="simple cells")
        axes.plot(tuning.changes, tuning.complex, "--", color=VERMILION, label="complex cells")
        axes.set_xlabel(f"change of {name} ({UNITS[name]})")
    axes.set_ylim(bottom=0)
    figure.supylabel("median response, relative to no change", fontsize=10)
    legend(figure, axes)
    return figure


def learning_curve(losses: np.ndarray) -> Figure:
    figure, axes = new_plot(2.4)
    axes.plot(np.arange(1, len(losses) + 1), losses, color=BLUE, linewidth=0.8)
    axes.set(xlabel="step", ylabel="mean log(1 + c)")
    return figure
