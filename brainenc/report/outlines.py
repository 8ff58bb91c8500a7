"""The borders of regions, over a picture of voxels."""

import numpy as np

from brainenc.data.brain.files import BACKGROUND
from brainenc.report.drawing import Axes

MOST_NAMED = 16


def outline_regions(axes: Axes, columns: np.ndarray, rois: np.ndarray | None, named: bool) -> None:
    """Outline the ROIs. `columns` (height, width) has the voxel that each pixel of the image in `axes` shows, or -1."""
    from matplotlib.collections import LineCollection
    from scipy import ndimage

    if rois is None:
        return
    names, codes = np.unique(rois, return_inverse=True)
    is_region = np.array([not BACKGROUND.fullmatch(str(name)) for name in names])
    regions = np.append(np.where(is_region[codes], codes + 1, 0), 0)[columns]
    padded = np.pad(regions, 1)
    beside = np.argwhere(padded[1:-1, 1:] != padded[1:-1, :-1])[:, ::-1] - 0.5
    above = np.argwhere(padded[1:, 1:-1] != padded[:-1, 1:-1])[:, ::-1] - 0.5
    steps = np.array([[[0, 0], [0, 1]], [[0, 0], [1, 0]]])
    edges = np.concatenate([beside[:, None] + steps[0], above[:, None] + steps[1]])
    axes.add_collection(
        LineCollection(list(edges), colors="black", linewidths=0.45, capstyle="projecting"), autolim=False
    )

    for code, box in enumerate(ndimage.find_objects(regions) if named and is_region.sum() <= MOST_NAMED else (), 1):
        if box is None:
            continue
        depth = ndimage.distance_transform_edt(np.pad(regions[box] == code, 1))[1:-1, 1:-1]
        row, column = np.unravel_index(depth.argmax(), depth.shape)
        place = box[1].start + column, box[0].start + row
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.6}  # an outline would not stay text
        axes.text(
            *place, str(names[code - 1])[:12], ha="center", va="center", fontsize=6, parse_math=False, bbox=backing
        )
