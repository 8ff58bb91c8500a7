"""Figures that hold models against each other."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from brainenc.report.figures import BLUE, COLOURS, GREY, VERMILION, WIDTH, despine, legend, set_size_axis
from brainenc.report.wording import SCORE_NAMES, regions

MOST_PANELS = 12
MOST_ROIS = 12
MOST_DOTS = 6000
LOWEST_SHOWN = -0.5
STYLES = ("-", "--", ":")
HATCHES = ("", "///", "...")


def scatters(scores: dict[str, np.ndarray], metrics: dict[str, Any]) -> Figure:
    """Each voxel's score under a run against that under its rival, one panel a pair."""
    pairs = metrics["pairs"][:MOST_PANELS]
    threshold = metrics["threshold"]
    n_columns = min(len(pairs), 3) if len(pairs) != 4 else 2
    n_rows = -(-len(pairs) // n_columns)
    figure = Figure((WIDTH, 0.2 + n_rows * min(3.6, WIDTH / n_columns)), layout="constrained")
    scored = np.flatnonzero(~np.isnan(next(iter(scores.values()))))
    shown = np.random.default_rng(0).permutation(scored)[:MOST_DOTS]
    for place, pair in enumerate(pairs):
        axes = despine(figure.add_subplot(n_rows, n_columns, place + 1))
        y = scores[pair["run"]][shown].clip(LOWEST_SHOWN)
        x = scores[pair["rival"]][shown].clip(LOWEST_SHOWN)
        colours = np.where((np.maximum(x, y) > threshold) & (x != y), np.where(y > x, BLUE, VERMILION), "#aaaaaa")
        axes.scatter(x, y, s=7 if len(x) > 300 else 14, c=colours, alpha=0.6, linewidths=0)
        limits = min(x.min(), y.min()) - 0.02, max(x.max(), y.max()) + 0.02
        axes.plot(limits, limits, color=GREY, linewidth=0.8)
        axes.set(xlim=limits, ylim=limits, box_aspect=1)
        axes.set_xlabel(pair["rival"][-32:], parse_math=False, fontsize=9)
        axes.set_ylabel(pair["run"][-32:], parse_math=False, fontsize=9)
        axes.set_title(SCORE_NAMES[metrics["score"]], fontsize=8, color=GREY)
    return figure


def above_threshold(metrics: dict[str, Any]) -> Figure:
    """For each region and run, the share of voxels above the threshold, and their mean score."""
    figure = Figure((WIDTH, 3.3 + 0.1 * len(metrics["runs"])), layout="constrained")
    runs = metrics["runs"]
    labels = {
        "share_above": f"voxels above {metrics['threshold']:.3g} (%)",
        "mean_above": f"their mean\n{SCORE_NAMES[metrics['score']]}",
    }
    for axes, (key, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        factor = 100 if key == "share_above" else 1
        width = 0.8 / len(runs)
        for place, (name, run) in enumerate(runs.items()):
            groups = dict(regions(run) if len(run["rois"]) <= MOST_ROIS else [("all voxels", run["overall"])])
            values, errors = (
                factor * np.nan_to_num([own[key][part] for own in groups.values()])
                for part in ("value", "standard_error")
            )
            style = {
                "color": _colour(place),
                "hatch": HATCHES[place // len(COLOURS) % 3],
                "error_kw": {"linewidth": 0.8},
            }
            axes.bar(
                np.arange(len(groups)) + (place + 0.5) * width - 0.4,
                values,
                width,
                yerr=errors,
                label=name[-32:],
                edgecolor="white",
                linewidth=0,
                **style,
            )
        axes.set_xticks(
            range(len(groups)), [name[:12] for name in groups], parse_math=False, rotation=45 * (len(groups) > 4)
        )
        despine(axes).set_ylabel(label)
    legend(figure, figure.axes[0])
    return figure


def identification_bands(found: dict[str, Any]) -> Figure:
    figure = Figure((WIDTH, 3.5 + 0.1 * len(found["accuracy"])), layout="constrained")
    sizes = np.array(found["set_sizes"])
    axes = despine(figure.subplots())
    for place, (name, own) in enumerate(found["accuracy"].items()):
        middle = 100 * (1 - np.array(own["by_set_size"]))
        low = 100 * (1 - np.array(own["low"]))
        high = 100 * (1 - np.array(own["high"]))
        axes.plot(
            sizes, middle, STYLES[place // len(COLOURS) % 3], color=_colour(place), label=name[-32:], clip_on=False
        )
        axes.fill_between(sizes, low, high, color=_colour(place), alpha=0.15, linewidth=0)
    set_size_axis(axes, sizes)
    legend(figure, axes)
    return figure


def _colour(place: int) -> str:
    return COLOURS[place % len(COLOURS)]
