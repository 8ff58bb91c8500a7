"""Features that were computed elsewhere."""

from torch import Tensor

from brainenc.core.arrays import as_tensor
from brainenc.features.base import FeatureModel


class Precomputed(FeatureModel):
    """Hands the stimuli to the head unchanged: each stimulus is its own feature vector, or a map to be flattened."""

    def forward(self, stimuli: Tensor) -> Tensor:
        """(n, ...) -> (n, n_features)."""
        features = as_tensor(stimuli, "features")
        return features[:, None] if features.ndim == 1 else features.flatten(1)
