"""Scene categories, their null rival, and their decoding."""

import math
from typing import Any

import numpy as np

from brainenc.analysis import Results
from brainenc.core.errors import counted
from brainenc.data import Dataset
from brainenc.decoding import roc
from brainenc.report.drawing import (
    BLUE,
    COLOURS,
    GREY,
    GUIDE_LINE,
    MOST_DOTS,
    VERMILION,
    Figure,
    despine,
    legend,
    new_figure,
    new_panels,
    new_plot,
)
from brainenc.report.terminal import indented
from brainenc.report.wording import Table, number, word_of
from brainenc.scenes.decoding import PRESENT

MOST_REGIONS = 24
MOST_ROC_PANELS = 20
template = '{% include "sections/categories.html" %}'


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return draw_saved(results)


def draw_saved(results: Results) -> dict[str, Figure]:
    drawn = {}
    summary = results.metrics["categories"]
    if summary["weights"] is not None:
        drawn["category_weights"] = region_weights(summary)
    if summary["null"] is not None:
        drawn["null"] = against_null(results.voxels["pearson_r"], results.voxels["pearson_r_null"])
    if (decoding := summary["decoding"]) is not None and decoding.get("examples"):
        drawn["decoding_scores"] = decoding_scores(decoding, results.arrays)
        drawn["decoded_scenes"] = decoded_scenes(decoding["examples"], word_of(results.metrics))
        if np.isfinite(decoding["decoders"][0]["auc"]).any():
            drawn["roc"] = roc_curves(summary, results.arrays)
    return drawn


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    categories = metrics["categories"]
    word = word_of(metrics)
    lines: list[str | Table] = [null_line(categories["null"], word)] if categories["null"] else []
    if categories["decoding"]:
        lines.append(indented(decoding_lines(categories["decoding"], word)))
    return lines


def p_text(value: float) -> str:
    if math.isnan(value):
        return "no valid test"
    return f"p = {value:.0e}" if value < 0.001 else f"p = {number(value)}"


def null_line(null: dict[str, Any], word: str) -> str:
    significant = counted(null["n_significant"], f"significant {word}")
    return (
        f"Null categories give a mean r of {number(null['pearson_r']['mean'])} and "
        f"{significant}. The real ones are better in {null['n_better']:,} of "
        f"the {null['n_compared']:,} that either predicts (difference in mean r: {p_text(null['p_value'])})."
    )


def decoding_lines(decoding: dict[str, Any], word: str) -> list[str]:
    if not decoding["n_voxels"]:
        return [f"No decoding: no {word} is predicted at p < {decoding['p_value']:g} within the training set."]

    def result(test: dict[str, Any], level: str) -> str:
        share = number(100 * test["share_above"], 0)
        low, high = test["interval"]
        interval = f" (95 % interval {low:.2f} to {high:.2f})" if math.isfinite(low) else ""
        return f"{number(test['median'], 2)}{interval}, above {level} in {share} % ({p_text(test['p_value'])})"

    accuracy = decoding["accuracy"]
    ratios = decoding["likelihood_ratios"]
    threshold = number(accuracy["threshold"], 2)
    blind = number(accuracy["without_voxels"], 2)
    scenes = counted(decoding["n_scenes"], "held-out scene")
    voxels = counted(decoding["n_voxels"], word)
    untestable = (
        "similar scenes follow each other, so drift could pass for decoding; give runs as groups, or a test set"
    )
    return [
        f"Decoding of {scenes} from {voxels}, as medians over scenes:",
        f"categories, r: {result(accuracy, threshold)}; without {word}s {blind}",
        f"objects, likelihood ratio over uniform: {result(ratios['uniform'], '1')}",
        f"objects, likelihood ratio over their frequencies: {result(ratios['frequency'], '1')}",
        *[untestable] * (not decoding["is_testable"]),
    ]


def category_name(summary: dict[str, Any], category: int, n_objects: int = 3) -> str:
    return f"{category}: " + ", ".join(list(summary["top_objects"][category])[:n_objects])


def region_weights(summary: dict[str, Any]) -> Figure:
    regions = list(summary["weights"])[:MOST_REGIONS]
    means = np.array([summary["weights"][name]["mean"] for name in regions]).T
    figure = new_figure(1.4 + 0.19 * len(means))
    axes = figure.subplots()
    limit = np.abs(np.nan_to_num(means)).max() or 1
    image = axes.imshow(means, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
    names = [category_name(summary, category)[:44] for category in range(len(means))]
    axes.set_yticks(range(len(means)), names, fontsize=8, parse_math=False)
    axes.set_xticks(range(len(regions)), [name[:16] for name in regions], rotation=30, ha="right", parse_math=False)
    figure.colorbar(image, label="mean weight (response SD)")
    return figure


def against_null(r: np.ndarray, null: np.ndarray) -> Figure:
    figure, axes = new_plot(3.2)
    shown = np.random.default_rng(0).permutation(len(r))[: 2 * MOST_DOTS]
    axes.axline((0, 0), slope=1, **GUIDE_LINE)
    axes.scatter(null[shown], r[shown], s=7, c=BLUE, alpha=0.4, linewidths=0)
    axes.set(xlabel="Pearson r with null categories", ylabel="Pearson r with real categories", aspect="equal")
    return figure


def decoding_scores(decoding: dict[str, Any], arrays: dict[str, np.ndarray]) -> Figure:
    figure = new_figure(2.3)
    panels = (
        ("accuracy", "r of category probabilities", decoding["accuracy"]["threshold"]),
        ("likelihood_ratio_uniform", "likelihood ratio, uniform", 1),
        ("likelihood_ratio_frequency", "likelihood ratio, frequency", 1),
    )
    tests = (decoding["accuracy"], *decoding["likelihood_ratios"].values())
    for axes, (name, label, level), test in zip(figure.subplots(1, 3), panels, tests, strict=True):
        values = arrays[f"decoding/{name}"]
        despine(axes).hist(values[np.isfinite(values)].round(6), 16, color=BLUE)
        axes.axvline(level, color=VERMILION)
        height = 1.02 * axes.get_ylim()[1]
        axes.plot(test["interval"], [height, height], color="black")
        axes.plot(test["median"], height, "|", color="black", markersize=8)
        axes.set(xlabel=label, ylabel="scenes" if name == "accuracy" else "")
    return figure


def decoded_scenes(examples: list[dict[str, Any]], word: str) -> Figure:
    figure, panels = new_panels(1.5, len(examples), 3, margin=0.7)
    for axes in panels[::3]:
        axes.set_ylabel("probability")
    for axes, example in zip(panels, examples, strict=True):
        steps = np.arange(len(example["decoded"]))
        axes.bar(steps - 0.2, example["inferred"], 0.4, color=GREY, label="from the labels")
        axes.bar(steps + 0.2, example["decoded"], 0.4, color=BLUE, label=f"from the {word}s")
        axes.set(xlabel="category", ylim=(0, 1))
        axes.set_xticks(steps[:: math.ceil(len(steps) / 5)])
        axes.set_title(f"{example['scene'][-18:]}, r = {example['accuracy']:.2f}", fontsize=9, parse_math=False)
    legend(figure, axes)
    return figure


def roc_curves(summary: dict[str, Any], arrays: dict[str, np.ndarray]) -> Figure:
    """Plot an ROC curve for each category that some scenes show and some do not."""
    decoders = summary["decoding"]["decoders"]
    categories = np.flatnonzero(np.isfinite(decoders[0]["auc"]))[:MOST_ROC_PANELS]
    figure, panels = new_panels(1.45, len(categories), 5, margin=1)
    for axes in panels[::5]:
        axes.set_ylabel("true positives")
    for axes in panels[-5:]:
        axes.set_xlabel("false positives")
    for axes, category in zip(panels, categories, strict=True):
        present = arrays["decoding/inferred"][:, category] > PRESENT
        axes.plot([0, 1], [0, 1], ":", **GUIDE_LINE)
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
        axes.set_title(category_name(summary, category, 2)[:22], fontsize=8, parse_math=False)
    legend(figure, axes)
    return figure
