"""What an analysis finds."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.analysis.methods import paragraph
from brainenc.core.arrays import best_first
from brainenc.core.citations import with_authors
from brainenc.core.errors import InputError
from brainenc.core.presenting import Saveable
from brainenc.data import Dataset, Geometry
from brainenc.decoding import Identification
from brainenc.evaluation import Diagnostic, ResidualTrends
from brainenc.evaluation.cells import CellProperties
from brainenc.evaluation.held_out import HeldOut
from brainenc.model import EncodingModel
from brainenc.probing.survey import Probes, glance

N_BEST = 30
GLANCED_POSITIONS = 24


@dataclass(frozen=True, repr=False)
class Results(Saveable):
    """What `analyse` found. `save` writes its run folder, and `to_pandas` gives its "voxels" and "rois".

    Attributes:
        model: fitted on the whole training set.
        voxels: columns (n_voxels,) of scores and fitted properties, as in voxels.tsv.
        metrics: the summary, as in metrics.json.
        held_out: the measured and predicted responses (n, n_voxels) behind the scores.
        identification: None if there was no second stimulus to choose, or no usable voxel.
        cells: what a sparse coder learned; None for other feature models.
        residuals: of the training set against the fitted values, for `Lasso` and `SparseAdditive`.
        arrays: what diagnostics and further analyses add to results.h5, by name.
        diagnostics: the head's and the feature model's own results, by kind.
        geometry: where the voxels lie, if that is known.
        dataset: that was analysed; None in a run that was opened from its folder.
        folder: that it was opened from, or None.
        submission: for a challenge, the predictions (n, n_voxels) of its test images, by the name of their file.
        provenance: how it was made.
    """

    model: EncodingModel
    voxels: dict[str, np.ndarray]
    metrics: dict[str, Any]
    held_out: HeldOut
    identification: Identification | None
    cells: CellProperties | None = None
    residuals: ResidualTrends | None = None
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    diagnostics: dict[str, Diagnostic] = field(default_factory=dict)
    geometry: Geometry | None = None
    dataset: Dataset | None = None
    folder: Path | None = None
    submission: dict[str, np.ndarray] = field(default_factory=dict)

    @property
    def best_voxels(self) -> np.ndarray:
        """The indices of up to 30 voxels with the highest held-out r, the best first."""
        return best_first(self.voxels["pearson_r"], N_BEST)

    @property
    def methods(self) -> str:
        """What was done, as a paragraph for a paper. It is empty for the run of an earlier release."""
        return with_authors(paragraph(self.metrics.get("methods", {})))

    @cached_property
    def probes_of_best(self) -> Probes | None:
        """The fields and grating tuning of the `best_voxels`, found on first use; None without images."""
        if len(self.best_voxels) and self.model.takes_images:
            with suppress(InputError):  # blank training images leave nothing to probe
                return glance(self.model, self.best_voxels, GLANCED_POSITIONS, None, n_orientations=8)
        return None
