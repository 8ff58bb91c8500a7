"""Exact held-out residuals of ridge, e_f = inv(R_ff) (Ry)_f, in the notation of `validation`."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, other_rows, to_float64
from brainenc.core.memory import chunks
from brainenc.solvers.ridge.spectrum import Spectrum, exact_spectrum
from brainenc.solvers.ridge.validation import Projection, for_voxels, unfitted_share, voxel_chunks

SMALLEST_PENALTY = 1e-10  # of the largest eigenvalue; below it R_ff may be singular

Inverse = Callable[[Tensor], Tensor]


class Singles:
    """Leave-one-out, or with `pooled` GCV, which gives every sample the mean of R's diagonal."""

    def __init__(self, spectrum: Spectrum, pooled: bool) -> None:
        self._left = spectrum.left
        self._pooled = pooled
        self._leverage = spectrum.left.square()
        unspanned = 1 - 1 / len(spectrum.left) - self._leverage.sum(1)
        self.unspanned = unspanned * (spectrum.n_unspanned > 0)

    def inverse(self, share: Tensor) -> Inverse:
        """Applies every inv(R_ff) to the rows of a matrix (n, k), given the unfitted shares g (rank,)."""
        diagonal = self._leverage @ share + self.unspanned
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
            by_size[len(fold)].append(fold.to(spectrum.left.device))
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
    for _, share, batches in by_penalty(data.spectrum, alphas, torch.ones_like(alphas, dtype=torch.bool)):
        inverse = scheme.inverse(share)
        for voxels in batches:
            training = left @ (share[:, None] * data.inside[:, voxels])
            if data.outside is not None:
                training = training + data.outside[:, voxels]
            residuals[voxels] = inverse(training).T
    return residuals


def safe_penalty(spectrum: Spectrum) -> Tensor | float:
    """The least penalty at which every R_ff can be inverted."""
    return SMALLEST_PENALTY * spectrum.eigenvalues[-1] if len(spectrum.eigenvalues) else 1


def by_penalty(spectrum: Spectrum, alphas: Tensor, wanted: Tensor) -> Iterator[tuple[Tensor, Tensor, list[Tensor]]]:
    """Each distinct penalty of the wanted voxels, with its unfitted shares (rank,) and batches of its voxels."""
    eigenvalues = spectrum.eigenvalues
    voxels = wanted.nonzero()[:, 0]
    ordered, order = alphas[voxels].sort(stable=True)
    distinct, counts = torch.unique_consecutive(ordered, return_counts=True)
    for alpha, alike in zip(distinct, voxels[order].split(counts.tolist()), strict=False):
        batches = chunks(len(alike), 6 * len(spectrum.left) * alphas.element_size())
        yield alpha, unfitted_share(eigenvalues, alpha)[:, 0], [alike[batch] for batch in batches]


def held_out_errors(folds: list[Tensor] | None, data: Projection, alphas: Tensor) -> Tensor:
    """The exact error on `folds`, or without them, of leaving out one sample at a time."""
    spectrum = data.spectrum
    if folds is not None and (alphas.shape[1] > 1 or alphas.min() <= safe_penalty(spectrum)):
        return _squares_by_refitting(data, alphas, folds) / data.n
    scheme = scheme_of(spectrum, folds)
    if isinstance(scheme, Singles) and data.outside is not None:
        # A sample that the features can fit on its own has no part in y_out; rounding must not give it one.
        scheme.unspanned *= scheme.unspanned > 1e-10
        data.outside.mul_(scheme.unspanned[:, None] > 0)
    rows = alphas.expand(-1, data.inside.shape[1])
    return torch.stack([held_out_residuals(data, row, scheme).square().mean(1) for row in rows])


def scheme_of(spectrum: Spectrum, folds: list[Tensor] | None, pooled: bool = False) -> Singles | Folds:
    return Singles(spectrum, pooled) if folds is None else Folds(spectrum, folds)


def _squares_by_refitting(data: Projection, alphas: Tensor, folds: list[Tensor]) -> Tensor:
    """Decompose each fold's training set, on the principal components, which ridge cannot tell from the features."""
    left = to_float64(data.spectrum.left)
    components = left * to_float64(data.spectrum.eigenvalues).sqrt()
    responses = left @ to_float64(data.inside)
    alphas = to_float64(alphas)
    folds = [fold.to(left.device) for fold in folds]
    if data.outside is not None:
        responses += data.outside
    if components.shape[1] == 0:
        components = left.new_zeros(len(left), 1)
    squares = responses.new_zeros(len(alphas), responses.shape[1])
    for fold in folds:
        training = other_rows(fold, len(left), left.device)
        centred = components - components[training].mean(0)
        spectrum = exact_spectrum(centred[training])
        held_out = centred[fold] @ spectrum.right_vectors(centred[training])
        # What is left of constant features after centring is rounding error, and must not be fitted.
        real = spectrum.eigenvalues > components.square().sum() * torch.finfo(left.dtype).eps
        eigenvalues = spectrum.eigenvalues[:, None]
        singular = (spectrum.eigenvalues.sqrt() * real)[:, None]
        for voxels in voxel_chunks(data, data.n):
            seen = responses[training, voxels]
            mean = seen.mean(0)
            inside = spectrum.left.T @ (seen - mean)
            targets = responses[fold, voxels] - mean
            for index, row in enumerate(alphas):
                coefficients = inside * (singular / (eigenvalues + for_voxels(row, voxels)))
                errors = torch.addmm(targets, held_out, coefficients, alpha=-1)
                squares[index, voxels] += errors.square_().sum(0)
    return cast_like(squares, data.inside)
