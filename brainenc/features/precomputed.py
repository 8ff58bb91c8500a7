"""Features that were computed elsewhere."""

from typing import Any

from torch import Tensor

from brainenc.core.arrays import as_tensor
from brainenc.data.stimuli import as_stimuli
from brainenc.features.base import FeatureModel
from brainenc.solvers.map_stack import MapStack


class Precomputed(FeatureModel):
    """Hands the stimuli to the head unchanged: each stimulus is its own feature vector, or a map to be flattened."""

    storing = "nothing"

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        return [MapStack.filling(shape[1:])]

    def output_names(self, stimuli: Any) -> list[str] | None:
        stimuli = as_stimuli(stimuli)
        names = stimuli.column_names or stimuli.labels
        return names if len(stimuli.shape) == 2 else None

    def methods_text(self, voxel: str) -> str:
        return "Features had been computed beforehand."

    def forward(self, stimuli: Tensor) -> Tensor:
        """Flatten the stimuli.

        Args:
            stimuli: features (n, ...), in any unit.

        Returns:
            (n, n_features).
        """
        features = as_tensor(stimuli, "features")
        return features[:, None] if features.ndim == 1 else features.flatten(1)
