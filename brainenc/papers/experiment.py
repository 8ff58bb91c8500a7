"""What an analysis can ask of a finished experiment."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from brainenc.analysis.comparison import Comparison
from brainenc.analysis.saved import SavedRun
from brainenc.core.errors import InputError
from brainenc.data import Dataset
from brainenc.data.dataset import regions_of
from brainenc.decoding import IdentificationSettings
from brainenc.model import EncodingModel
from brainenc.report.drawing import COLOURS, model_colours


class ModelLeftOutError(InputError):
    """An analysis needs a model that the user took out of the experiment, and so is not wanted either."""


@dataclass(frozen=True)
class Experiment:
    """Runs, data sets and fitted models, by the models' names. What is costly is read when it is called for."""

    runs: Mapping[str, SavedRun]
    comparison: Comparison
    datasets: Mapping[str, Dataset]
    model: Callable[[str], EncodingModel]
    identification: Callable[[str, EncodingModel], IdentificationSettings]
    objects: Callable[[], Dataset]
    seed: int
    has_papers_data: bool = False

    def present(self, names: Iterable[str]) -> list[str]:
        """Keep those of the models that ran. There must be one."""
        if not (kept := [name for name in names if name in self.runs]):
            raise ModelLeftOutError
        return kept

    def predicted_by(self, name: str) -> np.ndarray:
        """Mark the voxels (n_voxels,) that are above the comparison's threshold under a model. There must be one."""
        is_above = self.comparison.scores[name] > self.comparison.summary["threshold"]
        if not is_above.any():
            raise InputError(f"{name} predicts no voxel above the threshold")
        return is_above

    @property
    def colours(self) -> dict[str, str]:
        """Each model's colour."""
        return model_colours(self.runs, self.comparison.summary.get("colours"))

    def regions(self) -> dict[str, np.ndarray]:
        """Mark each ROI's voxels, or all together if there are no ROIs or too many to draw."""
        rois = regions_of(self.comparison.rois)
        rois = {name: rois[name] for name in sorted(rois, key=lambda name: name == "hV4")}  # it comes after V3
        n_voxels = self.comparison.summary["data"]["n_voxels"]
        return rois if 0 < len(rois) <= len(COLOURS) else {"all voxels": np.ones(n_voxels, bool)}
