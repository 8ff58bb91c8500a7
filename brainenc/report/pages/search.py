"""The page of `brainenc search`."""

import math
from typing import Any

import numpy as np

from brainenc.core.errors import counted
from brainenc.report.drawing import BLUE, GUIDE_LINE, VERMILION, Axes, Figure, despine, new_figure
from brainenc.report.page import render_page
from brainenc.report.wording import titled
from brainenc.scenes import CategorySearch

MOST_SUBJECTS = 5


def render_search_report(
    search: CategorySearch, voxels: dict[str, np.ndarray], metrics: dict[str, Any], config: str
) -> str:
    drawn = {"search": search_maps(search)}
    if search.best is not None:
        drawn["voxel_settings"] = voxel_settings(search, voxels)
    return render_page("search", drawn, metrics, title=titled("Search for scene categories", metrics), config=config)


def search_line(metrics: dict[str, Any]) -> str:
    settings = counted(len(metrics["n_categories"]) * len(metrics["vocabulary_sizes"]), "setting")
    if (best := metrics["best"]) is None:
        return f"None of {settings} predicts a voxel of every subject."
    counts = ", ".join(f"{subject['at_peak']:,} of {subject['n_voxels']:,}" for subject in metrics["subjects"].values())
    return (
        f"The best of {settings} has {best['n_categories']} categories and {best['vocabulary_size']} objects. On a "
        f"held-out tenth of the training scenes it predicts {counts} {'simulated ' * metrics['simulated']}voxels at "
        f"p < {metrics['p_value']:g}."
    )


def search_maps(search: CategorySearch) -> Figure:
    """Draw the combined heat map if there are several subjects, and each one's counts."""
    maps = [(name, counts, "significant voxels") for name, counts in search.n_significant.items()][:MOST_SUBJECTS]
    maps = [("all subjects", search.combined, "normalised product")] * (len(search.n_significant) > 1) + maps
    figure = new_figure(0.3 + 3 * len(maps))
    for axes, (name, values, unit) in zip(figure.subplots(len(maps), squeeze=False)[:, 0], maps, strict=True):
        figure.colorbar(_heat_map(axes, search, values), label=unit)
        axes.set_title(name, fontsize=10, parse_math=False)
    return figure


def voxel_settings(search: CategorySearch, voxels: dict[str, np.ndarray]) -> Figure:
    """Plot how many of the voxels that the peak predicts prefer each setting, and what their own setting gains them."""
    figure = new_figure(3.2)
    preferred, gains = figure.subplots(1, 2, width_ratios=(3, 2))
    kept = voxels["significant_at_peak"].astype(bool)
    counts = np.zeros_like(search.combined)
    rows = np.searchsorted(search.n_categories, voxels["n_categories"][kept])
    np.add.at(counts, (rows, np.searchsorted(search.vocabulary_sizes, voxels["vocabulary_size"][kept])), 1)
    figure.colorbar(_heat_map(preferred, search, counts), label="voxels")
    despine(gains).axline((0.3, 0.3), slope=1, **GUIDE_LINE)
    gains.scatter(voxels["pearson_r_at_peak"][kept], voxels["pearson_r"][kept], s=7, c=BLUE, alpha=0.4, linewidths=0)
    gains.set(xlabel="r at the common setting", ylabel="r at the voxel's own")
    return figure


def _heat_map(axes: Axes, search: CategorySearch, values: np.ndarray) -> Any:
    image = axes.imshow(values, origin="lower", aspect="auto", cmap="viridis")
    for axis, ticks in ((axes.xaxis, search.vocabulary_sizes), (axes.yaxis, search.n_categories)):
        step = math.ceil(len(ticks) / 8)
        axis.set_ticks(range(0, len(ticks), step), [str(tick) for tick in ticks[::step]])
    if search.best is not None:
        place = (
            search.vocabulary_sizes.index(search.best["vocabulary_size"]),
            search.n_categories.index(search.best["n_categories"]),
        )
        axes.plot(*place, "o", color=VERMILION, markeredgecolor="white")
    axes.set(xlabel="objects in the vocabulary", ylabel="categories")
    return image
