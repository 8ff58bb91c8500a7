"""Figures of the sparse heads, after Vu et al. (2011), and of banded ridge."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from brainenc.core.arrays import to_numpy
from brainenc.evaluation.residuals import ResidualTrends
from brainenc.heads.sparse import SparseHead
from brainenc.heads.sparse_additive import SparseAdditive
from brainenc.report import wording
from brainenc.report.figures import BLUE, GREY, MOST_DOTS, VERMILION, WIDTH, despine

MOST_CURVES = 300
MOST_FUNCTIONS = 4
MARKED_COUNTS = (400, 200, 100)


def residuals_of_voxels(trends: ResidualTrends, voxels: np.ndarray) -> Figure:
    figure = Figure((WIDTH, 2.3), layout="constrained")
    for place, voxel in enumerate(voxels):
        axes = despine(figure.add_subplot(1, 4, place + 1))
        dots = (to_numpy(values[:MOST_DOTS, voxel]) for values in (trends.fitted, trends.residuals))
        axes.scatter(*dots, s=4, c=GREY, alpha=0.35, linewidths=0)  # type: ignore[misc]
        axes.plot(to_numpy(trends.at[:, voxel]), to_numpy(trends.curves[:, voxel]), color=VERMILION, linewidth=2)
        axes.set(xlabel="fitted (SD)", ylabel="" if place else "residual (SD)", ylim=(-4, 4))
        axes.set_title(f"voxel {voxel}", fontsize=10)
    return figure


def residual_curves(trends: ResidualTrends) -> Figure:
    figure = Figure((WIDTH, 2.8), layout="constrained")
    axes = despine(figure.subplots())
    at = to_numpy(trends.at[:, trends.curvature.isfinite()])
    curves = to_numpy(trends.curves[:, trends.curvature.isfinite()])
    shown = np.random.default_rng(0).permutation(at.shape[1])[:MOST_CURVES]
    axes.plot(at[:, shown], curves[:, shown], color=BLUE, alpha=min(0.8, 0.1 + 5 / len(shown)), linewidth=0.7)
    axes.plot(np.median(at, 1), np.median(curves, 1), color="black", linewidth=2, label="median")
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(xlabel="fitted value (SD)", ylabel="smoothed residual (SD)")
    axes.legend(frameon=False)
    return figure


def bic_paths(head: SparseHead, voxels: np.ndarray) -> Figure:
    figure = Figure((WIDTH, 2.2), layout="constrained")
    for place, voxel in enumerate(voxels):
        axes = despine(figure.add_subplot(1, 4, place + 1))
        axes.plot(*map(to_numpy, head.bic_path(voxel)), ".-", color=BLUE, markersize=3, linewidth=1)
        axes.axvline(int(head.n_terms[voxel]), color=VERMILION, linewidth=1)
        axes.set(xlabel="features", ylabel="" if place else "BIC")
        axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        axes.set_title(f"voxel {voxel}", fontsize=10)
    return figure


def fitted_functions(head: SparseAdditive, voxels: np.ndarray) -> Figure:
    """A row a voxel, with the functions that vary most over the training images."""
    figure = Figure((WIDTH, 0.4 + 1.6 * len(voxels)), layout="constrained")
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
        row[0].set_ylabel(f"voxel {voxel}")
    return figure


def error_by_threshold(summary: dict[str, Any]) -> Figure:
    figure = Figure((WIDTH, 3), layout="constrained")
    axes = despine(figure.subplots())
    curve = summary["by_threshold"]
    thresholds = np.array(curve["thresholds"])
    counts = np.array(curve["n_voxels"])
    errors = np.array(curve["error"])
    axes.plot(thresholds, 100 * errors, color=BLUE, clip_on=False)
    for place in {0, *(int(np.abs(counts - count).argmin()) for count in MARKED_COUNTS)}:
        axes.plot(thresholds[place], 100 * errors[place], "o", color=BLUE, clip_on=False)
        point = thresholds[place], 100 * errors[place]
        axes.annotate(f"{counts[place]:,.0f}", point, (0, 7), textcoords="offset points", ha="center", fontsize=8)
    axes.axhline(100 * (1 - summary["chance"]), color=GREY, linestyle=":", label="chance")
    axes.set(xlabel="threshold on the training coefficient of determination", ylabel="identification error (%)")
    axes.set_ylim(0, 100)
    axes.legend(frameon=False, loc="lower right")
    return figure


def band_parts(bands: dict[str, Any]) -> Figure:
    """Mean shares of all voxels, and beside them the partition."""
    groups = {"share of the prediction": [f"share_{name}" for name in bands["names"]], "partition": bands["parts"]}
    groups = {title: keys for title, keys in groups.items() if keys}
    figure = Figure((WIDTH, 1.2 + 0.3 * max(map(len, groups.values()))), layout="constrained")
    for axes, (title, keys) in zip(
        figure.subplots(1, len(groups), sharex=True, squeeze=False)[0], groups.items(), strict=True
    ):
        means = [bands["overall"][key]["mean"] for key in keys]
        errors = [bands["overall"][key]["standard_error"] for key in keys]
        despine(axes).barh(range(len(keys)), means, xerr=np.nan_to_num(errors), color=BLUE)
        axes.set_yticks(range(len(keys)), [wording.band_part(key)[:34] for key in keys], parse_math=False)
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.invert_yaxis()
        axes.xaxis.set_major_locator(MaxNLocator(4))
        axes.set_xlabel("share of held-out variance")
        axes.set_title(title, fontsize=10)
    return figure
