"""Hemispheres seen from four sides, close up from behind, or flattened.

Each view is worked out once, so that a further map costs only a lookup.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from brainenc.core.errors import InputError
from brainenc.data.brain.anatomy import Hemisphere, fsaverage5
from brainenc.report.drawing import GREY, Figure, new_figure
from brainenc.report.outlines import outline_regions

# Where the eye is for a right hemisphere, and what is up, along the axes to the right, front and top.
SIDES = {
    "lateral": ((1, 0, 0), (0, 0, 1)),
    "posterior": ((0, -1, 0), (0, 0, 1)),
    "medial": ((-1, 0, 0), (0, 0, 1)),
    "ventral": ((0, 0, -1), (1, 0, 0)),
}
# The same for the close view, and how much of the hemisphere's length each shows, from the back.
CLOSE_SIDES = {
    "lateral occipital": ((1, -0.9, 0), (0, 0, 1), 0.33),
    "medial occipital": ((-1, -0.6, 0), (0, 0, 1), 0.33),
    "ventral": ((0, 0, -1), (0, 1, 0), 0.55),
}
VIEWS = ("sides", "occipital", "flat")
LONGEST_SIDE = 400  # pixels
GAP = 16
GYRUS = 0.86  # shades of grey
SULCUS = 0.68
DARKEST = 0.6  # light at the rim; more shading would change what a colour means


@dataclass(frozen=True)
class _Picture:
    """For each pixel (height, width): the voxel that it shows or -1, its grey without one, and its light."""

    columns: np.ndarray
    grey: np.ndarray
    light: np.ndarray


@dataclass(frozen=True)
class _Projection:
    """A mesh's `points` (n_vertices, 3): rightward on the page, downward, and towards the eye.

    `framed` picks the vertices that the picture must hold.
    """

    hemisphere: Hemisphere
    points: np.ndarray
    faces: np.ndarray
    framed: np.ndarray

    @property
    def size(self) -> np.ndarray:
        return np.ptp(self.points[self.framed, :2], axis=0)


class Cortex:
    """A row of views for each hemisphere, or for the flat `view` both side by side."""

    def __init__(self, hemispheres: Sequence[Hemisphere], view: str = "sides") -> None:
        self.description = f"the surface {' and '.join(dict.fromkeys(each.name for each in hemispheres))}"
        sides = ["left" if hemisphere.side == "lh" else "right" for hemisphere in hemispheres]
        if view == "flat":
            self._column_names, self._row_names = sides, [""]
            projected = [[_flattened(each) for each in hemispheres]]
        else:
            directions: dict[str, Any] = SIDES if view == "sides" else CLOSE_SIDES
            self._column_names, self._row_names = list(directions), sides
            projected = [[_projected(each, *direction) for direction in directions.values()] for each in hemispheres]
        sizes = np.array([[projection.size for projection in row] for row in projected])
        scale = LONGEST_SIDE * (1.8 if view == "flat" else 1) / max(sizes.max(), 1e-12)
        self._widths = (scale * sizes[..., 0].max(0)).astype(int) + GAP
        self._height = int(scale * sizes[..., 1].max()) + GAP
        tiles = [
            [_seen(each, scale, width, self._height) for each, width in zip(row, self._widths, strict=True)]
            for row in projected
        ]
        layers = (np.block([[vars(tile)[name] for tile in row] for row in tiles]) for name in vars(tiles[0][0]))
        self._picture = _Picture(*layers)

    def draw(self, colours: np.ndarray, rois: np.ndarray | None) -> Figure:
        """Paint the voxels on the cortex. `colours` (n_voxels, 4) are RGBA, and clear where nothing is to be shown."""
        picture = self._picture
        painted = np.vstack([colours, np.zeros(4)])[picture.columns]
        image = np.where(painted[..., 3:] > 0, painted[..., :3], picture.grey[..., None]) * picture.light[..., None]
        figure = new_figure(1.0 + 7.2 * image.shape[0] / image.shape[1])
        axes = figure.add_subplot()
        axes.imshow(image, interpolation="antialiased")
        edges = np.cumsum([0, *self._widths])
        axes.set_xticks((edges[1:] + edges[:-1]) / 2, self._column_names)
        axes.set_yticks(
            self._height * (np.arange(len(self._row_names)) + 0.5), self._row_names, rotation=90, va="center"
        )
        axes.tick_params(length=0, labelsize=8, labelcolor=GREY, labeltop=True, labelbottom=False)
        axes.spines[:].set_visible(False)
        outline_regions(axes, picture.columns, rois, named=True)
        return figure


def _projected(hemisphere: Hemisphere, eye: Sequence[float], up: Sequence[float], share: float = 1) -> _Projection:
    """Look at a hemisphere, and frame a `share` of its length from the back."""
    mirror = np.array([-1 if hemisphere.side == "lh" else 1, 1, 1])
    toward = mirror * eye / np.linalg.norm(eye)
    upward = mirror * up
    centred = hemisphere.points - (hemisphere.points.max(0) + hemisphere.points.min(0)) / 2
    points = centred @ np.stack([np.cross(upward, toward), -upward, toward], 1)
    forward = centred[:, 1] - centred[:, 1].min()
    return _Projection(hemisphere, points, hemisphere.faces, np.flatnonzero(forward <= share * forward.max()))


def _flattened(hemisphere: Hemisphere) -> _Projection:
    """Lay a hemisphere out with its top up, and its occipital pole towards the other hemisphere."""
    if hemisphere.name != "fsaverage5":
        raise InputError(f"flat maps are known for fsaverage only, and not for {hemisphere.name}; choose another view")
    flat, faces = fsaverage5("flat", hemisphere.side)
    used = np.unique(faces)
    on_page = flat[:, :2] - flat[used, :2].mean(0)
    # Turn it so that it best matches the hemisphere as seen from the side.
    lateral = _projected(hemisphere, *SIDES["lateral"]).points[used, :2]
    left, _, right = np.linalg.svd(on_page[used].T @ (lateral - lateral.mean(0)))
    return _Projection(hemisphere, np.column_stack([on_page @ left @ right, np.ones(len(flat))]), faces, used)


def _seen(projection: _Projection, scale: float, width: int, height: int) -> _Picture:
    hemisphere = projection.hemisphere
    faces = projection.faces
    points = scale * projection.points
    corners = points[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= np.sign((normals * corners[:, 0]).sum()) or 1  # outward, whichever way round the faces are listed
    at_vertices = np.stack([np.bincount(faces.ravel(), axis.repeat(3), len(points)) for axis in normals.T], 1)
    facing = at_vertices[:, 2] / np.linalg.norm(at_vertices, axis=1).clip(1e-300)

    framed = points[projection.framed, :2]
    on_page = points[:, :2] - (framed.max(0) + framed.min(0)) / 2 + [width / 2, height / 2]
    in_front = np.flatnonzero(normals[:, 2] > 0)
    far_first = in_front[corners[in_front, :, 2].mean(1).argsort()]
    canvas = Image.new("I", (width, height), -1)
    pen = ImageDraw.Draw(canvas)
    for face, outline in zip(far_first.tolist(), on_page[faces[far_first]].reshape(-1, 6).tolist(), strict=True):
        pen.polygon(outline, fill=face)

    margin = GAP // 2 - 1  # it stays clear where the mesh runs out of the frame
    face_at = np.pad(np.asarray(canvas)[margin:-margin, margin:-margin], margin, constant_values=-1)
    rows, across = np.nonzero(face_at >= 0)
    candidates = faces[face_at[rows, across]]
    distances = np.square(on_page[candidates] - np.stack([across, rows], 1)[:, None] - 0.5).sum(2)
    nearest = candidates[np.arange(len(rows)), distances.argmin(1)]
    picture = _Picture(np.full(face_at.shape, -1), np.ones(face_at.shape), np.ones(face_at.shape))
    picture.columns[rows, across] = hemisphere.columns[nearest]
    picture.grey[rows, across] = np.where(hemisphere.is_sulcus[nearest], SULCUS, GYRUS)
    picture.light[rows, across] = DARKEST + (1 - DARKEST) * np.sqrt(facing[nearest].clip(0))
    return picture
