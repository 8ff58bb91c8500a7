"""The page of `brainenc inspect`: the data as they were read."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from brainenc.analysis.inspection import Inspection
from brainenc.core.arrays import as_tensor, spaced_rows, to_numpy
from brainenc.core.errors import counted, first_few
from brainenc.data import Dataset
from brainenc.data.frames import grey_frames
from brainenc.data.images import resize
from brainenc.data.stimuli import Stimuli
from brainenc.data.video.volumes import middle_frames
from brainenc.report.brains import for_report
from brainenc.report.colours import BrainMap
from brainenc.report.drawing import OF_STIMULI, WIDTH, Figure, add_scale, new_figure
from brainenc.report.page import render_page
from brainenc.report.terminal import MOST_ROWS, Summary
from brainenc.report.wording import Table, titled, word_of

SHEET_SIZES = {"training": 24, "test": 8}
THUMBNAIL = 160  # px
SHEET_COLUMNS = 8
MOST_ROWS_SHOWN = 400


def render_inspection(found: Inspection, dataset: Dataset, metrics: dict[str, Any], config: str) -> str:
    caption = f"The {dataset.unit}s that were read, by the spread of their responses."
    spread = BrainMap(found.voxels["standard_deviation"], "standard deviation", caption)
    drawn, brains = for_report(dataset.geometry, dataset.rois, {"spread": spread})
    drawn["responses"] = response_matrix(to_numpy(dataset.responses), dataset.unit)
    for name, trials in dataset.sets.items():
        extremes = metrics["sets"][name]["stimulus_range"]
        trials = replace(trials, stimuli=middle_frames(trials.stimuli) or trials.stimuli)
        if trials.stimuli.are_pictures and extremes:
            rows = spaced_rows(len(trials.stimuli), SHEET_SIZES[name])
            titles = [trials.names[row] if trials.names else f"row {row}" for row in rows]
            drawn[name] = contact_sheet(_thumbnails(trials.stimuli.take(rows)), titles, extremes)
    return render_page(
        "inspection", drawn, metrics, title=titled(f"The data of {dataset.name}", metrics), config=config, brains=brains
    )


def inspection_summary(summary: dict[str, Any]) -> Summary:
    items: list[str | Table] = [(["", *summary["sets"]], inspection_rows(summary))]
    headings, rois = roi_table(summary)
    if rois:
        items.append((headings, rois[:MOST_ROWS]))
    if len(rois) > MOST_ROWS:
        items.append(f"The report has {counted(len(rois) - MOST_ROWS, 'more ROI')}.")
    items += inspection_lines(summary)
    items += inspection_problems(summary) or [f"No {word_of(summary)} or stimulus is broken."]
    return Summary(titled(summary["name"], summary), items)


def inspection_rows(summary: dict[str, Any]) -> list[list[str]]:
    """Make a row for each property, with a column for each set."""

    def span(extremes: list[float] | None) -> str:
        return "none finite" if extremes is None else f"{extremes[0]:.4g} to {extremes[1]:.4g}"

    def cells(described: dict[str, Any]) -> dict[str, str]:
        fewest, most = described["repeats"]
        return {
            "stimuli": " x ".join(f"{side:,}" for side in described["stimuli_shape"])
            + " labels" * bool(described["n_labels"]),
            "their values": span(described["stimulus_range"]),
            "distinct stimuli": f"{described['n_distinct']:,}",
            "trials of each": f"{fewest}" if fewest == most else f"{fewest} to {most}",
            "responses": " x ".join(f"{side:,}" for side in described["responses_shape"]),
            "their range": span(described["response_range"]),
        }

    columns = [cells(described) for described in summary["sets"].values()]
    return [[name, *(column[name] for column in columns)] for name in columns[0]]


def roi_table(summary: dict[str, Any]) -> Table:
    rows = [[name, *(f"{count:,}" for count in counts.values())] for name, counts in summary["rois"].items()]
    return ["ROI", f"{word_of(summary)}s", "NaN or inf", "constant"], rows


def inspection_lines(summary: dict[str, Any]) -> list[str]:
    lines = [] if "test" in summary["sets"] else ["There is no test set, so scores will come from cross-validation."]
    if summary["tr"]:
        lines.append(f"The rows are a time series, {summary['tr']:g} s apart.")
    if summary["n_groups"]:
        lines.append(f"Validation keeps {counted(summary['n_groups'], 'group')} of training trials whole.")
    ceiling = summary["ceiling_from"]
    place = summary["geometry"]
    word = word_of(summary)
    degrees = summary["field_of_view"]
    lines.append(f"The noise ceiling comes from {ceiling}." if ceiling else "There will be no noise ceiling.")
    lines.append(
        f"The {word}s lie in {place}." if place else f"The {word}s' places are unknown, so there will be no maps."
    )
    return lines + ([f"The stimuli span {degrees:g}°."] if degrees else [])


def inspection_problems(summary: dict[str, Any]) -> list[str]:
    """List what is wrong with the data, in words. Rows and columns are counted from 0."""
    word = word_of(summary)
    lists = {
        f"{word.capitalize()}s with NaN or inf, which will not be scored": summary["broken_voxels"],
        f"Constant {word}s, which will not be scored": summary["constant_voxels"],
    }
    for name, described in summary["sets"].items():
        lists[f"{name.capitalize()} stimuli with NaN or inf, which stop a fit"] = described["broken_stimuli"]
        lists[f"Uniform {name} stimuli"] = described["uniform_stimuli"]
    lines = [f"{what}: {len(places):,} (number {first_few(places)})." for what, places in lists.items() if places]
    if shared := summary["n_trials_with_test_stimuli"]:
        lines.append(f"Training trials that show a test stimulus, which will be left out: {shared:,}.")
    return lines


def _thumbnails(stimuli: Stimuli) -> np.ndarray:
    """Shrink some stimuli to (n, 1 or 3, height, width), of frames the first."""
    shape = stimuli.shape
    images = []
    zoom = min(1, THUMBNAIL / max(shape[-2:]))
    for row in range(len(stimuli)):
        image = as_tensor(stimuli[row : row + 1], "stimuli")
        image = image if image.ndim == 4 and image.shape[1] == 3 else grey_frames(image)[:, :1]
        images.append(resize(image, (max(1, round(zoom * shape[-2])), max(1, round(zoom * shape[-1])))))
    return np.concatenate([to_numpy(image) for image in images])


def contact_sheet(images: np.ndarray, titles: Sequence[str], extremes: Sequence[float]) -> Figure:
    """Draw images (n, 1 or 3, height, width) on one scale from black to white."""
    from matplotlib import cm, colors

    n_rows = math.ceil(len(images) / SHEET_COLUMNS)
    side = WIDTH / SHEET_COLUMNS
    height = side * min(2, images.shape[2] / images.shape[3]) + 0.2
    figure = new_figure(n_rows * height + 0.1, layout=None)
    figure.set_label(OF_STIMULI)
    figure.subplots_adjust(0.005, 0.01, 0.91, 1 - 0.2 / figure.get_figheight(), 0.06, 0.22 / (height - 0.2))
    scaled = ((np.nan_to_num(images) - extremes[0]) / (extremes[1] - extremes[0] or 1)).clip(0, 1)
    for place, (image, title) in enumerate(zip(scaled, titles, strict=True)):
        axes = figure.add_subplot(n_rows, SHEET_COLUMNS, place + 1, xticks=[], yticks=[])
        axes.imshow(image.transpose(1, 2, 0) if len(image) == 3 else image[0], cmap="gray", vmin=0, vmax=1)
        axes.set_title(title if len(title) < 18 else f"…{title[-16:]}", fontsize=6.5, pad=2, parse_math=False)
    scale = cm.ScalarMappable(colors.Normalize(extremes[0], extremes[1]), "gray")
    add_scale(figure, scale, "", cax=figure.add_axes((0.925, 0.15, 0.012, 0.7), label="<colorbar>"), format="%.3g")
    return figure


def response_matrix(responses: np.ndarray, word: str) -> Figure:
    """Draw evenly spaced trials and voxels of (n, n_voxels), each voxel z-scored, so that offsets between runs show."""
    from matplotlib import colormaps

    rows, columns = (spaced_rows(n, MOST_ROWS_SHOWN) for n in responses.shape)
    sample = responses[np.ix_(rows, columns)].astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        z = (sample - sample.mean(0)) / sample.std(0)
    figure = new_figure(3.2)
    axes = figure.subplots()
    extent = (-0.5, len(responses) - 0.5, responses.shape[1] - 0.5, -0.5)
    colours = colormaps["RdBu_r"].with_extremes(bad="black")
    shown = axes.imshow(z.T, cmap=colours, vmin=-3, vmax=3, aspect="auto", extent=extent, interpolation="nearest")
    axes.set(xlabel="training trial", ylabel=word)
    figure.colorbar(shown, label="response (z-score)")
    return figure
