"""The numbers behind a figure: those that it was given, or else those that its artists draw."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from brainenc.report.drawing import Axes, Figure

TABLE = "brainenc_table"  # an attribute of a figure
NUMBERS = ("x", "y", "x_end", "y_end", "value")
CHANNELS = ("red", "green", "blue")

Marks = tuple[str, str, dict[str, Any]]  # their kind, their series, and some of the `NUMBERS`


def with_table(figure: Figure, columns: Mapping[str, Any]) -> Figure:
    """Attach the columns that a figure shows."""
    setattr(figure, TABLE, dict(columns))
    return figure


def columns_of(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """Turn rows into columns. What a row lacks is NaN."""
    return {name: [row.get(name, np.nan) for row in rows] for name in dict.fromkeys(key for row in rows for key in row)}


def figure_table(figure: Figure) -> dict[str, Any]:
    """Give the numbers that a figure shows.

    Args:
        figure: such as one of a result's `figures()`.

    Returns:
        Columns of equal length. Maps and scores by region have their own. Other figures have a row for each point,
        bar or pixel: its panel, kind and series, the axes' labels, x and y, an interval's other end, and a pixel's
        value.
    """
    if hasattr(figure, TABLE):
        return dict(getattr(figure, TABLE))
    parts = []
    panels = [axes for axes in figure.axes if axes.get_visible() and axes.get_label() != "<colorbar>"]
    for place, axes in enumerate(panels, 1):
        about = {"panel": place, "title": axes.get_title(), "x_label": axes.get_xlabel(), "y_label": axes.get_ylabel()}
        for kind, series, numbers in (*_lines(axes), *_collections(axes), *_bars(axes), *_images(axes)):
            given = {name: np.ma.filled(np.ma.ravel(values).astype(float), np.nan) for name, values in numbers.items()}
            n = len(given["x"])
            texts = about | {"kind": kind, "series": "" if series.startswith("_") else series}
            part = {name: np.full(n, text, object) for name, text in texts.items()}
            part |= {name: given.get(name, np.full(n, np.nan)) for name in NUMBERS}
            parts.append(part | {"x_name": _names(axes.xaxis, given["x"]), "y_name": _names(axes.yaxis, given["y"])})
    if not parts:
        return {"panel": []}
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return {name: values for name, values in columns.items() if not _is_blank(values)}


def _is_blank(values: np.ndarray) -> bool:
    return bool(np.isnan(values).all() if values.dtype.kind == "f" else (values == "").all())


def _names(axis: Any, places: np.ndarray) -> np.ndarray:
    """Name the places along an axis of categories: one whose ticks are 0, 1, 2, ... with other labels."""
    ticks = np.asarray(axis.get_majorticklocs())
    labels = [label.get_text() for label in axis.get_majorticklabels()]
    names = np.full(len(places), "", object)
    if np.array_equal(ticks, np.arange(len(ticks))) and labels != [f"{tick:g}" for tick in ticks]:
        for tick, label in zip(ticks, labels, strict=True):
            names[np.abs(places - tick) < 0.5] = label
    return names


def _lines(axes: Axes) -> Iterator[Marks]:
    for number, line in enumerate(axes.lines, 1):
        if line.get_transform() == axes.transData:  # the others are guides
            x, y = np.asarray(line.get_xydata()).T
            label = str(line.get_label())
            yield "line", str(number) if label.startswith("_") else label, {"x": x, "y": y}


def _collections(axes: Axes) -> Iterator[Marks]:
    from matplotlib.collections import LineCollection, PathCollection, QuadMesh

    for collection in axes.collections:
        label = str(collection.get_label())
        if isinstance(collection, QuadMesh):
            corners = np.asarray(collection.get_coordinates())
            centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
            yield "pixel", label, {"x": centres[..., 0], "y": centres[..., 1], "value": collection.get_array()}
        elif isinstance(collection, PathCollection):
            x, y = np.asarray(collection.get_offsets()).T
            colours = collection.get_array()
            yield "point", label, {"x": x, "y": y} | ({} if colours is None else {"value": colours})
        elif isinstance(collection, LineCollection):
            ends = np.reshape([[*line[0], *line[-1]] for line in collection.get_segments() if len(line)], (-1, 4))
            yield "interval", label, dict(zip(NUMBERS, ends.T, strict=False))
        else:
            for path in collection.get_paths():
                yield "outline of a band", label, dict(zip(NUMBERS, np.asarray(path.vertices).T, strict=False))


def _bars(axes: Axes) -> Iterator[Marks]:
    from matplotlib.container import BarContainer
    from matplotlib.patches import StepPatch

    for bars in axes.containers:
        if isinstance(bars, BarContainer):
            x, y = np.reshape([bar.get_center() for bar in bars], (-1, 2)).T
            lengths = bars.datavalues
            place = {"x": x, "y": lengths} if bars.orientation == "vertical" else {"x": lengths, "y": y}
            yield "bar", str(bars.get_label()), place
    for patch in axes.patches:
        if isinstance(patch, StepPatch):
            heights, edges, _ = patch.get_data()
            yield "bar", str(patch.get_label()), {"x": edges[:-1], "x_end": edges[1:], "y": heights}


def _images(axes: Axes) -> Iterator[Marks]:
    for image in axes.images:
        values: Any = np.ma.asarray(image.get_array())
        left, right, bottom, top = image.get_extent()
        first, last = (top, bottom) if image.origin == "upper" else (bottom, top)
        rows, columns = ((np.arange(n) + 0.5) / n for n in values.shape[:2])
        x, y = np.meshgrid(left + columns * (right - left), first + rows * (last - first))
        planes = {"": values} if values.ndim == 2 else dict(zip(CHANNELS, np.moveaxis(values, 2, 0), strict=False))
        for name, plane in planes.items():
            yield "pixel", name, {"x": x, "y": y, "value": plane}
