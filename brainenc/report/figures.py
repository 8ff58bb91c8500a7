"""The report's figures. They are drawn without pyplot, so a user's backend and style stay as they are."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from brainenc.evaluation.held_out import HeldOut
from brainenc.report.wording import RULE_NAMES

BLUE, VERMILION, GREY = "#0072B2", "#D55E00", "#666666"  # Okabe and Ito's colour-blind-safe palette
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
WIDTH = 7.5  # inches
MOST_DOTS = 1500


def scores_by_roi(r: np.ndarray, rois: np.ndarray | None, names: list[str]) -> Figure:
    """Each voxel's Pearson r as a dot, under each region's median and quartiles."""
    groups = {"all voxels": r} if rois is None else {name: r[rois == name] for name in names}
    figure = Figure((WIDTH, 1.1 + min(0.55, 40 / len(groups)) * len(groups)), layout="constrained")
    axes = despine(figure.subplots())
    rng = np.random.default_rng(0)
    for row, scores in enumerate(groups.values()):
        scores = scores[~np.isnan(scores)]
        if len(scores):
            dots = rng.permutation(scores)[:MOST_DOTS]
            axes.scatter(dots, row + rng.uniform(-0.3, 0.3, len(dots)), s=7, c=BLUE, alpha=0.35, linewidths=0)
            low, median, high = np.percentile(scores, [25, 50, 75])
            axes.plot([low, high], [row, row], color="black", linewidth=2)
            axes.plot(median, row, "o", color="black", markerfacecolor="white", markeredgewidth=1.5)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(range(len(groups)), [name[:30] for name in groups], parse_math=False)
    axes.set(xlabel="Pearson r on held-out stimuli", ylim=(len(groups) - 0.5, -0.5))
    return figure


def best_voxels(held_out: HeldOut, voxels: np.ndarray, r: np.ndarray) -> Figure:
    """Measured against predicted responses, one panel a voxel."""
    figure = Figure((WIDTH, 2.4), layout="constrained")
    for place, voxel in enumerate(voxels):
        axes = despine(figure.add_subplot(1, 4, place + 1))
        measured = held_out.measured[:, voxel]
        predicted = held_out.predicted[:, voxel]
        axes.axline((measured.mean(), measured.mean()), slope=1, color=GREY, linewidth=0.8)
        axes.scatter(predicted, measured, s=10, c=BLUE, alpha=0.7, linewidths=0)
        limits = min(axes.get_xlim()[0], axes.get_ylim()[0]), max(axes.get_xlim()[1], axes.get_ylim()[1])
        axes.set(xlim=limits, ylim=limits, box_aspect=1, xlabel="predicted", ylabel="" if place else "measured")
        axes.set_title(f"voxel {voxel}, r = {r[voxel]:.2f}", fontsize=10)
    return figure


def identification_curve(summary: dict[str, Any]) -> Figure:
    figure = Figure((WIDTH, 3.3), layout="constrained")
    axes = despine(figure.subplots())
    sizes = np.array(summary["set_sizes"])
    few = len(sizes) <= 10
    for (rule, result), colour, style in zip(summary["rules"].items(), (BLUE, VERMILION), ("-", "--"), strict=False):
        errors = 100 * np.array(result["error_by_set_size"])
        axes.plot(
            sizes, errors, style, color=colour, marker="o" if few else None, label=RULE_NAMES[rule], clip_on=False
        )
    set_size_axis(axes, sizes)
    axes.legend(frameon=False)
    return figure


def set_size_axis(axes: Axes, sizes: np.ndarray) -> None:
    """For identification errors, with that of chance."""
    axes.plot(sizes, 100 * (1 - 1 / sizes), ":", color=GREY, label="chance")
    axes.set(xscale="log", xlabel="candidates, the target included", ylabel="identification error (%)", ylim=(0, 100))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda size, _: f"{size:,.0f}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    if len(sizes) <= 10:
        axes.set_xticks(sizes, minor=False)
        axes.set_xticks([], minor=True)


def legend(figure: Figure, axes: Axes) -> None:
    """Of one panel's labels, below the figure. They are users' names, and so never formulas."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        n_columns = max(1, min(len(labels), 80 // (8 + max(map(len, labels)))))
        below = figure.legend(
            handles, labels, frameon=False, ncols=n_columns, loc="outside lower center", markerscale=2
        )
        for text in below.get_texts():
            text.set_parse_math(False)


def example_stimuli(images: np.ndarray) -> Figure:
    """Luminance images (n, height, width) on one grey scale, to show that they were read the right way up."""
    figure = Figure((WIDTH, 1.3), layout="constrained")
    for place, image in enumerate(images):
        axes = figure.add_subplot(1, 6, place + 1, xticks=[], yticks=[])
        axes.imshow(image, cmap="gray", vmin=images.min(), vmax=images.max(), origin="upper")
    return figure


def despine(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    return axes
