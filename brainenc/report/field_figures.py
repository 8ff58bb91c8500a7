"""Figures of receptive fields, and of responses in the order of the stimuli."""

import itertools

import numpy as np
from matplotlib.figure import Figure

from brainenc.evaluation.fields import value_at_eccentricity
from brainenc.evaluation.held_out import HeldOut
from brainenc.report.figures import BLUE, COLOURS, GREY, MOST_DOTS, WIDTH, despine, legend

MOST_CLASSES = 12


def fields(voxels: dict[str, np.ndarray], kept: np.ndarray, rois: list[str], unit: str) -> Figure:
    """The `kept` voxels' centres, and their sizes against eccentricity with each region's least-squares line."""
    figure = Figure((WIDTH, 3.4), layout="constrained")
    places, sizes = (despine(axes) for axes in figure.subplots(1, 2))
    rng = np.random.default_rng(0)
    groups = {name: voxels["roi"] == name for name in rois} if 1 < len(rois) <= len(COLOURS) else {"": kept}
    for (name, members), colour in zip(groups.items(), COLOURS, strict=False):
        own = rng.permutation(np.flatnonzero(members & kept))[:MOST_DOTS]
        style = {"s": 10, "color": colour, "alpha": 0.6, "linewidths": 0}
        places.scatter(voxels["x"][own], voxels["y"][own], **style)  # type: ignore[arg-type]
        sizes.scatter(voxels["eccentricity"][own], voxels["size"][own], label=name[:20], **style)  # type: ignore[arg-type]
        pairs = voxels["eccentricity"][members & kept], voxels["size"][members & kept]
        if len(own):
            ends = [pairs[0].min(), pairs[0].max()]
            sizes.plot(ends, [value_at_eccentricity(*pairs, end) for end in ends], color=colour, linewidth=2)
    places.axhline(0, color=GREY, linewidth=0.6)
    places.axvline(0, color=GREY, linewidth=0.6)
    places.set(xlabel=f"x ({unit})", ylabel=f"y ({unit})")
    places.set_aspect("equal", adjustable="datalim")
    sizes.set(xlabel=f"eccentricity ({unit})", ylabel=f"size ({unit})", xlim=(0, None), ylim=(0, None))
    if len(groups) > 1:
        legend(figure, sizes)
    return figure


def profiles(held_out: HeldOut, voxels: np.ndarray, names: list[str] | None, tr: float | None) -> Figure:
    """Measured and held-out predicted responses of a few voxels, against time or stimulus."""
    figure = Figure((WIDTH, 0.9 + 1.3 * len(voxels)), layout="constrained")
    panels = figure.subplots(len(voxels), sharex=True, squeeze=False)[:, 0]
    steps = held_out.trial * tr if tr else np.arange(len(held_out.trial))
    classes = [] if names is None else [names[trial].split(" ")[0] for trial in held_out.trial]
    spans = [(name, len(list(run))) for name, run in itertools.groupby(classes)]
    edges = np.cumsum([0, *(count for _, count in spans)]) - 0.5
    labelled = 1 < len(spans) <= MOST_CLASSES and len(spans) < len(classes)
    for axes, voxel in zip(panels, voxels, strict=True):
        despine(axes).plot(steps, held_out.measured[:, voxel], ".", color=GREY, markersize=4, label="measured")
        axes.plot(steps, held_out.predicted[:, voxel], color=BLUE, linewidth=1.2, label="predicted")
        axes.set_ylabel(f"voxel {voxel}")
        for edge in edges[1:-1] if labelled else ():
            axes.axvline(edge, color=GREY, linewidth=0.4)
    if labelled:
        centres = (edges[1:] + edges[:-1]) / 2
        labels = [name.lower() for name, _ in spans]
        panels[-1].set_xticks(centres, labels, rotation=45, ha="right", fontsize=8, parse_math=False)
    else:
        panels[-1].set_xlabel("time (s)" if tr else "held-out stimulus")
    figure.legend(*panels[0].get_legend_handles_labels(), frameon=False, ncols=2, loc="outside lower center")
    return figure
