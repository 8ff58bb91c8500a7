"""What every head offers."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, Self

from torch import Tensor, nn

from brainenc.core.arrays import as_tensor, require_finite, to_device
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError
from brainenc.core.memory import gather
from brainenc.model_part import ModelPart

VOXEL_STATISTICS = ("response_mean", "response_std", "degrees_of_freedom", "noise_variance", "cv_score")


class Head(ModelPart, ABC):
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

    averages_repeats = False
    """Whether `EncodingModel` hands it the means of repeated stimuli, if there are 100 or more distinct ones."""

    fits_from_disk = False
    """Whether `fit` reads its features a part at a time, so that they may be larger than the memory."""

    _fits_without_copies = False
    """Whether `fit` takes `DelayedCopies`. A subclass does not inherit that, since its own code may expect a tensor."""

    rereads_features = False
    """Whether its `measure_fold` asks the model for features again."""

    def __init__(self) -> None:
        super().__init__()
        self._reserve(*VOXEL_STATISTICS)

    @property
    def n_voxels(self) -> int:
        """How many voxels were fitted; 0 before `fit`."""
        return len(self.response_mean)

    @property
    def is_fitted(self) -> bool:
        """Whether `fit` has run."""
        return self.n_voxels > 0

    @abstractmethod
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        """Fit all voxels at once, on the features' device.

        Args:
            features: (n, n_features), or maps (n, ...), which a head of vectors flattens.
            responses: (n, n_voxels), in any unit.
            groups: (n,) labels, such as runs or repeated stimuli. Samples that share one are validated together.

        Returns:
            This head, fitted.
        """

    def fit_batches(self, parts: Iterable[tuple[slice, Tensor]], responses: Tensor, groups: Any = None) -> Self:
        """Fit from batches of features. A head that keeps less than all of the features overrides it.

        Args:
            parts: slices of the rows in order, each with its features (n_rows, ...).
            responses: (n, n_voxels), in any unit.
            groups: (n,), as for `fit`.

        Returns:
            This head, fitted.
        """
        return self.fit(training_features(self, parts, len(responses)), responses, groups)

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        """Note, before a fit, what the features stand for, such as their places or their bands.

        Args:
            features: the fitted feature model.
            shape: that of its stimuli, (n, ...).
        """

    def allow_for(self, nuisance: Tensor | None) -> None:
        """Note, before a fit, what was removed from the responses. A head may remove it from its own model too.

        Args:
            nuisance: orthonormal float64 columns (n, n_terms), which span a constant; None if nothing was.
        """

    def note_reference_time(self, seconds: float | None) -> None:
        """Note, before a fit to a data set, when its volumes were measured.

        Args:
            seconds: from the start of a volume to the moment that it stands for; None if that is not known.
        """

    def borrow(self, loans: Sequence[nn.Module]) -> None:
        """Take what other fits lend, before a fit. `EncodingModel.start_from` calls it.

        Args:
            loans: one for each source.
        """
        raise InputError(
            f"a {type(self).__name__} head cannot start from other fits; use a recipe, or PriorRidge (head=prior_ridge)"
        )

    def linear_weights(self, voxels: Tensor) -> Tensor:
        """Give the linear part of the fit, which is what this head can lend to another.

        Args:
            voxels: indices (n_chosen,).

        Returns:
            (n_features, n_chosen), for unscaled features and in the responses' unit.
        """
        raise InputError(f"its {type(self).__name__} head has no weights to lend; fit it with a recipe or a ridge head")

    def check_stimuli(self, shape: tuple[int, ...]) -> None:
        """Raise if a model with this head cannot take stimuli of this shape.

        Args:
            shape: (n, ...).
        """

    @without_tf32_or_gradients
    def predict(self, features: Any) -> Tensor:
        """Predict without gradients. Call the head itself to get those.

        Args:
            features: (n, ...), as in training.

        Returns:
            Responses (n, n_voxels) on the head's device, in the unit of the training responses.
        """
        self.require_fitted()
        batch = to_device(as_tensor(features, "features"), self.response_mean.device)
        predictions = self(batch)
        require_finite(batch, "features")
        return predictions

    def voxel_statistics(self) -> dict[str, Tensor]:
        """Say what the fit found for each voxel.

        Returns:
            Columns (n_voxels,) by name, which go into a run's voxels.tsv.
        """
        return self._attributes("cv_score", "degrees_of_freedom", "noise_variance")

    def require_fitted(self) -> None:
        """Raise an `InputError` before `fit`."""
        if not self.is_fitted:
            raise InputError(f"this {type(self).__name__} is not fitted yet; call fit first")


def training_features(head: Head, parts: Iterable[tuple[slice, Tensor]], n: int) -> Tensor:
    """Join batches of features into n rows, in memory or, if they are large and the head allows it, on disk."""
    return gather(parts, n, "training features", for_fit=True, may_use_disk=head.fits_from_disk)


def holds_all_features(head: Head) -> bool:
    """Tell whether a head's `fit_batches` only gathers the features and calls `fit`."""
    return type(head).fit_batches is Head.fit_batches
