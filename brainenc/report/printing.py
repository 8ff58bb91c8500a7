"""Figures for a journal: at its column width, with text that stays editable, and each with its table."""

import copy
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from brainenc.core.errors import number_between, one_of
from brainenc.core.files import PathLike, atomic
from brainenc.core.outputs import write_table
from brainenc.report.drawing import OF_STIMULI, Figure
from brainenc.report.figure_tables import figure_table

FORMATS = ("pdf", "svg", "png")
COLUMNS = {"single": 89.0, "double": 183.0}  # mm
MM_PER_INCH = 25.4
TEXT_SCALES = (0.6, 0.8)  # of the report's 10 pt, in a single and in a double column
SMALLEST_TEXT = 5.0  # pt
DOTS_PER_INCH = 400
EDITABLE_TEXT = {"svg.fonttype": "none", "pdf.fonttype": 42}


@dataclass(frozen=True)
class Printing:
    """A file format, and a width in millimetres."""

    format: str
    width: float

    @classmethod
    def of(cls, format: str | None, width: str | float) -> Self | None:
        millimetres = width_in_millimetres(width)
        return None if format is None else cls(one_of("the figures' format", format, FORMATS), millimetres)

    def write(self, figures: Mapping[str, Figure], folder: Path, simulated: bool) -> list[str]:
        """Write each figure and its table. Returns the names of the figures' files."""
        names = []
        for name, figure in figures.items():
            stem = re.sub(r"[^\w+-]", "_", name)
            names.append(save_figure(figure, folder / f"{stem}.{self.format}", self.width).name)
            write_table(folder / f"{stem}.tsv", figure_table(figure), simulated and figure.get_label() != OF_STIMULI)
        return names


def width_in_millimetres(width: str | float) -> float:
    if isinstance(width, str):
        return COLUMNS[one_of("a figure's width, unless it is millimetres,", width, COLUMNS)]
    return number_between("a figure's width in millimetres", width, 50, 500)


def save_figure(figure: Figure, path: PathLike, width: str | float = "double") -> Path:
    """Save a figure at a journal's width, with text that stays editable. The figure itself stays as it is.

    Args:
        figure: such as one of a result's `figures()`.
        path: ending in .pdf, .svg or .png.
        width: "single" for 89 mm, "double" for 183 mm, or millimetres.

    Returns:
        The file.
    """
    from matplotlib import rc_context  # slow to load

    file = Path(path).expanduser()
    kind = one_of("a figure's file type", file.suffix.removeprefix(".").lower(), FORMATS)
    resized = _resized(figure, width_in_millimetres(width))
    with atomic(file) as temporary, rc_context(EDITABLE_TEXT):  # type: ignore[arg-type]
        resized.savefig(temporary, format=kind, dpi=DOTS_PER_INCH)
    return file


def _resized(figure: Figure, millimetres: float) -> Figure:
    """Copy a figure to another width. Its text and lines shrink less than its panels do, so they stay legible."""
    from matplotlib.collections import Collection
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch
    from matplotlib.text import Text

    resized = copy.deepcopy(figure)
    shrinkage = millimetres / MM_PER_INCH / figure.get_figwidth()
    scale = float(np.interp(millimetres, list(COLUMNS.values()), TEXT_SCALES))
    height_scale = math.sqrt(shrinkage * max(scale, shrinkage))
    resized.set_size_inches(millimetres / MM_PER_INCH, figure.get_figheight() * height_scale)
    for artist in set(resized.findobj()):
        if isinstance(artist, Text):
            artist.set_fontsize(max(float(artist.get_fontsize()) * scale, SMALLEST_TEXT))
        elif isinstance(artist, Line2D):
            artist.set(linewidth=artist.get_linewidth() * scale, markersize=artist.get_markersize() * scale)
        elif isinstance(artist, Patch):
            artist.set_linewidth(artist.get_linewidth() * scale)
        elif isinstance(artist, Collection):
            artist.set_linewidth(np.asarray(artist.get_linewidth()) * scale)
            if hasattr(artist, "get_sizes"):
                artist.set(sizes=artist.get_sizes() * scale**2)
    for axes in resized.axes:  # ticks that are made later must match those that exist
        for axis in (axes.xaxis, axes.yaxis):
            if ticks := axis.get_major_ticks():
                size = ticks[0].label1.get_fontsize()
                axis.set_tick_params(labelsize=size, length=ticks[0].tick1line.get_markersize(), pad=3.5 * scale)
    for legend in resized.legends:
        legend.prop.set_size(legend.prop.get_size() * scale)
    return resized
