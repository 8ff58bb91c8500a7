"""The pages of `brainenc inspect` and `brainenc betas`."""

from typing import Any

import numpy as np

from brainenc.analysis.inspection import Inspection
from brainenc.bold.amplitudes import Amplitudes
from brainenc.core.arrays import as_tensor, spaced_rows, to_numpy
from brainenc.data.dataset import Dataset
from brainenc.data.frames import grey_frames
from brainenc.data.geometry import Geometry
from brainenc.data.pixel_survey import is_pictorial
from brainenc.data.stimuli import StimulusView, resize
from brainenc.report import data_wording
from brainenc.report.page import mark_simulated, render

SHEET_SIZES = {"training": 24, "test": 8}
THUMBNAIL = 160  # px


def render_inspection(found: Inspection, dataset: Dataset, metrics: dict[str, Any], config: str) -> str:
    from brainenc.report import data_figures

    drawn = {"responses": data_figures.response_matrix(to_numpy(dataset.responses))}
    if dataset.geometry is not None and dataset.geometry.kind == "volume":
        spread = found.voxels["standard_deviation"]
        drawn["slices"] = data_figures.slices(dataset.geometry, spread, "standard deviation")
    if dataset.simulated:
        mark_simulated(drawn)
    sets = {
        "training": (dataset.stimuli, dataset.stimulus_names),
        "test": (dataset.test_stimuli, dataset.test_stimulus_names),
    }
    for name, own in metrics["sets"].items():
        stimuli, names = sets[name]
        rows = spaced_rows(len(stimuli), SHEET_SIZES[name])
        if (images := _thumbnails(StimulusView(stimuli, rows))) is not None and own["stimulus_range"]:
            titles = [names[row] if names else f"row {row}" for row in rows]
            drawn[name] = data_figures.contact_sheet(images, titles, own["stimulus_range"])
    title = f"The data of {dataset.name}" + " (simulated voxels)" * dataset.simulated
    return render("inspect.html", drawn, title=title, metrics=metrics, config=config, data_wording=data_wording)


def render_betas_report(found: Amplitudes, geometry: Geometry | None, metrics: dict[str, Any], config: str) -> str:
    from brainenc.report import data_figures

    drawn = {"hrf": data_figures.hrf_and_accuracy(found)} if metrics["n_fitted"] else {}
    if geometry is not None and geometry.kind == "volume" and metrics["left_out"]:
        label = "left-out coefficient\nof determination"
        score = np.asarray(found.left_out_score)
        drawn["slices"] = data_figures.slices(
            geometry, score, label, vmin=0, vmax=max(metrics["left_out"]["best"], 0.1)
        )
    if metrics["simulated"]:
        mark_simulated(drawn)
    title = "Amplitudes from BOLD runs" + " (simulated voxels)" * metrics["simulated"]
    return render("betas.html", drawn, title=title, metrics=metrics, config=config, data_wording=data_wording)


def _thumbnails(stimuli: StimulusView) -> np.ndarray | None:
    """(n, 1 or 3, height, width), of frames the first; None for stimuli that are not pictures."""
    shape = stimuli.shape
    if not is_pictorial(shape):
        return None
    images = []
    zoom = min(1, THUMBNAIL / max(shape[-2:]))
    for row in range(len(stimuli)):
        own = as_tensor(stimuli[row : row + 1], "stimuli")
        own = own if own.ndim == 4 and own.shape[1] == 3 else grey_frames(own)[:, :1]
        images.append(resize(own, (max(1, round(zoom * shape[-2])), max(1, round(zoom * shape[-1])))))
    return np.concatenate([to_numpy(own) for own in images])
