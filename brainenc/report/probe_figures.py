"""Figures of a model's responses to synthetic images."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import FuncFormatter, NullFormatter

from brainenc.core.arrays import to_numpy
from brainenc.probing.survey import Probes
from brainenc.report.figures import BLUE, COLOURS, GREY, WIDTH, despine, legend
from brainenc.report.probe_wording import frequency_unit

MOST_PICTURES = 24
PICTURES_A_ROW = 8


def portraits(probes: Probes, voxels: np.ndarray, unit: str) -> Figure:
    """A row for each voxel: its field, and its responses to gratings, contrast and size."""
    fields = probes.fields
    gratings = probes.gratings
    contrast = probes.contrast
    sizes = probes.sizes
    figure = Figure((WIDTH, 0.5 + 1.55 * len(voxels)), layout="constrained")
    panels = figure.subplots(len(voxels), 2 if gratings is None else 4, squeeze=False)
    for row, voxel in zip(panels, voxels, strict=True):
        _heat(row[0], fields.map_x, fields.map_y, fields.maps[voxel])
        if probes.has_field()[voxel]:
            centre = float(fields.x[voxel]), float(fields.y[voxel])
            row[0].add_artist(Circle(centre, 2 * float(fields.size[voxel]), fill=False, linewidth=0.7))
        row[0].set(aspect="equal", ylabel=f"voxel {voxel}\ny ({unit})")
        if gratings is not None and contrast is not None:
            _heat(
                row[1],
                gratings.orientations,
                gratings.frequencies,
                gratings.responses[voxel],
                log=True,
            )
            row[1].set(ylabel=frequency_unit(unit), xticks=[0, 90])
            despine(row[2]).plot(to_numpy(contrast.contrasts), to_numpy(contrast.responses[voxel]), color=BLUE)
            _mark_deciles(row[2], contrast.training_deciles)
            row[2].set_ylabel("response")
        if sizes is not None:
            despine(row[-1]).plot(to_numpy(sizes.radii), to_numpy(sizes.responses[voxel]), color=BLUE)
            row[-1].set_ylabel("response")
    labels = [f"x ({unit})", *["orientation (°)", "RMS contrast"] * (gratings is not None), f"radius ({unit})"]
    for axes, label in zip(panels[-1], labels, strict=True):
        axes.set_xlabel(label)
    for axes in panels.flat:
        axes.tick_params(labelsize=8)
        for text in (axes.xaxis.label, axes.yaxis.label):
            text.set_fontsize(8.5)
    return figure


def population(probes: Probes, groups: dict[str, np.ndarray], unit: str) -> Figure:
    """Each group's mean curves, with every voxel's scaled to a largest magnitude of 1."""
    curves: list[tuple[str, Any, Any]] = []
    if (gratings := probes.gratings) is not None and (contrast := probes.contrast) is not None:
        curves.append((f"frequency ({frequency_unit(unit)})", gratings.frequencies, gratings.responses.mean(2)))
        curves.append(("orientation (° from horizontal)", gratings.orientations, gratings.responses.mean(1)))
        curves.append(("RMS contrast (share of the pixel range)", contrast.contrasts, contrast.responses))
    if probes.sizes is not None:
        curves.append((f"radius of the disc ({unit})", probes.sizes.radii, probes.sizes.responses))
    n_rows = -(-len(curves) // 2)
    figure = Figure((WIDTH, 0.3 + 2.3 * n_rows), layout="constrained")
    for place, (label, steps, responses) in enumerate(curves):
        axes = despine(figure.add_subplot(n_rows, 2, place + 1))
        values = to_numpy(responses)
        peaks = np.abs(values).max(1, keepdims=True)
        for (name, members), colour in zip(groups.items(), COLOURS, strict=False):
            if (own := members & (peaks[:, 0] > 0)).any():
                axes.plot(to_numpy(steps), (values[own] / peaks[own]).mean(0), color=colour, label=name[:20])
        axes.set(xlabel=label, ylabel="response (peak = 1)")
        if label.startswith("frequency"):
            _logarithmic(axes, "x")
        if label.startswith("RMS") and probes.contrast is not None:
            _mark_deciles(axes, probes.contrast.training_deciles)
    if len(groups) > 1:
        legend(figure, figure.axes[0])
    return figure


def shift_curves(summary: dict[str, Any], unit: str) -> Figure:
    figure = Figure((WIDTH, 2.9), layout="constrained")
    axes = despine(figure.add_subplot(1, 2, 1))
    shifts = summary["shifts"]
    groups = summary["rois"] if 1 < len(summary["rois"]) <= len(COLOURS) else {"all voxels": summary["overall"]}
    for (name, own), colour in zip(groups.items(), COLOURS, strict=False):
        axes.errorbar(
            shifts, own["mean"], np.nan_to_num(own["standard_error"]), color=colour, marker=".", label=name[:20]
        )
    axes.set(xlabel=f"shift ({unit})", ylabel="coefficient of determination")
    if outcomes := summary["identification"]:
        right = despine(figure.add_subplot(1, 2, 2))
        results = [next(iter(own["rules"].values())) for own in outcomes]
        accuracy = 100 * np.nan_to_num([own["accuracy"] for own in results])
        error = 100 * np.nan_to_num([own["standard_error"] for own in results])
        right.errorbar(shifts, accuracy, error, color="black", marker=".", clip_on=False)
        right.axhline(100 * outcomes[0]["chance"], color=GREY, linestyle=":")
        right.set(xlabel=f"shift ({unit})", ylabel=f"identified among {outcomes[0]['set_size']:,} (%)", ylim=(0, 100))
    legend(figure, axes)
    return figure


def pictures(rows: dict[str, np.ndarray], titles: list[str]) -> Figure:
    """Sets of images (n, height, width) by label, one below the other, each image from its own black to white."""
    titles = titles[:MOST_PICTURES]
    n_columns = len(titles) if 8 < len(titles) <= 10 else PICTURES_A_ROW
    n_rows = len(rows) * -(-len(titles) // n_columns)
    height, width = next(iter(rows.values())).shape[1:]
    figure = Figure((WIDTH, 0.35 + n_rows * (0.15 + min(2, height / width) * 7 / n_columns)), layout="constrained")
    for level, (label, images) in enumerate(rows.items()):
        for place, title in enumerate(titles):
            row, column = divmod(place, n_columns)
            axes = figure.add_subplot(
                n_rows, n_columns, (row * len(rows) + level) * n_columns + column + 1, xticks=[], yticks=[]
            )
            axes.imshow(images[place], cmap="gray")
            axes.set_ylabel("" if column else label, fontsize=8)
            axes.set_title("" if level else title, fontsize=8, pad=2)
    return figure


def _heat(axes: Axes, x: Any, y: Any, values: Any, log: bool = False) -> None:
    x, y, values = map(to_numpy, (x, y, values))
    reach = np.abs(np.nan_to_num(values)).max() or 1
    if log:
        ratio = y[1] / y[0] if len(y) > 1 else 2
        x = np.append(x, 180) - x[1] / 2
        y = np.append(y, y[-1] * ratio) / ratio**0.5
        _logarithmic(axes, "y")
    axes.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-reach, vmax=reach)


def _logarithmic(axes: Axes, name: str) -> None:
    axes.set(**{f"{name}scale": "log"})
    getattr(axes, f"{name}axis").set(
        major_formatter=FuncFormatter(lambda value, _: f"{value:g}"), minor_formatter=NullFormatter()
    )


def _mark_deciles(axes: Axes, deciles: np.ndarray | None) -> None:
    if deciles is not None:
        axes.plot(deciles, np.full(len(deciles), 0.04), "|", color="black", transform=axes.get_xaxis_transform())
