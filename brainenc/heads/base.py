"""What every head offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, Self

from torch import Tensor, nn

from brainenc.core.arrays import as_tensor, require_finite, to_device
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError
from brainenc.core.memory import gather
from brainenc.core.module import StorableModule

VOXEL_STATISTICS = ("response_mean", "response_std", "degrees_of_freedom", "noise_variance", "cv_score")


class Head(StorableModule, ABC):
    """Features -> voxel responses. `fit` gives each of its attributes one value a voxel.

    Attributes:
        response_mean, response_std: of the training responses.
        degrees_of_freedom: of the fit, without the intercept.
        noise_variance: the residual sum of squares over n - 1 - degrees_of_freedom, in squared response units.
        cv_score: the coefficient of determination, cross-validated within the training set. NaN marks a voxel that
            was constant, or held NaN or inf.
    """

    response_mean: Tensor
    response_std: Tensor
    degrees_of_freedom: Tensor
    noise_variance: Tensor
    cv_score: Tensor

    takes = "vectors"
    """What a feature model must give. A head of vectors flattens anything else."""

    def __init__(self) -> None:
        super().__init__()
        self._reserve(*VOXEL_STATISTICS)

    @property
    def n_voxels(self) -> int:
        return len(self.response_mean)

    @property
    def is_fitted(self) -> bool:
        return self.n_voxels > 0

    @abstractmethod
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        """Fit responses (n, n_voxels). Samples with the same label in `groups` (n,) are validated together."""

    def fit_batches(self, parts: Iterable[tuple[slice, Tensor]], responses: Tensor, groups: Any = None) -> Self:
        """`fit`, given rows and their features in order. A head that keeps less than all of them overrides it."""
        return self.fit(gather(parts, len(responses)), responses, groups)

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        """Before a fit, note what the outputs of a fitted feature model stand for, given the stimuli's shape."""

    def check_stimuli(self, shape: tuple[int, ...]) -> None:
        """Raise if a model with this head cannot take stimuli of this shape."""

    @without_tf32_or_gradients
    def predict(self, features: Any) -> Tensor:
        """Responses (n, n_voxels) on the head's device, without gradients. Call the head itself to get those."""
        self.require_fitted()
        batch = to_device(as_tensor(features, "features"), self.response_mean.device)
        predictions = self(batch)
        require_finite(batch, "features")
        return predictions

    def voxel_statistics(self) -> dict[str, Tensor]:
        """The per-voxel columns that this head adds to a run's table."""
        return {name: getattr(self, name) for name in ("cv_score", "degrees_of_freedom", "noise_variance")}

    def require_fitted(self) -> None:
        if not self.is_fitted:
            raise InputError(f"this {type(self).__name__} is not fitted yet; call fit first")
