"""What an analysis shows a head or a feature model, and the results of its own that it gets back."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from brainenc.data import Dataset
from brainenc.evaluation.held_out import HeldOut


@dataclass(frozen=True)
class Fold:
    """One fitted model beside stimuli that it has not seen: a fold of a cross-validation, or the test set.

    Attributes:
        model: the `EncodingModel`.
        training: what it was fitted to.
        stimuli: (n, ...) the distinct held-out stimuli.
        measured: (n, n_voxels) their mean responses, in the responses' unit.
        groups: (n,) their groups, if a cross-validation has any.
    """

    model: Any
    training: Dataset
    stimuli: Any
    measured: np.ndarray
    groups: np.ndarray | None


@dataclass(frozen=True)
class ScoredModel:
    """A model at the end of its analysis.

    Attributes:
        model: the `EncodingModel`, fitted to the whole training set.
        training: that set.
        distinct_stimuli: each stimulus once, (n, ...), under "training" and, if there is a test set, "test".
        held_out: the held-out responses and predictions, each (n, n_voxels).
        voxels: the columns (n_voxels,) of scores and of the head's `voxel_statistics`.
        is_usable: (n_voxels,) false for a voxel that was constant or broken, in training or in a fold.
        regions: each ROI's voxels, marked in (n_voxels,).
        measurements: what `measure_fold` returned for each fold.
        seed: for any resampling.
        fdr: the false discovery rate at which a voxel's `q_value` counts as significant.
    """

    model: Any
    training: Dataset
    distinct_stimuli: dict[str, Any]
    held_out: HeldOut
    voxels: dict[str, np.ndarray]
    is_usable: np.ndarray
    regions: dict[str, np.ndarray]
    measurements: list[Any]
    seed: int
    fdr: float = 0.05


@dataclass(frozen=True)
class Diagnostic:
    """A model's own results.

    Attributes:
        kind: their key in metrics.json, by which the report finds their section.
        summary: JSON values, for that key.
        columns: each (n_voxels,), for voxels.tsv and the maps.
        arrays: of any shapes, for results.h5, in a group named after the kind.
        details: anything else that the section's figures need. It is not saved.
    """

    kind: str
    summary: dict[str, Any]
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    details: Any = None
