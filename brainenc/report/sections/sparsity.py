"""The terms and residuals of the sparse heads, after Vu et al. (2011)."""

from typing import Any

import numpy as np
import torch

from brainenc.analysis import Results
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import counted
from brainenc.data import Dataset
from brainenc.evaluation import ResidualTrends
from brainenc.heads import SparseAdditive
from brainenc.heads.sparse import SparseHead
from brainenc.report.drawing import (
    BLUE,
    GREY,
    GUIDE_LINE,
    MOST_DOTS,
    VERMILION,
    Figure,
    despine,
    integer_ticks,
    new_figure,
    new_plot,
    voxel_panels,
)
from brainenc.report.wording import Table, word_of

MOST_CURVES = 300
MOST_FUNCTIONS = 4
MARKED_COUNTS = (400, 200, 100)
template = '{% include "sections/sparsity.html" %}'


def draw(results: Results, dataset: Dataset) -> dict[str, Figure]:
    metrics = results.metrics
    if not metrics["sparsity"]["n_with_terms"]:
        return {}
    head = results.model.head
    assert isinstance(head, SparseHead)
    trends = results.diagnostics["sparsity"].details
    ranked = np.argsort(-results.voxels["pearson_r"], kind="stable")
    best = ranked[results.voxels["n_terms"][ranked] > 0][:4]
    drawn = {}
    if isinstance(head, SparseAdditive):
        drawn["functions"] = fitted_functions(head, best[:3], dataset.unit)
    if len(head.bic_path(best[0])[0]):
        drawn["bic"] = bic_paths(head, best, dataset.unit)
    if trends.curvature.isfinite().any():
        drawn["residuals"] = residuals_of_voxels(trends, best, dataset.unit)
        drawn["residual_curves"] = residual_curves(trends)
    if (metrics["identification"] or {}).get("by_threshold", {}).get("thresholds"):
        drawn["thresholds"] = error_by_threshold(metrics["identification"])
    return drawn


def terminal(metrics: dict[str, Any]) -> list[str | Table]:
    return [sparsity(metrics["sparsity"], word_of(metrics))]


def sparsity(summary: dict[str, Any], word: str) -> str:
    if not summary["n_with_terms"]:
        return f"No {word}'s model uses any feature."
    return (
        f"The models of {counted(summary['n_with_terms'], word)} use features: a median of "
        f"{summary['median_terms']:g}, and at most {summary['most_terms']:,}. The others predict their mean."
    )


def residuals_of_voxels(trends: ResidualTrends, voxels: np.ndarray, word: str) -> Figure:
    figure, panels = voxel_panels(2.3, voxels, word, "fitted (SD)", "residual (SD)")
    for voxel, axes in panels.items():
        dots = (to_numpy(values[:MOST_DOTS, voxel]) for values in (trends.fitted, trends.residuals))
        axes.scatter(*dots, s=4, c=GREY, alpha=0.35, linewidths=0)  # type: ignore[misc]
        axes.plot(to_numpy(trends.at[:, voxel]), to_numpy(trends.curves[:, voxel]), color=VERMILION, linewidth=2)
        axes.set_ylim(-4, 4)
    return figure


def residual_curves(trends: ResidualTrends) -> Figure:
    figure, axes = new_plot(2.8)
    at = to_numpy(trends.at[:, trends.curvature.isfinite()])
    curves = to_numpy(trends.curves[:, trends.curvature.isfinite()])
    shown = np.random.default_rng(0).permutation(at.shape[1])[:MOST_CURVES]
    axes.plot(at[:, shown], curves[:, shown], color=BLUE, alpha=min(0.8, 0.1 + 5 / len(shown)), linewidth=0.7)
    axes.plot(np.median(at, 1), np.median(curves, 1), color="black", linewidth=2, label="median")
    axes.axhline(0, **GUIDE_LINE)
    axes.set(xlabel="fitted value (SD)", ylabel="smoothed residual (SD)")
    axes.legend(frameon=False)
    return figure


def bic_paths(head: SparseHead, voxels: np.ndarray, word: str) -> Figure:
    figure, panels = voxel_panels(2.2, voxels, word, "features", "BIC")
    for voxel, axes in panels.items():
        axes.plot(*map(to_numpy, head.bic_path(voxel)), ".-", color=BLUE, markersize=3, linewidth=1)
        axes.axvline(int(head.n_terms[voxel]), color=VERMILION, linewidth=1)
        integer_ticks(axes, nbins=4)
    return figure


def fitted_functions(head: SparseAdditive, voxels: np.ndarray, word: str) -> Figure:
    """Plot the functions that vary most over the training images, a row a voxel."""
    figure = new_figure(0.4 + 1.6 * len(voxels))
    panels = figure.subplots(len(voxels), MOST_FUNCTIONS, sharey="row", squeeze=False)
    for row, voxel in zip(panels, voxels, strict=True):
        inputs, outputs = head.functions(voxel)
        features = head.active_features(voxel).tolist()
        strongest = torch.argsort(outputs.std(1), descending=True).tolist()
        for axes, term in zip(row, strongest, strict=False):
            x = to_numpy(inputs[term])
            y = to_numpy(outputs[term])
            despine(axes).plot(x, y, color=BLUE)
            axes.plot(x[::10], y[::10], "|", color="black", markersize=5)
            axes.set_xlabel(f"feature {features[term]}")
        for axes in row[len(strongest) :]:
            axes.set_visible(False)
        row[0].set_ylabel(f"{word} {voxel}")
    return figure


def error_by_threshold(summary: dict[str, Any]) -> Figure:
    figure, axes = new_plot(3)
    curve = summary["by_threshold"]
    thresholds = np.array(curve["thresholds"])
    counts = np.array(curve["n_voxels"])
    errors = np.array(curve["error"])
    axes.plot(thresholds, 100 * errors, color=BLUE, clip_on=False)
    for place in {0, *(int(np.abs(counts - count).argmin()) for count in MARKED_COUNTS)}:
        point = thresholds[place], 100 * errors[place]
        axes.plot(*point, "o", color=BLUE, clip_on=False)
        axes.annotate(f"{counts[place]:,.0f}", point, (0, 7), textcoords="offset points", ha="center", fontsize=8)
    axes.axhline(100 * (1 - summary["chance"]), color=GREY, linestyle=":", label="chance")
    axes.set(xlabel="threshold on the training coefficient of determination", ylabel="identification error (%)")
    axes.set_ylim(0, 100)
    axes.legend(frameon=False, loc="lower right")
    return figure
