"""The held-out error of ridge as a differentiable function of the features.

In the notation of `validation`, R = a inv(K + aI) with K = XX', so dR = -R dK R / a. The held-out residuals are
e_f = inv(R_ff) (Ry)_f. With q_f = inv(R_ff) dL/de_f, and B the block-diagonal matrix of the products q_f e_f',

    dL/dK = (RBR - Rq (Ry)') / a,        dL/dX = (dL/dK + dL/dK') X.

The eigenvectors only serve to apply R. They are never differentiated, so equal eigenvalues do no harm.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from brainenc.core.products import product
from brainenc.core.resources import current_resources, using
from brainenc.solvers.ridge.held_out import Folds, Singles, by_penalty, held_out_residuals, safe_penalty
from brainenc.solvers.ridge.spectrum import gram, without_constant
from brainenc.solvers.ridge.validation import Projection


class HeldOutError(torch.autograd.Function):
    """`apply(features, data, alphas, scheme, fixed_degrees)` -> mean squared held-out errors (n_voxels,).

    `features` (n, n_features) are the centred ones behind `data`, and `alphas` (n_voxels,) each voxel's penalty.
    With `fixed_degrees` a penalty follows the features so that its degrees of freedom stay, as on the default grid.
    The cost grows with the number of distinct penalties. Voxels whose error the loss ignores cost no gradient.
    """

    @staticmethod
    def forward(
        ctx: Any, features: Tensor, data: Projection, alphas: Tensor, scheme: Singles | Folds, fixed_degrees: bool
    ) -> Tensor:
        alphas = alphas.clamp_min(safe_penalty(data.spectrum))
        residuals = held_out_residuals(data, alphas, scheme)
        ctx.save_for_backward(features, residuals, alphas)
        ctx.data = data
        ctx.resources = current_resources()  # a GPU's backward pass runs in another thread, which does not see them
        ctx.scheme = scheme
        ctx.fixed_degrees = fixed_degrees
        return torch.linalg.vector_norm(residuals, dim=1).square() / data.n

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        with using(**vars(ctx.resources)):
            return HeldOutError._gradient(ctx, weights)

    @staticmethod
    def _gradient(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        features, residuals, alphas = ctx.saved_tensors
        data: Projection = ctx.data
        left = data.spectrum.left
        eigenvalues = data.spectrum.eigenvalues
        # The symmetrised dL/dK times U, in two parts: within U's span (its lower triangle), and beyond it.
        within = left.new_zeros(len(eigenvalues), len(eigenvalues))
        beyond = None if data.outside is None else torch.zeros_like(left)
        for alpha, share, batches in by_penalty(data.spectrum, alphas, weights != 0):
            inverse = ctx.scheme.inverse(share)  # applies every inv(R_ff)
            slope = share / alpha
            for voxels in batches:
                held_out = residuals[voxels].T  # e, (n, n_batch)
                inside = data.inside[:, voxels]  # U'y, (rank, n_batch)
                adjoint = inverse(held_out * (weights[voxels] * (2 / len(left))))  # q, (n, n_batch)
                projected = product(left.T, adjoint)  # U'q
                coupled = ctx.scheme.coupling(adjoint, held_out)  # (B + B')U, (n, rank)
                # U'(RBR - Rq (Ry)')U / a plus its transpose, with RU = U diag(share).
                part = gram(left.T, coupled.T).addmm_(projected, inside.T, alpha=-1)
                part.addmm_(inside, projected.T, alpha=-1).mul_(share[:, None]).mul_(slope)
                if ctx.fixed_degrees:
                    part.diagonal().sub_(_through_penalty(part.diagonal(), eigenvalues, share))
                within += part
                if beyond is not None and data.outside is not None:
                    coupled.addmm_(adjoint, inside.T, alpha=-1).addmm_(data.outside[:, voxels], projected.T, alpha=-1)
                    beyond.addcmul_(coupled, slope)
        within = within.tril() + within.tril(-1).T
        # (dL/dK + dL/dK') U, (n, rank).
        if beyond is None:
            by_kernel = product(left, within)
        else:
            by_kernel = left @ (within - left.T @ beyond) + without_constant(beyond, data.spectrum.constant)
        # Times U'X gives dL/dX. The order of the products is the cheaper one.
        if features.shape[1] < len(left):
            return product(by_kernel, product(left.T, features)), None, None, None, None
        return product(product(by_kernel, left.T), features), None, None, None, None


def _through_penalty(diagonal: Tensor, eigenvalues: Tensor, share: Tensor) -> Tensor:
    """Compute minus what the loss gains from each eigenvalue through the penalty, if that keeps its degrees of freedom.

    Scaling K and a together changes nothing, so a dL/da = -Σ s² dL/ds². And d(log a)/ds² = g² / Σ s² g².
    """
    squares = share.square()
    return (diagonal @ eigenvalues) * squares / (squares @ eigenvalues)
