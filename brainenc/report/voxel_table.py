"""The sortable table of the best voxels, with a picture of each one's field and tuning."""

import base64
import io
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image

from brainenc.core.arrays import to_numpy
from brainenc.probing import Probes
from brainenc.report import wording

# Each column's heading and decimals. Braces stand for the word for a voxel, and the units of length and frequency.
COLUMNS = {
    "voxel": ("{word}", 0),
    "roi": ("ROI", 0),
    "pearson_r": ("Pearson r", 3),
    "coefficient_of_determination": ("coeff. of determ.", 3),
    "noise_ceiling": ("noise ceiling", 2),
    "q_value": ("q-value", 3),
    "cv_score": ("training CV score", 3),
    "field": ("field", 0),
    "x": ("x ({length})", 2),
    "y": ("y ({length})", 2),
    "size": ("size ({length})", 2),
    "tuning": ("tuning", 0),
    "preferred_frequency": ("frequency ({frequency})", 2),
    "preferred_orientation": ("orient. (°)", 0),
    "preferred_direction": ("direction (°)", 0),
    "preferred_speed": ("speed ({length}/s)", 2),
    "half_contrast": ("half contrast", 3),
    "suppression": ("size suppr.", 2),
}


@dataclass(frozen=True)
class Cell:
    """`key` sorts a cell of numbers; a cell with an `image` cannot be sorted."""

    text: str = ""
    key: float | None = None
    image: str | None = None


@dataclass(frozen=True)
class VoxelTable:
    headings: list[str]
    rows: list[list[Cell]]
    has_pictures: bool


def voxel_table(
    columns: dict[str, np.ndarray], probes: Probes | None, word: str, rows: slice | np.ndarray = slice(None)
) -> VoxelTable:
    """Tabulate some `rows` of columns and probes of the same voxels.

    A place shows only where a Gaussian fits the field.
    """
    values: dict[str, Any] = {name: column[rows] for name, column in columns.items() if name not in ("x", "y", "size")}
    in_degrees = probes is not None and probes.fields.field_of_view is not None
    if probes is not None:
        values |= {name: column[rows] for name, column in probes.columns().items()}
        values |= {name: np.where(probes.has_field()[rows], values[name], np.nan) for name in ("x", "y", "size")}
        values["field"] = [_thumbnail(field) for field in to_numpy(probes.fields.maps)[rows]]
        if probes.gratings is not None:
            values["tuning"] = [_thumbnail(responses[::-1]) for responses in to_numpy(probes.gratings.responses)[rows]]
    names = [name for name in COLUMNS if name in values]
    units = {"length": "°", "frequency": "cyc./deg."} if in_degrees else {"length": "sides", "frequency": "cyc./side"}
    cells = [[_cell(name, value) for value in values[name]] for name in names]
    headings = [COLUMNS[name][0].format(word=word, **units) for name in names]
    return VoxelTable(headings, [list(row) for row in zip(*cells, strict=True)], probes is not None)


def png_uri(pixels: np.ndarray) -> str:
    """Encode RGB bytes (height, width, 3) as a PNG data URI."""
    png = io.BytesIO()
    Image.fromarray(pixels).save(png, "png", compress_level=3)
    return "data:image/png;base64," + base64.b64encode(png.getvalue()).decode()


def _cell(name: str, value: Any) -> Cell:
    if name in ("field", "tuning"):
        return Cell(name, image=value)
    if name == "roi":
        return Cell(str(value))
    text = wording.p_value(value) if name == "q_value" else wording.number(value, COLUMNS[name][1])
    return Cell(text, float(value) if math.isfinite(value) else math.nan)


def _thumbnail(values: np.ndarray) -> str:
    """Draw a field as a small picture: red above the blank's response and blue below, on the map's own scale."""
    from matplotlib import colormaps  # slow to load

    known = np.nan_to_num(values)
    return png_uri(colormaps["RdBu_r"](0.5 + known / (2 * np.abs(known).max() or 1), bytes=True)[..., :3])
