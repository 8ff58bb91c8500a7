"""Held-out squared error of ridge with an intercept, for all voxels and penalties, from one spectrum.

With Z = U'y and g = a / (s² + a), the training residual is Ry = U(gZ) + y_out, where y_out is the part of y that no
penalty can fit. Leaving out the samples f and refitting gives exactly the residual inv(R_ff) (Ry)_f. Leave-one-out is
the case of one sample; GCV replaces R's diagonal by its mean.

`alphas` is a grid (n_alphas, 1), or one penalty a voxel (1, n_voxels). Errors are means, (len(alphas), n_voxels).
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, other_rows, to_float64
from brainenc.core.memory import cache_chunks, chunks, empty
from brainenc.solvers.progress import Progress, silent
from brainenc.solvers.ridge.spectrum import Spectrum, exact_spectrum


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
        inside = torch.mm(left.T, responses, out=empty((left.shape[1], responses.shape[1]), left))
        if spectrum.n_unspanned == 0:
            return cls(spectrum, inside, None)
        outside = torch.addmm(responses, left, inside, alpha=-1)
        return cls(spectrum, inside, outside.sub_(outside.mean(0)))

    @property
    def n(self) -> int:
        return len(self.spectrum.left)

    @property
    def eigenvalues(self) -> Tensor:
        return self.spectrum.eigenvalues

    def residual_buffers(self) -> list[tuple[slice, Tensor]]:
        """Chunks of voxels as wide as large products like them, each with an (n, chunk) view of one shared buffer."""
        n = len(self.spectrum.left)
        slices = chunks(self.inside.shape[1], 3 * n * self.inside.element_size())
        widths = [voxels.stop - voxels.start for voxels in slices]
        buffer = empty((n * max(widths),), self.inside)
        return [(voxels, buffer[: n * width].view(n, width)) for voxels, width in zip(slices, widths, strict=True)]

    def outside_squares(self) -> Tensor:
        """The squared length of y_out, (n_voxels,)."""
        return self.inside.new_zeros(self.inside.shape[1]) if self.outside is None else self.outside.square().sum(0)


def unfitted_share(eigenvalues: Tensor, alphas: Tensor) -> Tensor:
    """g (rank, len(alphas)). A penalty of 0 becomes a negligible one, so that 0 / 0 takes its limit."""
    if len(eigenvalues):
        alphas = torch.maximum(alphas, eigenvalues[0] * torch.finfo(eigenvalues.dtype).eps)
    return alphas / (eigenvalues[:, None] + alphas)


def for_voxels(alphas: Tensor, voxels: slice) -> Tensor:
    """The last axis has one entry for all voxels, or one for each."""
    return alphas if alphas.shape[-1] == 1 else alphas[..., voxels]


def residual_sums(data: Projected, alphas: Tensor) -> tuple[Tensor, Tensor]:
    """The training residual's sum of squares, and its degrees of freedom n - 1 - df (shaped like `alphas`)."""
    eigenvalues = data.eigenvalues
    squares = data.outside_squares().repeat(len(alphas), 1)
    degrees = torch.full_like(alphas, data.n - 1 - len(eigenvalues))
    if alphas.shape[1] == 1:
        share = unfitted_share(eigenvalues, alphas[:, 0])
        degrees += share.sum(0)[:, None]
        for voxels in voxel_chunks(data):
            squares[:, voxels] += share.square().T @ data.inside[:, voxels].square()
    else:
        for voxels in voxel_chunks(data):
            share = unfitted_share(eigenvalues, alphas[0, voxels])
            degrees[0, voxels] += share.sum(0)
            squares[0, voxels] += share.mul_(data.inside[:, voxels]).square_().sum(0)
    return squares, degrees


def gcv_errors(data: Projected, alphas: Tensor) -> Tensor:
    """Generalised cross-validation (Güçlü eq. 19), with the intercept counted as a degree of freedom."""
    squares, degrees = residual_sums(data, alphas)
    return data.n * squares / degrees.square()


def leave_one_out_errors(data: Projection, alphas: Tensor) -> Tensor:
    left = data.spectrum.left
    eigenvalues = data.spectrum.eigenvalues
    n = len(left)
    leverage = left.square()
    unspanned = (1 - 1 / n - leverage.sum(1))[:, None]
    # A sample that the features can fit on its own has no part in y_out; rounding must not give it one.
    has_outside = unspanned > 1e-10 if data.outside is not None else torch.zeros_like(unspanned, dtype=torch.bool)
    errors = left.new_empty(len(alphas), data.inside.shape[1])
    buffers = data.residual_buffers()
    for index in range(len(alphas)):
        for voxels, residuals in buffers:
            share = unfitted_share(eigenvalues, for_voxels(alphas[index], voxels))
            if share.shape[1] == 1:
                torch.mm(left * share.T, data.inside[:, voxels], out=residuals)
            else:
                torch.mm(left, share * data.inside[:, voxels], out=residuals)
            if data.outside is not None:
                residuals.addcmul_(data.outside[:, voxels], has_outside)
            residuals /= leverage @ share + unspanned * has_outside
            errors[index, voxels] = residuals.square_().mean(0)
    return errors


def fold_errors(data: Projection, alphas: Tensor, folds: list[Tensor], progress: Progress = silent) -> Tensor:
    """Exact k-fold error. `folds` holds each fold's sample indices, and together they name every sample once."""
    spectrum = data.spectrum
    rank = len(spectrum.eigenvalues)
    by_blocks = alphas.shape[1] == 1 and max(map(len, folds)) <= max(rank, 64)
    if by_blocks and rank and data.outside is not None:
        by_blocks = bool(alphas.min() > 1e-10 * spectrum.eigenvalues[-1])  # or R_ff may be singular
    squares = _squares_by_blocks if by_blocks else _squares_by_refitting
    return squares(data, alphas, folds, progress) / len(spectrum.left)


def _squares_by_blocks(data: Projection, alphas: Tensor, folds: list[Tensor], progress: Progress) -> Tensor:
    """Invert each R_ff, which spares a decomposition a fold. Folds of equal size go in one batch."""
    n = len(data.spectrum.left)
    by_size = defaultdict(list)
    for fold in folds:
        by_size[len(fold)].append(fold)
    squares = data.inside.new_zeros(len(alphas), data.inside.shape[1])
    buffers = data.residual_buffers()
    for size, alike in by_size.items():
        samples = torch.stack(alike)
        rows = data.spectrum.left[samples]
        unspanned = rows.new_zeros(())
        if data.outside is not None:
            unspanned = torch.eye(size, dtype=rows.dtype, device=rows.device) - 1 / n - rows @ rows.mT
        for index in progress(range(len(alphas)), "penalties"):
            shrunk = rows * unfitted_share(data.spectrum.eigenvalues, alphas[index]).T
            inverse = torch.linalg.inv_ex(shrunk @ rows.mT + unspanned).inverse
            operator = (inverse @ shrunk).flatten(0, 1)
            for voxels, buffer in buffers:
                residuals = torch.mm(operator, data.inside[:, voxels], out=buffer[: len(operator)])
                if data.outside is not None:
                    residuals += (inverse @ data.outside[samples, voxels]).flatten(0, 1)
                squares[index, voxels] += residuals.square_().sum(0)
    return squares


def _squares_by_refitting(data: Projection, alphas: Tensor, folds: list[Tensor], progress: Progress) -> Tensor:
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
    for fold in progress(folds, "folds"):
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
