"""What fine-tuning changed."""

from typing import Any

import numpy as np

from brainenc.analysis import Results
from brainenc.core.errors import counted
from brainenc.data import Dataset
from brainenc.report.drawing import (
    BLUE,
    GREY,
    GUIDE_LINE,
    MOST_DOTS,
    VERMILION,
    Figure,
    integer_ticks,
    legend,
    make_square,
    new_panels,
)
from brainenc.report.terminal import indented
from brainenc.report.wording import Table, number, regions, word_of

MOST_PANELS = 9
PANELS_IN_A_ROW = 3
template = '{% include "sections/finetuning.html" %}'


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    return draw_saved(results)


def draw_saved(results: Results) -> dict[str, Figure]:
    record = results.metrics["finetuning"]
    voxels = results.voxels
    drawn = {}
    before = voxels["pearson_r_before"]
    after = voxels["pearson_r"]
    if np.nan_to_num(after - before).any():
        drawn["before_and_after"] = before_and_after(before, after, word_of(results.metrics))
    if record["curves"] is not None:
        drawn["finetuning_curves"] = learning_curves(record)
    if listed := [parameter for parameter in record["parameters"] if parameter["before"]]:
        drawn["parameter_values"] = parameter_values(listed)
    return drawn


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    name, *changes = before_and_after_rows(metrics)[-1]
    lines = [
        f"{change} {heading} ({name})" for heading, change in zip(headings(word_of(metrics)), changes, strict=True)
    ]
    return [indented([finetuning_verdict(metrics["finetuning"]), *lines])]


def finetuning_verdict(record: dict[str, Any]) -> str:
    text = f"Fine-tuning kept the starting model: {record['reason']}."
    if record["improved"]:
        text = (
            f"Fine-tuning beat the starting model on the validation stimuli, most of all at step {record['best_step']}."
        )
    if record["improved"] and not record["n_validation_stimuli"]:
        text = f"Fine-tuning took {counted(record['best_step'], 'step')} on all training stimuli, without validation."
    if record["n_subjects"] > 1:
        text += f" {record['n_subjects']} subjects share the features."
    if record["n_folds_improved"] is not None:
        text += (
            f" The scores come from tuning each fold anew, which changed {counted(record['n_folds_improved'], 'fold')}."
        )
    return text


def headings(word: str) -> list[str]:
    return ["Pearson r", "coefficient of determination", f"significant {word}s"]


def before_and_after_rows(metrics: dict[str, Any]) -> list[list[str]]:
    """List each region's name, and a column for each of the `headings`."""
    word = word_of(metrics)
    untuned = regions(metrics["finetuning"]["before"], word)
    rows = []
    for (name, after), (_, before) in zip(regions(metrics, word), untuned, strict=True):
        scores = ("pearson_r", "coefficient_of_determination")
        means = [f"{number(before[score]['mean'])} → {number(after[score]['mean'])}" for score in scores]
        rows.append([name, *means, f"{before['n_significant']:,} → {after['n_significant']:,}"])
    return rows


def before_and_after(before: np.ndarray, after: np.ndarray, word: str) -> Figure:
    """Plot each voxel's held-out Pearson r under the two models, and the change."""
    figure, (scatter, histogram) = new_panels(3.3, 2, 2)
    scored = np.flatnonzero(np.isfinite(before) & np.isfinite(after))
    dots = np.random.default_rng(0).permutation(scored)[: 2 * MOST_DOTS]
    scatter.scatter(before[dots], after[dots], s=7, c=BLUE, alpha=0.35, linewidths=0)
    scatter.axline((0, 0), slope=1, **GUIDE_LINE)
    make_square(scatter)
    scatter.set(xlabel="Pearson r before", ylabel="Pearson r after")
    histogram.hist(after[scored] - before[scored], bins=41, color=BLUE)
    histogram.axvline(0, **GUIDE_LINE)
    histogram.set(xlabel="change in Pearson r", ylabel=f"{word}s")
    return figure


def learning_curves(record: dict[str, Any]) -> Figure:
    curves = {name: np.array(values, float) for name, values in record["curves"].items()}
    steps = curves["step"]
    gain = curves["validation_gain"]
    error = curves["validation_standard_error"]
    figure, (training, validation) = new_panels(2.8, 2, 2)
    training.plot(steps, curves["objective"], ".-", color=BLUE)
    training.set(ylabel="training objective")
    validation.fill_between(steps, gain - error, gain + error, color=BLUE, alpha=0.2, linewidth=0)
    validation.plot(steps, gain, ".-", color=BLUE)
    validation.axhline(0, **GUIDE_LINE)
    validation.set(ylabel="validation gain\n(share of variance)")
    for axes in (training, validation):
        axes.axvline(record["best_step"] if record["improved"] else 0, color=VERMILION, linestyle="--", label="kept")
        integer_ticks(axes, nbins="auto")
        axes.set(xlabel="step")
    validation.set_visible(bool(record["n_validation_stimuli"]))
    training.legend(frameon=False)
    return figure


def parameter_values(parameters: list[dict[str, Any]]) -> Figure:
    """Plot the parameters before and after tuning, if their values were listed."""
    parameters = parameters[:MOST_PANELS]
    figure, panels = new_panels(1.9, len(parameters), PANELS_IN_A_ROW, margin=0.3)
    for axes, parameter in zip(panels, parameters, strict=True):
        entries = np.arange(parameter["n_values"])
        axes.vlines(entries, parameter["before"], parameter["after"], **GUIDE_LINE)
        axes.plot(entries, parameter["before"], "o", color=GREY, markerfacecolor="white", label="before")
        axes.plot(entries, parameter["after"], "o", color=BLUE, markersize=4, label="after")
        axes.set_title((parameter["meaning"] or parameter["name"])[-30:], fontsize=10, parse_math=False)
        integer_ticks(axes, nbins=8, min_n_ticks=1)
        axes.set(xlim=(-0.6, len(entries) - 0.4), xlabel="entry")
        axes.xaxis.set_visible(len(entries) > 1)
    legend(figure, axes)
    return figure
