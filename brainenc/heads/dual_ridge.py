"""What the ridge heads share that predict from products with their training features."""

from dataclasses import fields

from torch import Tensor

from brainenc.core.arrays import as_responses, require_paired
from brainenc.heads.ridge_settings import RidgeHead
from brainenc.heads.vectors import as_buffer, training_arrays
from brainenc.solvers.delayed_copies import DelayedCopies, FeatureMatrix

OF_COPIES = {f"basis_{field.name}": field.name for field in fields(DelayedCopies) if field.name != "vectors"}


class DualRidgeHead(RidgeHead):
    """A head whose weights may be sums of the rows of a basis (n_rows, n_features).

    The buffer `basis` holds it, or of delayed copies only the volumes' features. The buffers `OF_COPIES` hold the rest.
    """

    basis: Tensor
    _later_buffers = tuple(OF_COPIES)

    def _reserve_basis(self) -> None:
        self._reserve("basis", *OF_COPIES)

    @property
    def _basis_rows(self) -> FeatureMatrix:
        of_copies = {name: getattr(self, buffer) for buffer, name in OF_COPIES.items()}
        return DelayedCopies(self.basis, **of_copies) if of_copies["volumes"].numel() else self.basis

    def _keep_basis(self, rows: FeatureMatrix | None, prototype: Tensor) -> None:
        self.basis = as_buffer(rows.vectors if isinstance(rows, DelayedCopies) else rows, prototype)
        for buffer, name in OF_COPIES.items():
            setattr(self, buffer, getattr(rows, name) if isinstance(rows, DelayedCopies) else prototype.new_empty(0))


def training_matrices(features: object, responses: object) -> tuple[FeatureMatrix, Tensor]:
    """Do `training_arrays`, but leave delayed copies unmade. Their batches were checked."""
    if not isinstance(features, DelayedCopies):
        return training_arrays(features, responses)
    y = as_responses(responses)
    require_paired(features.shape, y.shape)
    return features, y
