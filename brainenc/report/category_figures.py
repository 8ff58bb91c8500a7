"""Figures of scene categories, their decoding, and the search for their settings."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from brainenc.decoding.categories import roc
from brainenc.report.figures import BLUE, COLOURS, GREY, MOST_DOTS, VERMILION, WIDTH, despine
from brainenc.scenes.decoding import PRESENT
from brainenc.scenes.search import CategorySearch

MOST_REGIONS = 24
MOST_ROC_PANELS = 20
MOST_SUBJECTS = 5


def category_name(summary: dict[str, Any], category: int, n_objects: int = 3) -> str:
    return f"{category}: " + ", ".join(list(summary["top_objects"][category])[:n_objects])


def region_weights(summary: dict[str, Any]) -> Figure:
    regions = list(summary["weights"])[:MOST_REGIONS]
    means = np.array([summary["weights"][name]["mean"] for name in regions]).T
    figure = Figure((WIDTH, 1.4 + 0.19 * len(means)), layout="constrained")
    axes = figure.subplots()
    limit = np.abs(np.nan_to_num(means)).max() or 1
    image = axes.imshow(means, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    names = [category_name(summary, category)[:44] for category in range(len(means))]
    axes.set_yticks(range(len(means)), names, fontsize=8, parse_math=False)
    axes.set_xticks(range(len(regions)), [name[:16] for name in regions], rotation=30, ha="right", parse_math=False)
    figure.colorbar(image, label="mean weight (response SD)")
    return figure


def against_null(r: np.ndarray, null: np.ndarray) -> Figure:
    figure = Figure((WIDTH, 3.2), layout="constrained")
    axes = despine(figure.subplots())
    shown = np.random.default_rng(0).permutation(len(r))[: 2 * MOST_DOTS]
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.scatter(null[shown], r[shown], s=7, c=BLUE, alpha=0.4, linewidths=0)
    axes.set(xlabel="Pearson r with null categories", ylabel="Pearson r with real categories", aspect="equal")
    return figure


def decoding_scores(decoding: dict[str, Any], arrays: dict[str, np.ndarray]) -> Figure:
    figure = Figure((WIDTH, 2.3), layout="constrained")
    panels = (
        ("accuracy", "r of category probabilities", decoding["accuracy"]["threshold"]),
        ("likelihood_ratio_uniform", "likelihood ratio, uniform", 1),
        ("likelihood_ratio_frequency", "likelihood ratio, frequency", 1),
    )
    for axes, (name, label, level) in zip(figure.subplots(1, 3), panels, strict=True):
        values = arrays[f"decoding/{name}"]
        despine(axes).hist(values[np.isfinite(values)].round(6), 16, color=BLUE)
        axes.axvline(level, color=VERMILION)
        axes.set(xlabel=label, ylabel="scenes" if name == "accuracy" else "")
    return figure


def decoded_scenes(examples: list[dict[str, Any]]) -> Figure:
    n_rows = math.ceil(len(examples) / 3)
    figure = Figure((WIDTH, 0.7 + 1.5 * n_rows), layout="constrained")
    for place, example in enumerate(examples):
        axes = despine(figure.add_subplot(n_rows, 3, place + 1))
        steps = np.arange(len(example["decoded"]))
        axes.bar(steps - 0.2, example["inferred"], 0.4, color=GREY, label="from the labels")
        axes.bar(steps + 0.2, example["decoded"], 0.4, color=BLUE, label="from the voxels")
        axes.set(xlabel="category", ylabel="" if place % 3 else "probability", ylim=(0, 1))
        axes.set_xticks(steps[:: math.ceil(len(steps) / 5)])
        axes.set_title(f"{example['scene'][-18:]}, r = {example['accuracy']:.2f}", fontsize=9, parse_math=False)
    figure.legend(*axes.get_legend_handles_labels(), frameon=False, ncols=2, loc="outside lower center")
    return figure


def roc_curves(summary: dict[str, Any], arrays: dict[str, np.ndarray]) -> Figure:
    """A panel for each category that some scenes show and some do not."""
    decoders = summary["decoding"]["decoders"]
    categories = np.flatnonzero(np.isfinite(decoders[0]["auc"]))[:MOST_ROC_PANELS]
    n_rows = math.ceil(len(categories) / 5)
    figure = Figure((WIDTH, 1 + 1.45 * n_rows), layout="constrained")
    for place, category in enumerate(categories):
        axes = despine(figure.add_subplot(n_rows, 5, place + 1))
        present = arrays["decoding/inferred"][:, category] > PRESENT
        axes.plot([0, 1], [0, 1], ":", color=GREY, linewidth=0.8)
        for decoder, scores, colour in zip(
            decoders, arrays["decoding/decoded_by_decoder"], COLOURS[-1:] + COLOURS[:-1], strict=False
        ):
            curve = roc(present, scores[:, category])
            axes.plot(
                curve.false_positive_rate,
                curve.true_positive_rate,
                color=colour,
                linewidth=1,
                label=decoder["name"][:20],
            )
        axes.set(xticks=[0, 1], yticks=[0, 1], box_aspect=1)
        axes.set(
            xlabel="false positives" if place >= len(categories) - 5 else "",
            ylabel="" if place % 5 else "true positives",
        )
        axes.set_title(category_name(summary, category, 2)[:22], fontsize=8, parse_math=False)
    for text in figure.legend(
        *axes.get_legend_handles_labels(), frameon=False, ncols=4, loc="outside lower center"
    ).get_texts():
        text.set_parse_math(False)
    return figure


def search_maps(search: CategorySearch) -> Figure:
    """The combined heat map if there are several subjects, and each one's counts."""
    maps = [(name, own, "significant voxels") for name, own in search.n_significant.items()][:MOST_SUBJECTS]
    maps = [("all subjects", search.combined, "normalised product")] * (len(search.n_significant) > 1) + maps
    figure = Figure((WIDTH, 0.3 + 3 * len(maps)), layout="constrained")
    for axes, (name, values, unit) in zip(figure.subplots(len(maps), squeeze=False)[:, 0], maps, strict=True):
        figure.colorbar(_heat_map(axes, search, values), label=unit)
        axes.set_title(name, fontsize=10, parse_math=False)
    return figure


def voxel_settings(search: CategorySearch, voxels: dict[str, np.ndarray]) -> Figure:
    """How many of the voxels that the peak predicts prefer each setting, and what their own setting gains them."""
    figure = Figure((WIDTH, 3.2), layout="constrained")
    preferred, gains = figure.subplots(1, 2, width_ratios=(3, 2))
    kept = voxels["significant_at_peak"].astype(bool)
    counts = np.zeros_like(search.combined)
    rows = np.searchsorted(search.n_categories, voxels["n_categories"][kept])
    np.add.at(counts, (rows, np.searchsorted(search.vocabulary_sizes, voxels["vocabulary_size"][kept])), 1)
    figure.colorbar(_heat_map(preferred, search, counts), label="voxels")
    despine(gains).axline((0.3, 0.3), slope=1, color=GREY, linewidth=0.8)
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
