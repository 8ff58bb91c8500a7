"""Features that were computed elsewhere."""

from torch import Tensor

from brainenc.core.arrays import as_tensor
from brainenc.features.base import FeatureModel
from brainenc.solvers.ridge.map_pooling import MapStack


class Precomputed(FeatureModel):
    """Hands the stimuli to the head unchanged: each stimulus is its own feature vector, or a map to be flattened."""

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        return [MapStack.filling(shape[1:])]

    def forward(self, stimuli: Tensor) -> Tensor:
        """Flatten the stimuli.

        Args:
            stimuli: features (n, ...), in any unit.

        Returns:
            (n, n_features).
        """
        features = as_tensor(stimuli, "features")
        return features[:, None] if features.ndim == 1 else features.flatten(1)
