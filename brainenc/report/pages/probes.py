"""The page of `brainenc probe`: a model's responses to synthetic images."""

import math
from typing import Any

import numpy as np
from torch import Tensor

from brainenc.analysis.results import N_BEST
from brainenc.core.arrays import best_first, to_numpy
from brainenc.core.errors import counted
from brainenc.data.dataset import regions_of
from brainenc.data.geometry import Geometry
from brainenc.probing import Probes
from brainenc.probing.motion import MotionTuning
from brainenc.report.brains import for_report
from brainenc.report.colours import BrainMap
from brainenc.report.drawing import (
    BLUE,
    COLOURS,
    GREY,
    Axes,
    Figure,
    add_scale,
    despine,
    legend,
    logarithmic,
    new_figure,
    new_panels,
)
from brainenc.report.page import render_page
from brainenc.report.sections.fields import centres_and_sizes, field_errors, field_table
from brainenc.report.terminal import Summary, last_rows
from brainenc.report.voxel_table import voxel_table
from brainenc.report.wording import Table, number, p_value, regions, titled, with_error, word_of

MOST_PICTURES = 24
PICTURES_A_ROW = 8
N_PORTRAITS = 4


def render_probes(
    probes: Probes,
    voxels: dict[str, np.ndarray],
    arrays: dict[str, Any],
    geometry: Geometry | None,
    metrics: dict[str, Any],
    config: str,
) -> str:
    score = voxels[metrics["score"]]
    unit = metrics["fields"]["unit"]
    word = word_of(metrics)
    best = best_first(score, N_BEST)
    predicted = score > metrics["threshold"]
    portrayed = (metrics["named_voxels"] or best[:N_PORTRAITS])[:MOST_PICTURES]
    rows = [(f"{word} {voxel}", probes, voxel) for voxel in portrayed]
    drawn = {"portraits": portraits(rows, unit)} if rows else {}
    rois = regions_of(voxels.get("roi"))
    if (kept := predicted & probes.has_field()).any():
        drawn["fields"] = centres_and_sizes(voxels, kept, list(rois), unit)
    if predicted.any():
        groups = rois if 1 < len(rois) <= len(COLOURS) else {"": predicted}
        drawn["population"] = population(probes, {name: members & predicted for name, members in groups.items()}, unit)
    if metrics["shifts"] is not None:
        drawn["shifts"] = shift_curves(metrics["shifts"], unit, word)
    if "exciting/images" in arrays:
        titles = [f"{word} {voxel}" for voxel in arrays["exciting/voxels"]]
        drawn["exciting"] = pictures({"": arrays["exciting/images"]}, titles)
    if metrics["reconstruction"] is not None:
        pairs = {"seen": arrays["reconstruction/seen"], "decoded": arrays["reconstruction/images"]}
        drawn["reconstructions"] = pictures(pairs, [f"r = {r:.2f}" for r in arrays["reconstruction/correlation"]])
    maps = {}
    if probes.motion is not None:
        names = {0.0: "right", 90.0: "up", 180.0: "left", 270.0: "down", 360.0: "right"}
        caption = f"The direction of motion that each summarised {word} prefers."
        direction = BrainMap(voxels["preferred_direction"], "direction", caption, "hsv", (0, 360), ticks=names)
        maps["preferred_direction"] = direction.only(predicted)
    of_brains, brains = for_report(geometry, voxels.get("roi"), maps)
    drawn |= of_brains
    values = {
        "brains": brains,
        "is_film": probes.motion is not None,
        "best": voxel_table(voxels, probes, word, best),
        "field_table": field_table,
        "field_errors": field_errors,
    }
    return render_page("probes", drawn, metrics, title=title(metrics), config=config, **values)


def probes_summary(metrics: dict[str, Any]) -> Summary:
    tables = [last_rows(field_table(metrics["fields"], word_of(metrics))), last_rows(tuning_table(metrics))]
    lines = [*shift_lines(metrics), *reconstruction_lines(metrics["reconstruction"])]
    return Summary(title(metrics), [lead(metrics), *tables, *lines])


def tuning_table(metrics: dict[str, Any]) -> Table:
    parameters = metrics["tuning"]["parameters"]
    unit = frequency_unit(metrics["fields"]["unit"])
    names = {
        "preferred_frequency": unit,
        "orientation_selectivity": "orient. selectivity",
        "preferred_speed": f"speed ({metrics['fields']['unit']} / s)",
    }
    rows = [
        [name, *(with_error(region[key], "value", 2 + (key == "half_contrast")) for key in parameters)]
        for name, region in regions(metrics["tuning"], word_of(metrics))
    ]
    return ["ROI", *(names.get(name, name.replace("_", " ")) for name in parameters)], rows


def title(metrics: dict[str, Any]) -> str:
    return titled(f"Probes of a model of {metrics['data'] or 'images'}", metrics)


def lead(metrics: dict[str, Any]) -> str:
    score = "training cv_score" if metrics["score"] == "cv_score" else "held-out coefficient of determination"
    voxels = counted(metrics["n_voxels"], word_of(metrics))
    return (
        f"Summarised: the {metrics['tuning']['overall']['n_summarised']:,} of {voxels} "
        f"with a {score} above {metrics['threshold']:g}. A Gaussian describes the field of "
        f"{metrics['fields']['overall']['n_summarised']:,} of them. Lengths are {metrics['fields']['unit']}."
    )


def frequency_unit(unit: str) -> str:
    return "cycles per degree" if unit == "degrees" else "cycles per side"


def shift_lines(metrics: dict[str, Any]) -> list[str]:
    if (shifts := metrics["shifts"]) is None:
        return []
    distances = ", ".join(f"{shift:.3g}" for shift in shifts["shifts"])
    lines = [f"Held-out images shifted by {distances} {metrics['fields']['unit']} give"]
    lines.append(
        f"a mean coefficient of determination of {', '.join(map(number, shifts['overall']['mean']))} in "
        f"{counted(shifts['overall']['n_voxels'], word_of(metrics))}"
    )
    if outcomes := shifts["identification"]:
        accuracies = ", ".join(f"{100 * next(iter(outcome['rules'].values()))['accuracy']:.0f}" for outcome in outcomes)
        lines.append(f"and {accuracies} % identification among {outcomes[0]['set_size']:,}")
    return [" ".join(lines) + "."]


def reconstruction_lines(summary: dict[str, Any] | None) -> list[str]:
    lines = []
    for on, scores in ((on, summary[on]) for on in ("pixels", "edges") if summary):
        correlation = number(scores["mean_correlation"], 2)
        line = f"In their {on}, reconstructions correlate {correlation} with the seen image"
        if not math.isnan(scores["chance"]):
            line += f" and {number(scores['chance'], 2)} with other held-out ones (p = {p_value(scores['p_value'])}); "
            line += f"the seen one wins {100 * scores['pairwise_accuracy']:.0f} % of pairs, against 50 % by chance"
        lines.append(f"{line}.")
    return lines


def portraits(rows: list[tuple[str, Probes, int]], unit: str) -> Figure:
    """Draw a row for each label, probes and voxel: its field, and its responses to gratings, contrast and size."""
    from matplotlib.patches import Circle

    figure = new_figure(0.5 + 1.55 * len(rows))
    first = rows[0][1]
    n_columns = 3 if first.motion else 4 if first.gratings else 2
    panels = figure.subplots(len(rows), n_columns, squeeze=False)
    for row, (name, probes, voxel) in zip(panels, rows, strict=True):
        fields = probes.fields
        gratings = probes.gratings
        contrast = probes.contrast
        sizes = probes.sizes
        _heat(figure, row[0], fields.map_x, fields.map_y, fields.maps[voxel])
        if probes.has_field()[voxel]:
            centre = float(fields.x[voxel]), float(fields.y[voxel])
            row[0].add_artist(Circle(centre, 2 * float(fields.size[voxel]), fill=False, linewidth=0.7))
        row[0].set(aspect="equal", ylabel=f"{name}\ny ({unit})")
        if gratings is not None and contrast is not None:
            _heat(figure, row[1], gratings.orientations, gratings.frequencies, gratings.responses[voxel], period=180)
            row[1].set(ylabel=frequency_unit(unit), xticks=[0, 90])
            despine(row[2]).plot(to_numpy(contrast.contrasts), to_numpy(contrast.responses[voxel]), color=BLUE)
            _mark_deciles(row[2], contrast.training_deciles)
            row[2].set_ylabel("response")
        if sizes is not None:
            despine(row[-1]).plot(to_numpy(sizes.radii), to_numpy(sizes.responses[voxel]), color=BLUE)
            row[-1].set_ylabel("response")
        if (motion := probes.motion) is not None:
            _heat(figure, row[1], motion.directions, motion.speeds, motion.responses[voxel], period=360)
            row[1].set(ylabel=f"speed\n({unit} / s)", xticks=[0, 90, 180, 270])
            despine(row[2]).plot(to_numpy(motion.directions), to_numpy(motion.at_preferred_speed[voxel]), color=BLUE)
            row[2].set(ylabel="response", xticks=[0, 90, 180, 270])
    labels = [f"x ({unit})", *["orientation (°)", "RMS contrast"] * (gratings is not None), f"radius ({unit})"]
    if motion is not None:
        labels[1:] = ["direction (°)", "direction (°), best speed"]
    for axes, label in zip(panels[-1], labels, strict=True):
        axes.set_xlabel(label)
    for axes in panels.flat:
        axes.tick_params(labelsize=8)
        for text in (axes.xaxis.label, axes.yaxis.label):
            text.set_fontsize(8.5)
    return figure


def population(probes: Probes, groups: dict[str, np.ndarray], unit: str) -> Figure:
    """Plot each group's mean curves, with every voxel's scaled to a largest magnitude of 1."""
    curves: list[tuple[str, Any, Any]] = []
    if (gratings := probes.gratings) is not None and (contrast := probes.contrast) is not None:
        curves.append((f"frequency ({frequency_unit(unit)})", gratings.frequencies, gratings.responses.mean(2)))
        curves.append(("orientation (° from horizontal)", gratings.orientations, gratings.responses.mean(1)))
        curves.append(("RMS contrast (share of the pixel range)", contrast.contrasts, contrast.responses))
    if (motion := probes.motion) is not None:
        curves.append((f"speed ({unit} / s)", motion.speeds, motion.responses.amax(2)))
        curves.append(("direction (° from the best)", motion.directions - 180, _around_best(motion)))
    if probes.sizes is not None:
        curves.append((f"radius of the disc ({unit})", probes.sizes.radii, probes.sizes.responses))
    figure, panels = new_panels(2.3, len(curves), 2, margin=0.3)
    for axes, (label, steps, responses) in zip(panels, curves, strict=True):
        values = to_numpy(responses)
        peaks = np.abs(values).max(1, keepdims=True)
        for (name, members), colour in zip(groups.items(), COLOURS, strict=False):
            if (shown := members & (peaks[:, 0] > 0)).any():
                axes.plot(to_numpy(steps), (values[shown] / peaks[shown]).mean(0), color=colour, label=name[:20])
        axes.set(xlabel=label, ylabel="response (peak = 1)")
        if label.startswith(("frequency", "speed")):
            logarithmic(axes, "x")
        if label.startswith("RMS") and probes.contrast is not None:
            _mark_deciles(axes, probes.contrast.training_deciles)
    if len(groups) > 1:
        legend(figure, figure.axes[0])
    return figure


def _around_best(motion: MotionTuning) -> np.ndarray:
    """Turn each voxel's direction tuning (n_voxels, n_directions), so that its preferred direction is in the middle."""
    responses = to_numpy(motion.at_preferred_speed)
    n = responses.shape[1]
    best = np.rint(np.nan_to_num(to_numpy(motion.preferred_direction)) * n / 360).astype(int)
    return np.take_along_axis(responses, (best[:, None] + np.arange(n) - n // 2) % n, 1)


def shift_curves(summary: dict[str, Any], unit: str, word: str) -> Figure:
    figure, (axes, right) = new_panels(2.9, 2, 2)
    right.set_visible(bool(summary["identification"]))
    shifts = summary["shifts"]
    groups = summary["rois"] if 1 < len(summary["rois"]) <= len(COLOURS) else {f"all {word}s": summary["overall"]}
    for (name, region), colour in zip(groups.items(), COLOURS, strict=False):
        axes.errorbar(
            shifts, region["mean"], np.nan_to_num(region["standard_error"]), color=colour, marker=".", label=name[:20]
        )
    axes.set(xlabel=f"shift ({unit})", ylabel="coefficient of determination")
    if outcomes := summary["identification"]:
        results = [next(iter(outcome["rules"].values())) for outcome in outcomes]
        accuracy = 100 * np.nan_to_num([result["accuracy"] for result in results])
        error = 100 * np.nan_to_num([result["standard_error"] for result in results])
        right.errorbar(shifts, accuracy, error, color="black", marker=".", clip_on=False)
        right.axhline(100 * outcomes[0]["chance"], color=GREY, linestyle=":")
        right.set(xlabel=f"shift ({unit})", ylabel=f"identified among {outcomes[0]['set_size']:,} (%)", ylim=(0, 100))
    legend(figure, axes)
    return figure


def pictures(rows: dict[str, np.ndarray], titles: list[str]) -> Figure:
    """Draw sets of images (n, height, width) by label, one below the other, each image from its own black to white."""
    titles = titles[:MOST_PICTURES]
    n_columns = len(titles) if 8 < len(titles) <= 10 else PICTURES_A_ROW
    n_rows = len(rows) * -(-len(titles) // n_columns)
    height, width = next(iter(rows.values())).shape[1:]
    figure = new_figure(0.35 + n_rows * (0.15 + min(2, height / width) * 7 / n_columns))
    for level, (label, images) in enumerate(rows.items()):
        for place, title in enumerate(titles):
            row, column = divmod(place, n_columns)
            axes = figure.add_subplot(
                n_rows, n_columns, (row * len(rows) + level) * n_columns + column + 1, xticks=[], yticks=[]
            )
            image = images[place]
            shown = axes.imshow((image - image.min()) / (np.ptp(image) or 1), cmap="gray", vmin=0, vmax=1)
            axes.set_ylabel("" if column else label, fontsize=8)
            axes.set_title("" if level else title, fontsize=8, pad=2)
    add_scale(figure, shown, "of own range", aspect=10 * n_rows)
    return figure


def _heat(
    figure: Figure, axes: Axes, columns: Tensor, rows: Tensor, heights: Tensor, period: float | None = None
) -> None:
    """Draw a map about 0. With a `period`, its columns are angles and its rows are spaced logarithmically."""
    x, y, values = map(to_numpy, (columns, rows, heights))
    reach = np.abs(np.nan_to_num(values)).max() or 1
    if period is not None:
        ratio = y[1] / y[0] if len(y) > 1 else 2
        x = np.append(x, period) - x[1] / 2
        y = np.append(y, y[-1] * ratio) / ratio**0.5
        logarithmic(axes, "y")
    shown = axes.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True)
    add_scale(figure, shown, "", axes, ticks=[-reach, 0, reach], format="%.2g", aspect=12, pad=0.03)


def _mark_deciles(axes: Axes, deciles: np.ndarray | None) -> None:
    if deciles is not None:
        axes.plot(deciles, np.full(len(deciles), 0.04), "|", color="black", transform=axes.get_xaxis_transform())
