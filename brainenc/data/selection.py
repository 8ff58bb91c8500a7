"""Choices of voxels that look at no model of the stimuli."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brainenc.core.arrays import as_responses, to_numpy
from brainenc.core.errors import InputError, first_few, whole_number
from brainenc.data.dataset import Dataset
from brainenc.data.splits import label_vector


def in_areas(rois: np.ndarray, areas: Sequence[str] | None) -> np.ndarray:
    """List the ascending columns whose ROI is among `areas`, or all."""
    present = sorted(set(rois.tolist()))
    wanted = present if areas is None else list(areas) if isinstance(areas, list | tuple) else [str(areas)]
    if unknown := [name for name in wanted or [None] if name not in present]:
        raise InputError(f"there is no area {unknown[0]!r}; choose from {first_few(present, 40)}")
    return np.flatnonzero(np.isin(rois, wanted))


def with_chosen_voxels(dataset: Dataset, areas: Sequence[str] | None = None, n_best: int | None = None) -> Dataset:
    """Keep the voxels in `areas`, and of each ROI the `n_best` by their GLM's accuracy, or the first simulated ones."""
    if areas is not None and dataset.rois is None:
        raise InputError("voxels.areas needs data with ROIs; give those, or set voxels.areas=null")
    rois = np.zeros(dataset.n_voxels) if dataset.rois is None else dataset.rois
    columns = in_areas(rois, areas)
    if n_best is not None:
        accuracy = next((column for name, column in dataset.voxel_info.items() if name.startswith("glm_")), None)
        if accuracy is None and not dataset.simulated:
            raise InputError("voxels.n_best needs the accuracy of a GLM, as data=betas has; set voxels.n_best=null")
        columns = _best_of_each(columns, np.zeros(len(rois)) if accuracy is None else accuracy, rois, n_best)
    return dataset if len(columns) == dataset.n_voxels else dataset.with_voxels(columns)


def select_voxels(responses: Any, reliability: Any, rois: Any = None, n_best: int | None = None) -> np.ndarray:
    """Choose the voxels whose mean response and whose reliability are both positive, as Kay et al. (2013) did.

    Args:
        responses: (n, n_voxels).
        reliability: (n_voxels,) the GLM's cross-validated R².
        rois: (n_voxels,) each voxel's region.
        n_best: keep only this many of each region, the most reliable ones.

    Returns:
        The chosen columns, ascending.
    """
    means = to_numpy(as_responses(responses).mean(0))
    scores = label_vector(reliability, len(means), "reliability", "voxels").astype(np.float64)
    chosen = np.flatnonzero((scores > 0) & (means > 0) & np.isfinite(means))
    if n_best is None or not len(chosen):
        return chosen
    regions = np.zeros(len(means)) if rois is None else label_vector(rois, len(means), "rois", "voxels")
    return _best_of_each(chosen, scores, regions, n_best)


def _best_of_each(columns: np.ndarray, scores: np.ndarray, rois: np.ndarray, n_best: int) -> np.ndarray:
    ranked = columns[np.argsort(-scores[columns], kind="stable")]
    count = whole_number("n_best", n_best)
    return np.sort(np.concatenate([ranked[rois[ranked] == roi][:count] for roi in set(rois[ranked].tolist())]))
