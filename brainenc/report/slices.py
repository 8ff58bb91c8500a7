"""Values in the voxels' own volume."""

import math
from typing import Any

import numpy as np

from brainenc.core.arrays import spaced_rows
from brainenc.data import Geometry
from brainenc.report.drawing import Figure, new_figure

MOST_SLICES = 12
SLICE_COLUMNS = 6


def slices(geometry: Geometry, values: np.ndarray, label: str, colours: str = "viridis", **limits: float) -> Figure:
    """Evenly spaced slices through the voxels: axial, with the left at the left, if the orientation is known."""
    from nibabel import orientations

    volume = geometry.spread(values).reshape(geometry.shape)
    inside = ~np.isnan(geometry.spread(np.zeros(len(values)))).reshape(geometry.shape)
    affine = geometry.affine if geometry.code else None
    if affine is not None:
        turn = orientations.io_orientation(affine)
        volume = orientations.apply_orientation(volume, turn)
        inside = orientations.apply_orientation(inside, turn)
        affine = affine @ orientations.inv_ornt_aff(turn, geometry.shape)
    known = geometry.affine if affine is None else affine
    sizes = np.ones(3) if known is None else np.linalg.norm(known[:3, :3], axis=0)
    i, j, k = inside.nonzero()
    filled = np.unique(k)
    box = (slice(i.min(), i.max() + 1), slice(j.min(), j.max() + 1))
    chosen = filled[spaced_rows(len(filled), MOST_SLICES)]
    n_rows = math.ceil(len(chosen) / SLICE_COLUMNS)
    tall = (np.ptp(j) + 1) * sizes[1] / ((np.ptp(i) + 1) * sizes[0])
    figure = new_figure(0.9 + n_rows * (0.25 + min(2, tall) * 1.05))
    finite = values[np.isfinite(values)]
    low, high = np.percentile(finite, [1, 99]) if len(finite) else (0, 1)
    for place, level in enumerate(chosen):
        axes = figure.add_subplot(n_rows, min(SLICE_COLUMNS, max(3, len(chosen))), place + 1, xticks=[], yticks=[])
        style: dict[str, Any] = {"origin": "lower", "aspect": sizes[1] / sizes[0], "interpolation": "nearest"}
        axes.imshow(inside[box][..., level].T, cmap="Greys", vmin=0, vmax=4, **style)
        scale: dict[str, Any] = {"vmin": low, "vmax": high} | limits
        shown = axes.imshow(volume[box][..., level].T, cmap=colours, **scale, **style)
        height = None if affine is None else (affine @ [i.mean(), j.mean(), level, 1])[2]
        axes.set_title(f"k = {level}" if height is None else f"z = {height:.0f} mm", fontsize=8)
        if not place:
            across, up = ("i →", "j →") if affine is None else ("left → right", "back → front")
            axes.set_xlabel(across, fontsize=8)
            axes.set_ylabel(up, fontsize=8)
    figure.colorbar(shown, ax=figure.axes, label=label, aspect=12)
    return figure
