"""Hemispheres seen from four sides. Each view is worked out once, so that a further map costs only a lookup."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from PIL import Image, ImageDraw

from brainenc.data.brain.anatomy import Hemisphere
from brainenc.report.drawing import GREY, Figure, new_figure
from brainenc.report.outlines import outline_regions

# Where the eye is for a right hemisphere, and what is up, along the axes to the right, front and top.
VIEWS = {
    "lateral": ((1, 0, 0), (0, 0, 1)),
    "posterior": ((0, -1, 0), (0, 0, 1)),
    "medial": ((-1, 0, 0), (0, 0, 1)),
    "ventral": ((0, 0, -1), (1, 0, 0)),
}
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


class Cortex:
    """A row of views for each hemisphere."""

    def __init__(self, hemispheres: Sequence[Hemisphere]) -> None:
        self.description = f"the surface {' and '.join(dict.fromkeys(each.name for each in hemispheres))}"
        self._sides = ["left" if hemisphere.side == "lh" else "right" for hemisphere in hemispheres]
        scale = LONGEST_SIDE / max(max(np.ptp(each.points, axis=0).max() for each in hemispheres), 1e-12)
        projected = [[scale * _projected(each, *view) for view in VIEWS.values()] for each in hemispheres]
        sizes = np.array([[np.ptp(points[:, :2], axis=0) for points in row] for row in projected])
        self._widths = sizes[..., 0].max(0).astype(int) + GAP
        self._height = int(sizes[..., 1].max()) + GAP
        tiles = [
            [_seen(each, points, width, self._height) for points, width in zip(row, self._widths, strict=True)]
            for each, row in zip(hemispheres, projected, strict=True)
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
        axes.set_xticks((edges[1:] + edges[:-1]) / 2, VIEWS)
        axes.set_yticks(self._height * (np.arange(len(self._sides)) + 0.5), self._sides, rotation=90, va="center")
        axes.tick_params(length=0, labelsize=8, labelcolor=GREY, labeltop=True, labelbottom=False)
        axes.spines[:].set_visible(False)
        outline_regions(axes, picture.columns, rois, named=True)
        return figure


def _projected(hemisphere: Hemisphere, eye: tuple[int, ...], up: tuple[int, ...]) -> np.ndarray:
    """Project the vertices (n_vertices, 3) about their centre: rightward on the page, downward, and towards the eye."""
    mirror = np.array([-1 if hemisphere.side == "lh" else 1, 1, 1])
    toward = mirror * eye
    upward = mirror * up
    points = hemisphere.points @ np.stack([np.cross(upward, toward), -upward, toward], 1)
    return points - (points.max(0) + points.min(0)) / 2


def _seen(hemisphere: Hemisphere, points: np.ndarray, width: int, height: int) -> _Picture:
    faces = hemisphere.faces
    corners = points[faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= np.sign((normals * corners[:, 0]).sum()) or 1  # outward, whichever way round the faces are listed
    at_vertices = np.stack([np.bincount(faces.ravel(), axis.repeat(3), len(points)) for axis in normals.T], 1)
    facing = at_vertices[:, 2] / np.linalg.norm(at_vertices, axis=1).clip(1e-300)

    on_page = points[:, :2] + [width / 2, height / 2]
    in_front = np.flatnonzero(normals[:, 2] > 0)
    far_first = in_front[corners[in_front, :, 2].mean(1).argsort()]
    canvas = Image.new("I", (width, height), -1)
    pen = ImageDraw.Draw(canvas)
    for face, outline in zip(far_first.tolist(), on_page[faces[far_first]].reshape(-1, 6).tolist(), strict=True):
        pen.polygon(outline, fill=face)

    face_at = np.asarray(canvas)
    rows, across = np.nonzero(face_at >= 0)
    candidates = faces[face_at[rows, across]]
    distances = np.square(on_page[candidates] - np.stack([across, rows], 1)[:, None] - 0.5).sum(2)
    nearest = candidates[np.arange(len(rows)), distances.argmin(1)]
    picture = _Picture(np.full(face_at.shape, -1), np.ones(face_at.shape), np.ones(face_at.shape))
    picture.columns[rows, across] = hemisphere.columns[nearest]
    picture.grey[rows, across] = np.where(hemisphere.is_sulcus[nearest], SULCUS, GYRUS)
    picture.light[rows, across] = DARKEST + (1 - DARKEST) * np.sqrt(facing[nearest].clip(0))
    return picture
