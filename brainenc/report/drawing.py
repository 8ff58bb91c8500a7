"""What figures share. They are drawn without pyplot, so a user's backend and style stay as they are."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from brainenc.data.io.image_folder import natural_key

# Okabe and Ito's colour-blind-safe palette
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREY = "#666666"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FURTHER_COLOURS = ("#882255", "#999933", "#332288", "#44AA99", "#AA4499", "#888888")  # Tol's
HATCHES = ("", "///", "...")
WIDTH = 7.5  # inches
MOST_DOTS = 1500
OF_STIMULI = "stimuli"  # labels a figure that shows no responses, and so is never marked as simulated

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:  # matplotlib is slow to load, and the terminal's summary does without it
    Axes = Figure = Any
GUIDE_LINE: dict[str, Any] = {"color": GREY, "linewidth": 0.8}


def model_colours(names: Iterable[str], given: Mapping[str, str] | None = None) -> dict[str, str]:
    """Give each model a colour by the alphabetical order of the names, so that it has the same in every figure."""
    given = given or {}
    free = [colour for colour in (*COLOURS, *FURTHER_COLOURS) if colour.lower() not in given.values()]
    others = sorted(set(names) - set(given), key=natural_key)
    return dict(zip(others, itertools.cycle(free))) | dict(given)


def add_scale(figure: Figure, image: Any, label: str, axes: Any = None, **options: Any) -> None:
    """Put a slim colour bar beside some axes, by default all."""
    options = {"shrink": 0.8, "pad": 0.015} | options
    bar = figure.colorbar(image, ax=figure.axes if axes is None else axes, **options)
    bar.set_label(label, fontsize=8)
    bar.ax.tick_params(labelsize=8)


def new_figure(height: float, layout: Any = "constrained") -> Figure:
    """Make a figure as wide as the page. `height` is in inches."""
    from matplotlib import figure

    return figure.Figure((WIDTH, height), layout=layout)


def new_plot(height: float) -> tuple[Figure, Axes]:
    figure, (axes,) = new_panels(height, 1, 1)
    return figure, axes


def new_panels(height: float, count: int, n_columns: int, margin: float = 0) -> tuple[Figure, list[Axes]]:
    """Make `count` plots in rows that are `height` inches tall, with a `margin` for titles and legends."""
    n_rows = math.ceil(count / n_columns)
    figure = new_figure(margin + n_rows * height)
    return figure, [despine(figure.add_subplot(n_rows, n_columns, place + 1)) for place in range(count)]


def voxel_panels(
    height: float, voxels: np.ndarray, word: str, xlabel: str, ylabel: str
) -> tuple[Figure, dict[int, Axes]]:
    """Make a row of plots for up to four voxels. `word` is what they are called."""
    figure, panels = new_panels(height, len(voxels), 4)
    panels[0].set_ylabel(ylabel)
    by_voxel = dict(zip(voxels, panels, strict=True))
    for voxel, axes in by_voxel.items():
        axes.set_xlabel(xlabel)
        axes.set_title(f"{word} {voxel}", fontsize=10)
    return figure, by_voxel


def grouped_bars(
    axes: Axes,
    groups: Sequence[str],
    estimates: Mapping[str, Sequence[Mapping[str, Any]]],
    rotation: float = 0,
    colours: Mapping[str, str] | None = None,
) -> None:
    """Draw a bar for each name in each group, from its `value` and any `low` and `high`, or `standard_error`.

    With `colours`, a name such as "gabor, shifted" is hatched in the colour of "gabor".
    """
    width = 0.8 / len(estimates)
    for place, (name, of_groups) in enumerate(estimates.items()):
        values = np.array([each["value"] for each in of_groups], float)
        errors = np.array([_distances_to_ends(each) for each in of_groups], float).reshape(-1, 2).T
        round_number, number = divmod(place, len(COLOURS))
        style: dict[str, Any] = {"color": COLOURS[number], "hatch": HATCHES[round_number % 3], "edgecolor": "white"}
        if colours is not None:
            is_variant = name not in colours
            style |= {"color": colours[name.rpartition(", ")[0] if is_variant else name], "hatch": HATCHES[is_variant]}
        places = np.arange(len(groups)) + (place + 0.5) * width - 0.4
        axes.bar(places, values, width, label=name[-32:], linewidth=0, **style)
        axes.errorbar(places, values, errors, fmt="none", ecolor="black", linewidth=0.8)
    axes.set_xticks(range(len(groups)), [name[:20] for name in groups], parse_math=False, rotation=rotation)


def _distances_to_ends(estimate: Mapping[str, Any]) -> tuple[float, float]:
    if "low" in estimate:
        return max(estimate["value"] - estimate["low"], 0), max(estimate["high"] - estimate["value"], 0)
    error = estimate.get("standard_error", np.nan)
    return error, error


def class_spans(classes: Sequence[str]) -> list[tuple[str, int]]:
    """List the name and the length of each stretch of stimuli of one class."""
    return [(name, len(list(members))) for name, members in itertools.groupby(classes)]


def mark_classes(panels: Sequence[Axes], spans: Sequence[tuple[str, int]]) -> None:
    """Draw lines between the `class_spans` in every panel, and name them below the last."""
    edges = np.cumsum([0, *(length for _, length in spans)]) - 0.5
    for axes, edge in itertools.product(panels, edges[1:-1]):
        axes.axvline(edge, color=GREY, linewidth=0.4)
    centres = (edges[1:] + edges[:-1]) / 2
    labels = [name.lower() for name, _ in spans]
    panels[-1].set_xticks(centres, labels, rotation=45, ha="right", fontsize=8, parse_math=False)


def make_square(axes: Axes) -> None:
    """Give both axes the same limits and length."""
    ends = [*axes.get_xlim(), *axes.get_ylim()]
    limits = min(ends), max(ends)
    axes.set(xlim=limits, ylim=limits, box_aspect=1)


def mark_simulated(drawn: dict[str, Figure], word: str) -> None:
    for figure in drawn.values():
        figure.suptitle(f"simulated {word}s", x=0.995, ha="right", fontsize=9, color=GREY)


def integer_ticks(axes: Axes, **options: Any) -> None:
    from matplotlib.ticker import MaxNLocator

    axes.xaxis.set_major_locator(MaxNLocator(integer=True, **options))


def logarithmic(axes: Axes, name: str, pattern: str = "{:g}") -> None:
    """Make the axis "x" or "y" logarithmic, with plain numbers as labels."""
    axes.set(**{f"{name}scale": "log"})
    axis = getattr(axes, f"{name}axis")
    axis.set_major_formatter(pattern.replace("{", "{x"))  # a function would keep the figure from other processes
    axis.set_minor_formatter("")


def set_size_axis(axes: Axes, sizes: np.ndarray) -> None:
    """Label the axes of a plot of identification errors, and draw the error of chance."""
    axes.plot(sizes, 100 * (1 - 1 / sizes), ":", color=GREY, label="chance")
    axes.set(xlabel="candidates, the target included", ylabel="identification error (%)", ylim=(0, 100))
    logarithmic(axes, "x", "{:,.0f}")
    if len(sizes) <= 10:
        axes.set_xticks(sizes, minor=False)
        axes.set_xticks([], minor=True)


def legend(figure: Figure, axes: Axes, markerscale: float = 2) -> None:
    """Put one panel's legend below the figure. Its labels are users' names, and so never formulas."""
    handles, labels = axes.get_legend_handles_labels()
    if handles:
        n_columns = max(1, min(len(labels), 80 // (8 + max(map(len, labels)))))
        below = figure.legend(
            handles, labels, frameon=False, ncols=n_columns, loc="outside lower center", markerscale=markerscale
        )
        for text in below.get_texts():
            text.set_parse_math(False)


def despine(axes: Axes) -> Axes:
    axes.spines[["top", "right"]].set_visible(False)
    return axes
