"""The held-out error of ridge as a differentiable function of the features.

In the notation of `validation`, R = a inv(K + aI) with K = XX', so dR = -R dK R / a. The held-out residuals are
e_f = inv(R_ff) (Ry)_f. With q_f = inv(R_ff) dL/de_f, and B the block-diagonal matrix of the products q_f e_f',

    dL/dK = (RBR - Rq (Ry)') / a,        dL/dX = (dL/dK + dL/dK') X.

The eigenvectors only serve to apply R. They are never differentiated, so equal eigenvalues do no harm.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from brainenc.core.memory import chunks
from brainenc.solvers.ridge.spectrum import Spectrum, gram
from brainenc.solvers.ridge.validation import Projection

SMALLEST_PENALTY = 1e-10  # of the largest eigenvalue; below it R_ff may be singular

Inverse = Callable[[Tensor], Tensor]


class Singles:
    """Leave-one-out, or with `pooled` GCV, which gives every sample the mean of R's diagonal."""

    def __init__(self, spectrum: Spectrum, pooled: bool) -> None:
        self._left = spectrum.left
        self._pooled = pooled
        self._leverage = spectrum.left.square()
        unspanned = 1 - 1 / len(spectrum.left) - self._leverage.sum(1)
        self._unspanned = unspanned * (spectrum.n_unspanned > 0)

    def inverse(self, share: Tensor) -> Inverse:
        """Applies every inv(R_ff) to the rows of a matrix (n, k), given the unfitted shares g (rank,)."""
        diagonal = self._leverage @ share + self._unspanned
        return lambda values: values / (diagonal.mean() if self._pooled else diagonal[:, None])

    def coupling(self, adjoint: Tensor, residuals: Tensor) -> Tensor:
        """(B + B')U, summed over the voxels of q and e (n, k)."""
        diagonal = 2 * (adjoint * residuals).sum(1, keepdim=True)
        return (diagonal.mean() if self._pooled else diagonal) * self._left


class Folds:
    """Like `Singles`, for folds of sample indices that together name every sample once."""

    def __init__(self, spectrum: Spectrum, folds: list[Tensor]) -> None:
        by_size = defaultdict(list)
        for fold in folds:
            by_size[len(fold)].append(fold)
        self._spectrum = spectrum
        self._batches = [(samples, spectrum.left[samples]) for samples in map(torch.stack, by_size.values())]

    def inverse(self, share: Tensor) -> Inverse:
        inverses = [self._batch_inverse(rows, share) for _, rows in self._batches]

        def apply(values: Tensor) -> Tensor:
            solved = torch.empty_like(values)
            for (samples, _), inverse in zip(self._batches, inverses, strict=True):
                solved[samples] = inverse(values[samples])
            return solved

        return apply

    def coupling(self, adjoint: Tensor, residuals: Tensor) -> Tensor:
        product = torch.empty_like(self._spectrum.left)
        for samples, rows in self._batches:
            q = adjoint[samples]
            e = residuals[samples]
            if samples.shape[1] <= min(q.shape[2], rows.shape[2]):
                blocks = q @ e.mT
                product[samples] = (blocks + blocks.mT) @ rows
            else:
                product[samples] = q @ (e.mT @ rows) + e @ (q.mT @ rows)
        return product

    def _batch_inverse(self, rows: Tensor, share: Tensor) -> Inverse:
        if self._spectrum.n_unspanned == 0:
            return torch.linalg.inv_ex((rows * share) @ rows.mT).inverse.matmul
        # R_ff = I - QQ'. A fold longer than Q is wide takes Woodbury's form, so that no square of its size is built.
        constant = rows.new_full((*rows.shape[:2], 1), len(self._spectrum.left) ** -0.5)
        factor = torch.cat([rows * (1 - share).sqrt(), constant], 2)
        is_long = factor.shape[1] > factor.shape[2]
        product = factor.mT @ factor if is_long else factor @ factor.mT
        identity = torch.eye(product.shape[1], dtype=rows.dtype, device=rows.device)
        inverse = torch.linalg.inv_ex(identity - product).inverse
        return (lambda values: values + factor @ (inverse @ (factor.mT @ values))) if is_long else inverse.matmul


def held_out_residuals(data: Projection, alphas: Tensor, scheme: Singles | Folds) -> Tensor:
    """e (n_voxels, n), a voxel a row, at each voxel's own penalty."""
    left = data.spectrum.left
    residuals = left.new_empty(len(alphas), len(left))
    for _, share, batches in _by_penalty(data.spectrum, alphas, torch.ones_like(alphas, dtype=torch.bool)):
        inverse = scheme.inverse(share)
        for voxels in batches:
            training = left @ (share[:, None] * data.inside[:, voxels])
            if data.outside is not None:
                training = training + data.outside[:, voxels]
            residuals[voxels] = inverse(training).T
    return residuals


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
        residuals = held_out_residuals(data, alphas, scheme)
        ctx.save_for_backward(features, residuals, alphas)
        ctx.data = data
        ctx.scheme = scheme
        ctx.fixed_degrees = fixed_degrees
        return torch.linalg.vector_norm(residuals, dim=1).square() / data.n

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        features, residuals, alphas = ctx.saved_tensors
        data: Projection = ctx.data
        left = data.spectrum.left
        eigenvalues = data.spectrum.eigenvalues
        # The symmetrised dL/dK times U, in two parts: within U's span (its lower triangle), and beyond it.
        within = left.new_zeros(len(eigenvalues), len(eigenvalues))
        beyond = None if data.outside is None else torch.zeros_like(left)
        for alpha, share, batches in _by_penalty(data.spectrum, alphas, weights != 0):
            inverse = ctx.scheme.inverse(share)
            slope = share / alpha
            for voxels in batches:
                held_out = residuals[voxels].T
                inside = data.inside[:, voxels]
                adjoint = inverse(held_out * (weights[voxels] * (2 / len(left))))
                projected = left.T @ adjoint
                coupled = ctx.scheme.coupling(adjoint, held_out)
                part = gram(left.T, coupled.T).addmm_(projected, inside.T, alpha=-1)
                part.addmm_(inside, projected.T, alpha=-1).mul_(share[:, None]).mul_(slope)
                if ctx.fixed_degrees:
                    part.diagonal().sub_(_through_penalty(part.diagonal(), eigenvalues, share))
                within += part
                if beyond is not None and data.outside is not None:
                    coupled.addmm_(adjoint, inside.T, alpha=-1).addmm_(data.outside[:, voxels], projected.T, alpha=-1)
                    beyond.addcmul_(coupled, slope)
        within = within.tril() + within.tril(-1).T
        if beyond is None:
            product = left @ within
        else:
            product = torch.addmm(beyond - beyond.mean(0), left, within - left.T @ beyond)
        return torch.linalg.multi_dot([product, left.T, features]), None, None, None, None


def _through_penalty(diagonal: Tensor, eigenvalues: Tensor, share: Tensor) -> Tensor:
    """Minus what the loss gains from each eigenvalue through the penalty, if that keeps its degrees of freedom.

    Scaling K and a together changes nothing, so a dL/da = -Σ s² dL/ds². And d(log a)/ds² = g² / Σ s² g².
    """
    squares = share.square()
    return (diagonal @ eigenvalues) * squares / (squares @ eigenvalues)


def _by_penalty(spectrum: Spectrum, alphas: Tensor, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor, list[Tensor]]]:
    """Each distinct penalty of the wanted voxels, with its unfitted shares (rank,) and batches of its voxels."""
    eigenvalues = spectrum.eigenvalues
    voxels = wanted.nonzero()[:, 0]
    floor = SMALLEST_PENALTY * eigenvalues[-1] if len(eigenvalues) else 1
    ordered, order = alphas[voxels].clamp_min(floor).sort(stable=True)
    distinct, counts = torch.unique_consecutive(ordered, return_counts=True)
    for alpha, alike in zip(distinct, voxels[order].split(counts.tolist()), strict=False):
        batches = chunks(len(alike), 6 * len(spectrum.left) * alphas.element_size())
        yield alpha, alpha / (eigenvalues + alpha), [alike[batch] for batch in batches]
