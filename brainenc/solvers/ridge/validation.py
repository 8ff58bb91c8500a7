"""Held-out squared error of ridge with an intercept, for all voxels and penalties, from one spectrum.

With Z = U'y and g = a / (s² + a), the training residual is Ry = U(gZ) + y_out, where y_out is the part of y that no
penalty can fit. Leaving out the samples f and refitting gives exactly the residual inv(R_ff) (Ry)_f. Leave-one-out is
the case of one sample; GCV replaces R's diagonal by its mean.

`alphas` is a grid (n_alphas, 1), or one penalty a voxel (1, n_voxels). Errors are means, (len(alphas), n_voxels).
"""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from brainenc.core.memory import cache_chunks, column_squares
from brainenc.core.products import product
from brainenc.solvers.ridge.spectrum import Spectrum, without_constant


class Projected(Protocol):
    """n centred responses as Z (rank, n_voxels), which is `inside`, and the squared length of y_out."""

    @property
    def n(self) -> int: ...
    @property
    def eigenvalues(self) -> Tensor: ...
    @property
    def inside(self) -> Tensor: ...
    def outside_squares(self) -> Tensor: ...


def voxel_chunks(data: Projected, height: int | None = None) -> list[slice]:
    bytes_each = 3 * (height or len(data.inside)) * data.inside.element_size()
    return cache_chunks(data.inside.shape[1], bytes_each, data.inside.device)


@dataclass(frozen=True)
class Projection:
    """Centred responses split into Z (rank, n_voxels) and y_out (n, n_voxels), which is None when U spans them."""

    spectrum: Spectrum
    inside: Tensor
    outside: Tensor | None

    @classmethod
    def of(cls, responses: Tensor, spectrum: Spectrum) -> "Projection":
        left = spectrum.left
        inside = product(left.T, responses)
        if spectrum.n_unspanned == 0:
            return cls(spectrum, inside, None)
        outside = product(left, inside).neg_().add_(responses)
        return cls(spectrum, inside, without_constant(outside, spectrum.constant))

    @classmethod
    def of_rows(cls, responses: Tensor, spectrum: Spectrum) -> "Projection":
        """Do `of` for a batch of responses (n_voxels, n). Each voxel's results too then lie side by side in memory."""
        inside = product(responses, spectrum.left_by_columns, recurring=True)
        if spectrum.n_unspanned == 0:
            return cls(spectrum, inside.T, None)
        outside = product(inside, spectrum.left_by_rows.T, recurring=True).neg_().add_(responses)
        return cls(spectrum, inside.T, without_constant(outside.T, spectrum.constant))

    @property
    def n(self) -> int:
        return len(self.spectrum.left)

    @property
    def eigenvalues(self) -> Tensor:
        return self.spectrum.eigenvalues

    def outside_squares(self) -> Tensor:
        """Compute the squared length of y_out, (n_voxels,)."""
        return self.inside.new_zeros(self.inside.shape[1]) if self.outside is None else column_squares(self.outside)


def unfitted_share(eigenvalues: Tensor, alphas: Tensor) -> Tensor:
    """Compute g (rank, len(alphas)). A penalty of 0 becomes a negligible one, so that 0 / 0 takes its limit."""
    if len(eigenvalues):
        alphas = torch.maximum(alphas, eigenvalues[0] * torch.finfo(eigenvalues.dtype).eps)
    return alphas / (eigenvalues[:, None] + alphas)


def for_voxels(alphas: Tensor, voxels: slice) -> Tensor:
    """Pick some voxels' penalties. The last axis has one entry for all voxels, or one for each."""
    return alphas if alphas.shape[-1] == 1 else alphas[..., voxels]


def residual_sums(data: Projected, alphas: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the training residual's sum of squares, and its degrees of freedom n - 1 - df (shaped like `alphas`)."""
    eigenvalues = data.eigenvalues
    # ||Ry||² = ||y_out||² + Σ (gZ)², and the trace of R is the unspanned dimensions plus Σ g.
    squares = data.outside_squares().repeat(len(alphas), 1)
    degrees = torch.full_like(alphas, data.n - 1 - len(eigenvalues))
    if alphas.shape[1] == 1:
        share = unfitted_share(eigenvalues, alphas[:, 0])  # g, (rank, n_alphas)
        degrees += share.sum(0)[:, None]
        for voxels in voxel_chunks(data):
            squares[:, voxels] += share.square().T @ data.inside[:, voxels].square()
    else:
        for voxels in voxel_chunks(data):
            share = unfitted_share(eigenvalues, alphas[0, voxels])  # g, (rank, n_chunk)
            degrees[0, voxels] += share.sum(0)
            squares[0, voxels] += share.mul_(data.inside[:, voxels]).square_().sum(0)
    return squares, degrees


def gcv_errors(data: Projected, alphas: Tensor) -> Tensor:
    """Compute the GCV error (Güçlü eq. 19), with the intercept counted as a degree of freedom."""
    squares, degrees = residual_sums(data, alphas)
    return data.n * squares / degrees.square()


def likelihood_losses(data: Projected, grid: Tensor) -> Tensor:
    """Compute twice the negative log marginal likelihood, up to a constant, at each voxel's best noise variance.

    For a grid (n_alphas, 1) it is (n - 1) log(Σ g Z² + |y_out|²) - Σ log g.
    """
    share = unfitted_share(data.eigenvalues, grid[:, 0])
    squares = data.outside_squares().repeat(len(grid), 1)
    for voxels in voxel_chunks(data):
        squares[:, voxels] += share.T @ data.inside[:, voxels].square()
    return (data.n - 1) * squares.clamp_min(1e-20).log() - share.log().sum(0)[:, None]


def distances_from_expected_fit(data: Projected, grid: Tensor) -> Tensor:
    """Measure how far each penalty's degrees of freedom lie from their posterior mean, (n_alphas, n_voxels).

    For a weak voxel the likelihood is nearly flat, and its peak is often at the strongest penalty, which predicts
    nothing. The mean is steadier. All penalties of the grid are equally likely beforehand.
    """
    degrees = (1 - unfitted_share(data.eigenvalues, grid[:, 0])).sum(0)
    posterior = (-likelihood_losses(data, grid) / 2).softmax(0)
    expected_degrees = degrees @ posterior
    return (degrees[:, None] - expected_degrees).abs()


def least_error(errors: Tensor) -> Tensor:
    """Find the place of each voxel's least error on the grid. Ties go to the stronger penalty."""
    return len(errors) - 1 - errors.nan_to_num(torch.inf, torch.inf).flip(0).min(0).indices


def picked(values: Tensor, voxels: Tensor) -> Tensor:
    """Pick some voxels of (n, n_voxels), by the fast way for its order in memory. The result is row by row."""
    return values[:, voxels] if values.is_contiguous() else values.T.index_select(0, voxels).T.contiguous()
