"""Voxels in slices of their own volume, over an anatomical image if there is one."""

import math
from dataclasses import dataclass

import numpy as np

from brainenc.core.arrays import spaced_rows
from brainenc.data import Geometry
from brainenc.report.drawing import Figure, new_figure
from brainenc.report.outlines import outline_regions

MOST_SLICES = 12
SLICE_COLUMNS = 6
MOST_PIXELS = 200  # along a side of the anatomy
MARGIN = 20  # millimetres of anatomy around the voxels
VOXEL_GREY = 0.8


@dataclass(frozen=True)
class _Slice:
    """For each pixel (back to front, left to right): the voxel that it shows or -1, and its grey without one."""

    title: str
    columns: np.ndarray
    grey: np.ndarray


class Slices:
    """Axial, with the left at the left, if the orientation is known. `background` is an image and its affine."""

    def __init__(self, geometry: Geometry, background: tuple[np.ndarray, np.ndarray] | None) -> None:
        from nibabel import orientations

        self.description = "slices" if background is None else "slices of the anatomical image"
        self._volume = np.full(geometry.shape, -1, np.int32)
        self._volume.flat[geometry.places] = np.arange(len(geometry.places))
        self._is_oriented = geometry.affine is not None and bool(geometry.code)
        self._affine = np.eye(4) if geometry.affine is None else geometry.affine
        if self._is_oriented:
            turn = orientations.io_orientation(self._affine)
            self._volume = orientations.apply_orientation(self._volume, turn)
            self._affine = self._affine @ orientations.inv_ornt_aff(turn, geometry.shape)
        self._sizes = np.linalg.norm(self._affine[:3, :3], axis=0)
        self._indices = np.argwhere(self._volume >= 0)
        self._background = background
        if background is not None:
            self._white = np.percentile(background[0][::2, ::2, ::2], 99.5) or 1.0

    def draw(self, colours: np.ndarray, rois: np.ndarray | None) -> Figure:
        """Paint the voxels on slices. `colours` (n_voxels, 4) are RGBA, and clear where nothing is to be shown."""
        coloured = colours[self._volume[tuple(self._indices.T)], 3] > 0
        counts = np.bincount(self._indices[coloured if coloured.any() else slice(None), 2])
        filled = np.flatnonzero(counts)
        if len(filled) > MOST_SLICES:  # a few stray voxels should not draw the slices away from the rest
            filled = np.flatnonzero(counts >= min(0.05 * counts.max(), np.sort(counts)[-MOST_SLICES]))
        slices = [self._slice(level) for level in filled[spaced_rows(len(filled), MOST_SLICES)]]
        n_columns = min(SLICE_COLUMNS, max(3, len(slices)))
        n_rows = math.ceil(len(slices) / n_columns)
        aspect = self._sizes[1] / self._sizes[0]
        tall = aspect * slices[0].columns.shape[0] / slices[0].columns.shape[1]
        figure = new_figure(1.0 + n_rows * (0.25 + min(2, tall * 7 / n_columns)))
        with_clear = np.vstack([colours, np.zeros(4)])
        for place, shown in enumerate(slices):
            axes = figure.add_subplot(n_rows, n_columns, place + 1, xticks=[], yticks=[])
            painted = with_clear[shown.columns]
            image = np.where(painted[..., 3:] > 0, painted[..., :3], shown.grey[..., None])
            axes.imshow(image, origin="lower", aspect=aspect, interpolation="nearest")
            outline_regions(axes, shown.columns, rois, named=False)
            axes.set_title(shown.title, fontsize=8)
        across, up = ("left → right", "back → front") if self._is_oriented else ("i →", "j →")
        figure.axes[0].set_xlabel(across, fontsize=8)
        figure.axes[0].set_ylabel(up, fontsize=8)
        return figure

    def _slice(self, level: int) -> _Slice:
        margin = 0 if self._background is None else np.ceil(MARGIN / self._sizes[:2]).astype(int)
        first = self._indices[:, :2].min(0) - margin
        counts = self._indices[:, :2].max(0) + margin + 1 - first
        zoom = 1 if self._background is None else max(1, MOST_PIXELS // counts.max())
        i, j = np.meshgrid(
            *(start - 0.5 + (np.arange(zoom * n) + 0.5) / zoom for start, n in zip(first, counts, strict=True))
        )
        padded = np.pad(self._volume[..., level], 1, constant_values=-1)
        nearest = [(np.rint(axis).astype(int) + 1).clip(0, n - 1) for axis, n in zip((i, j), padded.shape, strict=True)]
        columns = padded[nearest[0], nearest[1]]
        grey = np.where(columns >= 0, VOXEL_GREY, 1)
        if self._background is not None:
            from scipy import ndimage  # slow to load

            image, affine = self._background
            places = np.stack([i, j, np.full_like(i, level), np.ones_like(i)])
            in_image = np.tensordot(np.linalg.inv(affine) @ self._affine, places, 1)[:3]
            grey = (ndimage.map_coordinates(image, in_image, order=1) / self._white).clip(0, 1)
        height = (self._affine @ [*self._indices[:, :2].mean(0), level, 1])[2]
        return _Slice(f"z = {height:.0f} mm" if self._is_oriented else f"k = {level}", columns, grey)
