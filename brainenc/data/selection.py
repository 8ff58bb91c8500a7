"""Choices of voxels that look at no model of the stimuli."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brainenc.core.arrays import as_responses, to_numpy
from brainenc.core.errors import InputError, first_few, whole_number
from brainenc.data.splits import label_vector


def in_areas(rois: np.ndarray, areas: Sequence[str] | None) -> np.ndarray:
    """The ascending columns whose ROI is among `areas`, or all."""
    present = sorted(set(rois.tolist()))
    wanted = present if areas is None else list(areas) if isinstance(areas, list | tuple) else [str(areas)]
    if unknown := [name for name in wanted or [None] if name not in present]:
        raise InputError(f"there is no area {unknown[0]!r}; choose from {first_few(present, 40)}")
    return np.flatnonzero(np.isin(rois, wanted))


def select_voxels(responses: Any, reliability: Any, rois: Any = None, n_best: int | None = None) -> np.ndarray:
    """The ascending columns of responses (n, n_voxels) whose mean and whose `reliability` are both positive.

    As in Kay et al. (2013), `reliability` (n_voxels,) is the GLM's cross-validated R².
    `n_best` keeps the most reliable ones of each ROI.
    """
    means = to_numpy(as_responses(responses).mean(0))
    scores = label_vector(reliability, len(means), "reliability", "voxels").astype(np.float64)
    chosen = np.flatnonzero((scores > 0) & (means > 0) & np.isfinite(means))
    if n_best is None or not len(chosen):
        return chosen
    whole_number("n_best", n_best)
    ranked = chosen[np.argsort(-scores[chosen], kind="stable")]
    regions = (np.zeros(len(means)) if rois is None else label_vector(rois, len(means), "rois", "voxels"))[ranked]
    return np.sort(np.concatenate([ranked[regions == region][:n_best] for region in set(regions.tolist())]))
