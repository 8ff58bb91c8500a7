"""The k-fold errors of ridge with more samples than features, along the grid of penalties.

In the axes of a fold's training set, the weights are w = p / (s² + alpha), where p = V'X'y. With q and H the fold's own
V'X'y and V'X'X V, its squared error is

    y'y - 2 w'q + w'Hw.

Only the last term costs a large product for each penalty. H is nearly its diagonal D, so with O = H - D and the weights
w₀ at some anchor penalty,

    w'Hw = w'Dw + 2 w'Ow₀ - w₀'Ow₀ + (w - w₀)'O(w - w₀).

Without the last term this is exact at the anchor, and all but exact beside it, for one product. The anchor moves to the
least error until it stays. Voxels come first in every tensor.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like
from brainenc.core.products import product
from brainenc.solvers.ridge.validation import least_error


@dataclass(frozen=True)
class FoldAxes:
    """A training set's s² (rank,) and V (n_features, rank), and in those axes the fold's D (rank,) and O."""

    eigenvalues: Tensor
    vectors: Tensor
    diagonal: Tensor
    off_diagonal: Tensor

    @classmethod
    def of(cls, eigenvalues: Tensor, vectors: Tensor, scatter: Tensor) -> Self:
        """Rotate the `scatter` X'X (n_features, n_features) of the fold's rows."""
        rotated = vectors.T @ scatter @ vectors
        diagonal = rotated.diagonal().clone()
        rotated.diagonal().zero_()
        return cls(eigenvalues, vectors, diagonal, rotated)

    def like(self, prototype: Tensor) -> Self:
        return type(self)(*(cast_like(values, prototype) for values in vars(self).values()))


@dataclass(frozen=True)
class FoldProducts:
    """Some voxels' p and q (n_voxels, rank), which are `seen` and `unseen`, and the fold's y'y (n_voxels,)."""

    axes: FoldAxes
    seen: Tensor
    unseen: Tensor
    squares: Tensor

    def exact(self, alphas: Tensor) -> Tensor:
        """Compute the squared errors (n_voxels,) at one penalty for each voxel, or one for all."""
        weights = self.seen / (self.axes.eigenvalues + alphas[:, None])
        fitted = product(weights, self.axes.off_diagonal).addcmul_(weights, self.axes.diagonal)  # Hw
        return self.squares + fitted.sub_(self.unseen, alpha=2).mul_(weights).sum(1)

    def rough(self, grid: Tensor) -> Tensor:
        """Compute the squared errors (n_voxels, n_alphas) as if H were diagonal."""
        factors = self._factors(grid)
        of_fit = self.seen.square() @ (self.axes.diagonal * factors.square()).T  # w'Dw
        of_agreement = (self.seen * self.unseen) @ factors.T  # w'q
        return self.squares[:, None] + of_fit - 2 * of_agreement

    def correction(self, grid: Tensor, anchors: Tensor, voxels: Tensor | slice) -> Tensor:
        """Compute 2 w'Ow₀ - w₀'Ow₀ (n_chosen, n_alphas), given the anchors' places (n_chosen,) on the grid."""
        factors = self._factors(grid)
        seen = self.seen[voxels]
        anchored = factors.index_select(0, anchors).mul_(seen)  # w₀
        crossed = (
            product(anchored, self.axes.off_diagonal, recurring=isinstance(voxels, slice)).mul_(seen) @ factors.T
        )  # w'Ow₀
        return 2 * crossed - crossed.gather(1, anchors[:, None])

    def _factors(self, grid: Tensor) -> Tensor:
        """Compute 1 / (s² + alpha), (n_alphas, rank)."""
        return 1 / (self.axes.eigenvalues + grid[:, None])


def fold_errors(folds: list[FoldProducts], alphas: Tensor, exhaustive: bool) -> Tensor:
    """Sum the folds' squared errors (len(alphas), n_voxels). Unless `exhaustive`, all but the least may be inf.

    `alphas` is a grid (n_alphas, 1), or one penalty a voxel (1, n_voxels).
    """
    if exhaustive or len(alphas) == 1:
        by_fold = [torch.stack([fold.exact(row) for row in alphas]) for fold in folds]
        return torch.stack(by_fold).sum(0).clamp_min(0)
    return errors_near(folds, alphas[:, 0])


def errors_near(folds: list[FoldProducts], grid: Tensor, starts: Tensor | None = None) -> Tensor:
    """Move each voxel's anchor along the `grid` (n_alphas,), from its place in `starts` or else from a rough guess.

    Returns the sums of the folds' squared errors (n_alphas, n_voxels), with inf where no anchor lay.
    """
    rough = torch.stack([fold.rough(grid) for fold in folds]).sum(0)  # (n_voxels, n_alphas)
    errors = torch.full_like(rough, torch.inf)
    anchors = least_error(rough.T) if starts is None else starts
    moving = torch.arange(len(rough), device=rough.device)
    for move in range(len(grid)):
        voxels = moving if move else slice(None)
        near = rough[voxels] + torch.stack([fold.correction(grid, anchors, voxels) for fold in folds]).sum(0)
        errors[moving, anchors] = near.gather(1, anchors[:, None])[:, 0]
        # Where an exact error is known, it replaces the approximate one.
        known = errors[voxels]
        best = least_error(torch.where(known.isinf(), near, known).T)
        moved = known.gather(1, best[:, None])[:, 0].isinf().nonzero()[:, 0]
        if not len(moved):
            break
        moving = moving[moved]
        anchors = best[moved]
    return errors.T.clamp_min(0)
