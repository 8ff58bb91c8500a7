"""Ridge on maps pooled under a Gaussian field, for every candidate field, penalty and voxel.

Pooling is linear, so a field's products with the responses are the pooled products X'y, which are found once. With the
eigenvectors of the field's small Gram matrix, the fit at every penalty then follows from one further product.

Fields compete by their evidence, the likelihood of the responses under ridge's Gaussian prior on the weights. With
s² the eigenvalues and z the responses' products with the principal components, minus twice its logarithm is
(n - 1) log(y'y - Σ z² / (s² + alpha)) + Σ log(1 + s² / alpha). There is room for 1 / sigma² distinct fields of one
size, so a small one has that many more chances to fit noise, and its evidence is weighed by sigma².
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from brainenc.core import memory
from brainenc.core.arrays import joined, other_rows
from brainenc.core.devices import eigh
from brainenc.solvers.map_stack import MapStack
from brainenc.solvers.progress import Progress, silent
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.map_pooling import Lattice, pool_each

RELATIVE_PENALTIES = tuple(10 ** (power / 2) for power in range(2, -13, -1))  # times a field's sum of squares
SMALLEST_RESIDUAL = 1e-6  # of the variance


@dataclass(frozen=True)
class PooledFits:
    """Each voxel's best `fields` (3, n_voxels): x, y and sigma. The rest are (n_voxels, n_penalties, ...) on it.

    `loss` falls as the evidence rises.
    """

    fields: Tensor
    weights: Tensor
    alphas: Tensor
    degrees: Tensor
    squares: Tensor
    loss: Tensor


@dataclass(frozen=True)
class FieldSearch:
    """Candidates are every triple of `x`, `y` and `sizes`.

    Attributes:
        alphas: descending penalties, or None for `RELATIVE_PENALTIES`.
        divisors: from the standard deviations (n_fields, n_channels) of pooled channels, what to divide them by.
    """

    stacks: Sequence[MapStack]
    x: Tensor
    y: Tensor
    sizes: Tensor
    alphas: Tensor | None
    divisors: Callable[[Tensor], Tensor]
    progress: Progress = silent

    def fold_errors(self, features: Tensor, responses: Tensor, folds: list[Tensor]) -> Tensor:
        """Compute mean held-out squared errors (n_voxels, n_penalties), with the fields chosen anew in each fold."""
        errors = []
        for fold in self.progress(folds, "folds"):
            training = other_rows(fold, len(features), features.device)
            x, y = (values - values[training[0]] for values in (features, responses))  # constants become exactly zero
            x = x.sub_(x[training].mean(0))
            y = y.sub_(y[training].mean(0))
            fits = self.fit(x[training], y[training])
            held_out = x[fold]
            parts = []
            for voxels in memory.chunks(y.shape[1], 3 * len(fold) * fits.weights[0, 0].nbytes + x[0].nbytes):
                # (n_voxels, n_channels, n_held_out)
                pooled = pool_each(self.stacks, held_out, fits.fields[:, voxels]).permute(2, 1, 0)
                # (n_voxels, n_penalties, n_held_out)
                residuals = fits.weights[voxels] @ pooled - y[fold, voxels].T[:, None]
                parts.append(residuals.square().sum(2))
            errors.append(torch.cat(parts))
        return (torch.stack(errors).sum(0) / len(features)).nan_to_num(torch.inf, torch.inf)

    def fit(self, features: Tensor, responses: Tensor) -> PooledFits:
        """Choose fields for centred features (n, n_features) and responses (n, n_voxels)."""
        repeats = Repeats.among(features)
        columns = repeats.merged(features).T.contiguous()  # X', (n_features, n)
        totals = responses.square().sum(0)  # y'y
        responses = repeats.merged(responses)
        n, n_voxels = responses.shape
        n_channels = sum(stack.channels for stack in self.stacks)
        n_penalties = len(RELATIVE_PENALTIES if self.alphas is None else self.alphas)
        row_bytes = len(self.x) * n_channels * columns.element_size()
        rows = memory.chunks(len(self.y), row_bytes * (n + 8 * n_channels))
        most_rows = max(part.stop - part.start for part in rows)
        # Wide Gram matrices do not fit in a cache anyway, and their products want many voxels at once.
        parts = memory.cache_chunks(n_voxels, most_rows * row_bytes * min(2, 96 / n_channels), columns.device)
        products = [columns @ responses[:, voxels] for voxels in parts]  # X'y, (n_features, n_chunk)
        widest = max(product.shape[1] for product in products)
        buffers = [memory.empty((most_rows * len(self.x) * n_channels * m,), columns) for m in (max(n, widest), widest)]

        by_penalty = (columns.new_zeros(n_voxels, n_penalties) for _ in range(4))
        fits = PooledFits(
            columns.new_ones(3, n_voxels), columns.new_zeros(n_voxels, n_penalties, n_channels), *by_penalty
        )
        least = torch.full_like(totals, torch.inf)
        # Try the fields of one size, some rows of the lattice at a time.
        for sigma, band in self.progress(list(itertools.product(self.sizes.flip(0), rows)), "fields"):
            lattice = Lattice(self.stacks, self.x, self.y[band], sigma)
            ridges = _Ridges.of(lattice.pool(columns, buffers[0]), repeats.n_trials, self, sigma / self.sizes[-1])
            found = []
            for voxels, product in zip(parts, products, strict=True):
                pooled = lattice.pool(product, buffers[0])  # (n_fields, n_channels, n_chunk)
                # Turn the products to each field's principal components, and take each voxel's best field.
                rotated = torch.bmm(ridges.rotation, pooled, out=buffers[1][: pooled.numel()].view(pooled.shape))
                error, field = ridges.losses(rotated, totals[voxels], buffers[0]).min(0)
                found.append((error, field, rotated[field, :, torch.arange(len(field), device=field.device)]))
            error, field, rotated = joined(found)
            # Solve only for the voxels that have found a better field.
            better = (error < least).nonzero()[:, 0]
            least = torch.minimum(error, least)
            better = better[field[better].argsort()]
            field = field[better]
            place = self.x[field % len(self.x)], self.y[band][field // len(self.x)], sigma.expand(len(field))
            fits.fields[:, better] = torch.stack(place)
            ridges.solve(field, rotated[better], totals[better], fits, better)
        return fits


@dataclass(frozen=True)
class _Ridges:
    """The decompositions of some fields. `rotation` takes pooled channels to scaled principal components."""

    rotation: Tensor  # (n_fields, n_channels, n_channels)
    alphas: Tensor  # (n_fields, n_penalties)
    inverse: Tensor  # 1 / (eigenvalue + alpha), (n_fields, n_penalties, n_channels)
    kept: Tensor  # eigenvalue / (eigenvalue + alpha)
    factors: Tensor  # from the penalised residual to the loss
    n: int

    @classmethod
    def of(cls, pooled: Tensor, n: int, search: FieldSearch, relative_size: Tensor) -> "_Ridges":
        gram = pooled @ pooled.mT  # (n_fields, n_channels, n_channels)
        scale = 1 / search.divisors((gram.diagonal(dim1=1, dim2=2) / n).sqrt())
        gram = gram.mul_(scale[:, :, None]).mul_(scale[:, None])
        total = gram.diagonal(dim1=1, dim2=2).sum(1)
        total = torch.where(total > 0, total, 1)[:, None]
        # Decompose at a trace of 1, and drop the eigenvalues that are only rounding.
        eigenvalues, vectors = eigh(gram.div_(total[:, :, None]))
        rounding = 4 * torch.finfo(gram.dtype).eps * eigenvalues[:, -1:]
        eigenvalues = (eigenvalues * (eigenvalues > rounding) * total)[:, None]
        alphas = total * total.new_tensor(RELATIVE_PENALTIES) if search.alphas is None else search.alphas
        alphas = alphas.expand(len(gram), -1)
        inverse = torch.where(eigenvalues > 0, 1 / (eigenvalues + alphas[:, :, None]), 0)  # 1 / (s² + alpha)
        log_determinant = (eigenvalues / alphas.maximum(1e-12 * total)[:, :, None]).log1p().sum(2)
        # The evidence's log determinant, and the price of a small field, as a factor on the residual squares.
        price = log_determinant - 4 * relative_size.log()
        return cls(vectors.mT * scale[:, None], alphas, inverse, eigenvalues * inverse, (price / (n - 1)).exp(), n)

    def losses(self, rotated: Tensor, totals: Tensor, buffer: Tensor) -> Tensor:
        """Find each field's least loss (n_fields, m) over the penalties, for products (n_fields, n_channels, m)."""
        squared = torch.mul(rotated, rotated, out=buffer[: rotated.numel()].view(rotated.shape))
        residuals = torch.baddbmm(totals, self.inverse, squared, alpha=-1).clamp_min_(SMALLEST_RESIDUAL * self.n)
        return residuals.mul_(self.factors[:, :, None]).amin(1)

    def solve(self, field: Tensor, rotated: Tensor, totals: Tensor, fits: PooledFits, voxels: Tensor) -> None:
        """Write the fits of `voxels`, sorted by their `field`, given their products (n_voxels, n_channels)."""
        if not len(field):
            return
        kept = self.kept[field]  # s² / (s² + alpha), (n_voxels, n_penalties, n_channels)
        gains = self.inverse[field] * rotated[:, None].square()  # z² / (s² + alpha)
        least = SMALLEST_RESIDUAL * self.n
        fits.squares[voxels] = (totals[:, None] - ((2 - kept) * gains).sum(2)).clamp_min(least)
        fits.loss[voxels] = (totals[:, None] - gains.sum(2)).clamp_min(least) * self.factors[field]
        fits.alphas[voxels] = self.alphas[field]
        fits.degrees[voxels] = kept.sum(2)
        # Turn the components' weights back into the channels', field by field.
        distinct, counts = field.unique_consecutive(return_counts=True)
        components = (self.inverse[field] * rotated[:, None]).split(counts.tolist())
        fits.weights[voxels] = torch.cat(
            [component @ self.rotation[f] for component, f in zip(components, distinct.tolist(), strict=True)]
        )
