"""A cheap estimate of the folds' errors, from the features' strongest principal components alone.

GCV takes noise to be independent from sample to sample. Under slow noise and slow features it therefore picks far too
weak a penalty, and the exact errors would need many steps from there. Folds of a small model see that noise.

The small model keeps the leading components, and gives all others their mean eigenvalue, the `floor`:

    XX' + alpha I  ≈  U_m diag(s²_m - floor) U_m' + (floor + alpha) I.

That is ridge on the m features T = U_m √(s²_m - floor), with the floor added to each penalty.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, to_float64
from brainenc.core.devices import eigh
from brainenc.core.memory import column_squares
from brainenc.core.products import product
from brainenc.solvers.ridge.primal_folds import FoldAxes, FoldProducts, errors_near
from brainenc.solvers.ridge.spectrum import Spectrum

COST = 1 / 16  # of one product with the axes of all folds, as a share of one exact error
FEWEST_ROWS = 1000  # with fewer, the exact errors cost little
SLOW_FROM = 4  # standard errors of the correlation between neighbouring samples; below, GCV guesses well
MOST_FOLDS = 32  # more would leave too few components


@dataclass(frozen=True)
class _Fold:
    """The held-out `rows`; their `features` (n_rows, m), centred by the training set and in its `axes`; and more.

    `constant` (n_rows,) is their part of the unit vector that the intercept fits.
    """

    rows: Tensor
    constant: Tensor
    features: Tensor
    axes: FoldAxes

    @classmethod
    def of(cls, components: Tensor, scatter: Tensor, constant: Tensor, rows: Tensor, prototype: Tensor) -> Self:
        """Decompose the training set of the centred float64 `components` T (n, m), whose `scatter` is T'T."""
        held_out = components[rows]
        own_constant = constant[rows]
        training_share = 1 - own_constant.square().sum()
        mean = -(own_constant @ held_out) / training_share  # the training set's, since all rows have the mean 0
        eigenvalues, vectors = eigh(scatter - held_out.T @ held_out - training_share * torch.outer(mean, mean))
        centred = held_out - torch.outer(own_constant, mean)
        axes = FoldAxes.of(eigenvalues.clamp_min(0), vectors, centred.T @ centred).like(prototype)
        features = cast_like(centred @ vectors, prototype)
        return cls(rows.to(prototype.device), cast_like(own_constant, prototype), features, axes)

    def products(self, responses: Tensor, with_components: Tensor) -> FoldProducts:
        """Split y'T (n_voxels, m) of centred `responses` (n, n_voxels) into the training set's part and the fold's."""
        held_out = responses.index_select(0, self.rows)
        mean = -(self.constant @ held_out) / (1 - self.constant.square().sum())
        of_fold = product(held_out.T, self.features, recurring=True)
        seen = product(with_components, self.axes.vectors, recurring=True).sub_(of_fold)
        unseen = of_fold.addr_(mean, self.constant @ self.features, alpha=-1)
        return FoldProducts(self.axes, seen, unseen, column_squares(held_out.addr_(self.constant, mean, alpha=-1)))


class LeadingFolds:
    """The small model's folds, for a spectrum and `folds` of its rows."""

    def __init__(self, spectrum: Spectrum, folds: list[Tensor]) -> None:
        n, rank = spectrum.left.shape
        n_leading = min(rank, round((COST * n * rank / len(folds)) ** 0.5))
        eigenvalues = spectrum.eigenvalues
        self._leading = slice(rank - n_leading, rank)
        self._floor = eigenvalues[: self._leading.start].sum() / (n - 1 - n_leading)
        self._lengths = (eigenvalues[self._leading] - self._floor).clamp_min(0).sqrt()
        components = to_float64(spectrum.left[:, self._leading] * self._lengths)
        scatter = components.T @ components
        constant = to_float64(spectrum.constant[:, 0])
        self._folds = [
            _Fold.of(components, scatter, constant, rows.to(components.device), eigenvalues) for rows in folds
        ]

    @staticmethod
    def repay(spectrum: Spectrum, folds: list[Tensor]) -> bool:
        """Tell whether they save more than they cost."""
        n, rank = spectrum.left.shape
        return n >= FEWEST_ROWS and rank > 0 and len(folds) <= MOST_FOLDS

    def errors(self, responses: Tensor, inside: Tensor, grid: Tensor, starts: Tensor) -> Tensor:
        """Move from the places `starts` (n_voxels,) on the `grid` (n_alphas,) to the small model's least errors.

        `responses` (n, n_voxels) are centred, and `inside` is their Z (rank, n_voxels). Returns sums of squared errors
        (n_alphas, n_voxels), with inf at the places that a voxel passed over.
        """
        with_components = (inside[self._leading].T * self._lengths).contiguous()  # y'T
        folds = [fold.products(responses, with_components) for fold in self._folds]
        return errors_near(folds, grid + self._floor, starts)


def is_slow(responses: Tensor) -> Tensor:
    """Mark the voxels whose centred `responses` (n, n_voxels) are clearly alike from one sample to the next."""
    with_next = torch.linalg.vecdot(responses[1:], responses[:-1], dim=0)
    return with_next * len(responses) ** 0.5 > SLOW_FROM * column_squares(responses)
