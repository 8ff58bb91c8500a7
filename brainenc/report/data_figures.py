"""Figures of data as they were read, of HRFs, and of values in the voxels' own volume."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from brainenc.bold.amplitudes import Amplitudes
from brainenc.core.arrays import spaced_rows
from brainenc.data.geometry import Geometry
from brainenc.report.figures import BLUE, GREY, WIDTH, despine

SHEET_COLUMNS = 8
MOST_SLICES = 12
SLICE_COLUMNS = 6
MOST_ROWS_SHOWN = 400
N_HRFS = 50


def contact_sheet(images: np.ndarray, titles: Sequence[str], extremes: Sequence[float]) -> Figure:
    """Images (n, 1 or 3, height, width) on one scale from black to white."""
    n_rows = math.ceil(len(images) / SHEET_COLUMNS)
    side = WIDTH / SHEET_COLUMNS
    height = side * min(2, images.shape[2] / images.shape[3]) + 0.2
    figure = Figure((WIDTH, n_rows * height + 0.1))
    figure.subplots_adjust(0.005, 0.01, 0.995, 1 - 0.2 / figure.get_figheight(), 0.06, 0.22 / (height - 0.2))
    scaled = ((np.nan_to_num(images) - extremes[0]) / (extremes[1] - extremes[0] or 1)).clip(0, 1)
    for place, (image, title) in enumerate(zip(scaled, titles, strict=True)):
        axes = figure.add_subplot(n_rows, SHEET_COLUMNS, place + 1, xticks=[], yticks=[])
        axes.imshow(image.transpose(1, 2, 0) if len(image) == 3 else image[0], cmap="gray", vmin=0, vmax=1)
        axes.set_title(title if len(title) < 18 else f"…{title[-16:]}", fontsize=6.5, pad=2, parse_math=False)
    return figure


def response_matrix(responses: np.ndarray) -> Figure:
    """Evenly spaced trials and voxels of (n, n_voxels), each voxel z-scored, so that offsets between runs show."""
    rows, columns = (spaced_rows(n, MOST_ROWS_SHOWN) for n in responses.shape)
    sample = responses[np.ix_(rows, columns)].astype(np.float64)
    with np.errstate(invalid="ignore", divide="ignore"):
        z = (sample - sample.mean(0)) / sample.std(0)
    figure = Figure((WIDTH, 3.2), layout="constrained")
    axes = figure.subplots()
    extent = (-0.5, len(responses) - 0.5, responses.shape[1] - 0.5, -0.5)
    colours = colormaps["RdBu_r"].with_extremes(bad="black")
    shown = axes.imshow(z.T, cmap=colours, vmin=-3, vmax=3, aspect="auto", extent=extent, interpolation="nearest")
    axes.set(xlabel="training trial", ylabel="voxel")
    figure.colorbar(shown, label="response (z-score)")
    return figure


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
    figure = Figure((WIDTH, 0.9 + n_rows * (0.25 + min(2, tall) * 1.05)), layout="constrained")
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


def hrf_and_accuracy(found: Amplitudes) -> Figure:
    """The HRFs of the best voxels, and how well all voxels' left-out runs are predicted."""
    figure = Figure((WIDTH, 2.8), layout="constrained")
    score = found.left_out_score
    ranked = np.arange(len(found.rho)) if score is None else np.argsort(-score, kind="stable")
    curves = found.hrf[:, ranked[~np.isnan(found.rho[ranked])][:N_HRFS]]
    axes = despine(figure.add_subplot(1, 2, 1))
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(found.hrf_times, curves, color=BLUE, alpha=0.25, linewidth=0.8)
    axes.plot(found.hrf_times, np.median(curves, 1), color="black")
    axes.set(xlabel="time from the onset (s)", ylabel="response (peak = 1)")
    if score is not None:
        axes = despine(figure.add_subplot(1, 2, 2))
        axes.hist(score[np.isfinite(score)].clip(-0.5), 50, color=BLUE, log=True)
        axes.set(xlabel="left-out coefficient of determination", ylabel="voxels")
    return figure
