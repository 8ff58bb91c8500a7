"""The one decomposition from which ridge is solved for every voxel and penalty (Güçlü and van Gerven 2014, eq. 16).

For centred features X = U diag(s) V', the fit at penalty a keeps the share s² / (s² + a) of the responses along
each column of U. U and s² come from the smaller of XX' (dual) and X'X (primal).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, to_float64
from brainenc.core.disk import STEP, is_on_disk, page_out
from brainenc.core.memory import chunks, empty
from brainenc.core.products import product, suits_numpy
from brainenc.solvers.delayed_copies import FeatureMatrix

GRAM_PANEL_ROWS = 256
ROW_BYTES_MAPPED = 1 << 18  # a system maps far more of a file than is read
ABOVE_ROUNDING = 300  # a direction of the features counts if it is this many times their rounding error


@dataclass(frozen=True)
class Spectrum:
    """U (n, rank); s² (rank,), ascending; and V (n_features, rank) if it came free.

    U is orthogonal to the `constant` (n, 1), the unit vector that the intercept fits. See `repeats`.
    """

    constant: Tensor
    left: Tensor
    eigenvalues: Tensor
    right: Tensor | None = None

    @property
    def n_unspanned(self) -> int:
        """Dimensions of the responses that neither the features nor the intercept can fit."""
        return self.left.shape[0] - 1 - self.left.shape[1]

    @cached_property
    def left_by_rows(self) -> Tensor:
        """U with each sample's values side by side in memory, which `eigh` does not give."""
        return self.left.contiguous()

    @cached_property
    def left_by_columns(self) -> Tensor:
        """U with each component's values side by side in memory."""
        return self.left.T.contiguous().T

    def beside(self, values: Tensor) -> "Spectrum":
        """Move to where these values would be worked on in float64."""
        device = to_float64(values[:0]).device
        left = self.left_by_rows.to(device)  # so that U is held in one order alone
        right = None if self.right is None else self.right.to(device)
        return Spectrum(self.constant.to(device), left, self.eigenvalues.to(device), right)

    def right_vectors(self, features: Tensor) -> Tensor:
        """Compute V (n_features, rank), given the centred features that were decomposed."""
        return product(features.T, self.left / self.eigenvalues.sqrt()) if self.right is None else self.right


def without_constant(values: Tensor, constant: Tensor) -> Tensor:
    """Centre the columns of (n, k), in place."""
    return values.addmm_(constant, constant.T @ values, alpha=-1)


def is_read_in_blocks(features: FeatureMatrix) -> bool:
    """Tell whether features are never in memory as a whole."""
    return not isinstance(features, Tensor) or is_on_disk(features)


def gram(rows: FeatureMatrix, others: Tensor | None = None) -> Tensor:
    """Compute the lower triangle of `rows @ rows.T`, or of `rows @ others.T`, at little over half the arithmetic.

    Above it lie leftovers and zeros.
    """
    if others is None and is_read_in_blocks(rows):
        return sum_of_grams(copy_of(rows, columns) for columns in column_blocks(rows))
    assert isinstance(rows, Tensor)
    if others is None and suits_numpy(rows, len(rows) * rows.numel()):
        return product(rows, rows.T)  # NumPy sees the symmetry
    lower = rows.new_zeros(len(rows), len(rows))
    others = rows if others is None else others
    for panel in chunks(len(rows), 1, GRAM_PANEL_ROWS):
        lower[panel.start :, panel] = product(rows[panel.start :], others[panel].T)
    return lower


def column_blocks(features: FeatureMatrix) -> list[slice]:
    """Cut the columns of features (n, n_features) into blocks whose float64 copies fit the budget."""
    return chunks(features.shape[1], 16 * len(features))


def copy_of(features: FeatureMatrix, columns: slice) -> Tensor:
    """Read some columns of features into memory."""
    if not isinstance(features, Tensor):
        return features[:, columns]
    block = torch.empty_like(features[:, columns], memory_format=torch.contiguous_format)
    for rows in chunks(len(features), ROW_BYTES_MAPPED, STEP):
        block[rows] = features[rows, columns]
        page_out(features)
    return block


def weighted_rows(rows: FeatureMatrix, weights: Tensor) -> Tensor:
    """Compute `rows.T @ weights` (n_features, k) in the type of the weights (n, k), and store it like the rows."""
    if isinstance(rows, Tensor) and rows.dtype == weights.dtype:
        return product(rows.T, weights.to(rows.device))
    sums = empty((rows.shape[1], weights.shape[1]), rows[:0])
    for columns in column_blocks(rows):
        block = cast_like(copy_of(rows, columns), weights)
        for some in chunks(weights.shape[1], 16 * block.shape[1]):
            sums[columns, some] = cast_like(product(block.T, weights[:, some]), sums)
    return sums


def sum_of_grams(blocks: Iterable[Tensor]) -> Tensor:
    """Compute the `gram` of a matrix that comes as blocks of columns."""
    return reduce(Tensor.add_, map(gram, blocks))


def dual_spectrum(kernel: Tensor, constant: Tensor) -> Spectrum:
    """Decompose the `gram` of centred features, which is overwritten.

    All n - 1 directions stay, even at eigenvalue 0.
    """
    # Give the constant vector a negative eigenvalue, so that it comes first and cannot mix with other null directions.
    # The shift is about the RMS eigenvalue: clear of zero, and too small to cost precision.
    shift = torch.linalg.vector_norm(kernel) / len(kernel) ** 0.5
    kernel.addmm_(shift * constant, constant.T, alpha=-1)
    eigenvalues, vectors = _eigh_in_place(kernel)
    return Spectrum(constant, vectors[:, 1:], eigenvalues[1:].clamp_min(0))


def _eigh_in_place(lower: Tensor) -> tuple[Tensor, Tensor]:
    if not suits_numpy(lower, 4 * len(lower) ** 3):
        return torch.linalg.eigh(lower)
    from scipy import linalg  # slow to load

    try:
        eigenvalues, vectors = linalg.eigh(lower.numpy().T, lower=False, overwrite_a=True, driver="evd")
    except ValueError as error:  # also its LinAlgError
        raise torch.linalg.LinAlgError(str(error)) from error
    return torch.from_numpy(eigenvalues), torch.from_numpy(vectors)


def above_rounding(eigenvalues: Tensor, right: Tensor, feature_squares: Tensor, dtype: torch.dtype) -> Tensor:
    """Mark the directions (rank,) that are more than the rounding of features stored as `dtype`.

    Each feature is rounded in proportion to its own size. So a small feature is a real direction, and the small
    difference between two large ones is not.

    Args:
        eigenvalues: s² (rank,).
        right: V (n_features, rank).
        feature_squares: (n_features,) each centred feature's sum of squares.
    """
    return eigenvalues > _rounding_share(dtype) * (feature_squares @ right.square())


def without_rounding(spectrum: Spectrum, features: Tensor, dtype: torch.dtype) -> Spectrum:
    """Keep the directions of centred float64 `features` that are `above_rounding`."""
    feature_squares = torch.linalg.vector_norm(features, dim=0).square()
    if not (spectrum.eigenvalues <= _rounding_share(dtype) * feature_squares.max()).any():
        return spectrum
    right = spectrum.right_vectors(features)
    kept = above_rounding(spectrum.eigenvalues, right, feature_squares, dtype)
    return Spectrum(spectrum.constant, spectrum.left[:, kept], spectrum.eigenvalues[kept], right[:, kept])


def spectrum_of_blocks(blocks: Callable[[], Iterable[Tensor]], constant: Tensor, dtype: torch.dtype) -> Spectrum:
    """Do `exact_spectrum` and `without_rounding` for wide features, given in centred float64 blocks of columns."""
    dual = dual_spectrum(sum_of_grams(blocks()), constant)
    squares = torch.cat([block.square().sum(0) for block in blocks()])  # (n_features,)
    is_real = dual.eigenvalues > dual.eigenvalues[-1] * len(squares) * torch.finfo(torch.float64).eps
    left = dual.left[:, is_real]
    eigenvalues = dual.eigenvalues[is_real]

    # Only weak directions can be rounding. For those, sum the features' squares times V², as in `above_rounding`.
    is_doubtful = eigenvalues <= _rounding_share(dtype) * squares.max()
    doubtful = left[:, is_doubtful] / eigenvalues[is_doubtful].sqrt()
    sizes = torch.zeros_like(eigenvalues)
    for block in blocks() if is_doubtful.any() else ():
        sizes[is_doubtful] += block.square().sum(0) @ product(block.T, doubtful).square()
    kept = eigenvalues > _rounding_share(dtype) * sizes
    return Spectrum(constant, left[:, kept], eigenvalues[kept])


def _rounding_share(dtype: torch.dtype) -> float:
    return (ABOVE_ROUNDING * torch.finfo(dtype).eps) ** 2


def exact_spectrum(features: Tensor, constant: Tensor) -> Spectrum:
    """Find the directions of centred float64 features (n, n_features) whose eigenvalue is more than rounding error."""
    n, n_features = features.shape
    left: Tensor | None = None
    right: Tensor | None = None
    # Decompose the smaller Gram matrix. The SVD is slower, but succeeds where eigh fails.
    try:
        if n_features >= n:
            dual = dual_spectrum(gram(features), constant)
            left = dual.left
            eigenvalues = dual.eigenvalues
        else:
            eigenvalues, right = torch.linalg.eigh(gram(features.T))
        if not torch.isfinite(eigenvalues).all():
            raise torch.linalg.LinAlgError("eigh returned NaN")
    except torch.linalg.LinAlgError:
        u, singular, vh = torch.linalg.svd(features, full_matrices=False)
        left = u.flip(1)
        eigenvalues = singular.flip(0).square()
        right = vh.T.flip(1)

    # Keep the eigenvalues above rounding, and at most n - 1, since the features are centred.
    noise = eigenvalues[-1:] * max(n, n_features) * torch.finfo(features.dtype).eps
    first = len(eigenvalues) - min(int((eigenvalues > noise).sum()), n - 1)
    eigenvalues = eigenvalues[first:]
    right = None if right is None else right[:, first:]
    if left is not None:
        return Spectrum(constant, left[:, first:], eigenvalues, right)
    assert right is not None
    return Spectrum(constant, product(features, right / eigenvalues.sqrt()), eigenvalues, right)  # U = XV / s
