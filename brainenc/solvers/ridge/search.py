"""The choice of each voxel's penalty on one spectrum, by any criterion.

GCV gives the errors at all penalties for next to nothing. Exact held-out errors are dear, so for those a voxel does a
`walk` that starts at a cheap guess.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, other_rows, to_float64
from brainenc.core.memory import budget, chunks, empty
from brainenc.core.products import product
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.dual import VoxelFits, best_fits, can_compare
from brainenc.solvers.ridge.held_out import Folds, Singles, held_out_residuals, safe_penalty
from brainenc.solvers.ridge.leading_folds import LeadingFolds, is_slow
from brainenc.solvers.ridge.neighbours import FEWEST_COMPONENTS
from brainenc.solvers.ridge.spectrum import Spectrum, exact_spectrum
from brainenc.solvers.ridge.validation import (
    Projection,
    distances_from_expected_fit,
    for_voxels,
    gcv_errors,
    least_error,
    unfitted_share,
    voxel_chunks,
)
from brainenc.solvers.ridge.walk import PenaltyPath, Walk, batch_size

FEWEST_TO_WALK = 400  # rows; with fewer, trying every penalty costs little
LEAST_KEPT_IN_FLOAT32 = 1e-3
STEPS_OF_A_WALK = 4  # exact errors that a voxel needs, with the cost of its start
MOST_FITTED_AT_START = 0.9  # of the grid's most degrees of freedom; beyond lies a plateau, with no slope to follow
CHOOSERS = {"stimuli": gcv_errors, "likelihood": distances_from_expected_fit}


@dataclass(frozen=True)
class Validation:
    """How penalties are judged.

    `criterion` is "gcv", "loo", "kfold", "stimuli" or "likelihood". With the last two, GCV or the marginal likelihood
    chooses, and the error is that of leaving out a row.
    `folds` hold trials, on the CPU. Without them, rows are left out one at a time.
    """

    criterion: str
    repeats: Repeats
    folds: list[Tensor] | None
    exhaustive: bool

    def scheme(self, spectrum: Spectrum) -> Singles | Folds:
        if self.folds is None:
            return Singles(spectrum, pooled=self.criterion == "gcv")
        return Folds(spectrum, self.folds_of_rows())

    def is_always_resolved(self, spectrum: Spectrum) -> bool:
        """Tell whether the held-out errors are sums of squares, which float32 resolves at any penalty."""
        return self.folds is None and (self.criterion == "gcv" or not spectrum.n_unspanned)

    def is_resolved(self, spectrum: Spectrum, chosen: Tensor) -> bool:
        """Tell whether a float32 spectrum resolves the held-out errors at the `chosen` penalties."""
        if self.is_always_resolved(spectrum) or (not spectrum.n_unspanned and can_compare(spectrum, chosen)):
            return True
        # Rounding errors in R_ff are about eps, so it must stay clear of 0.
        share = unfitted_share(spectrum.eigenvalues, chosen.min()[None])[:, 0]
        return self.scheme(spectrum).keeps_more_than(LEAST_KEPT_IN_FLOAT32, share)

    def folds_of_rows(self) -> list[Tensor]:
        return [self.repeats.rows_of(fold) for fold in self.folds or ()]


class Search:
    """The search for each voxel's penalty on one spectrum. It keeps what blocks of voxels have in common."""

    def __init__(self, validation: Validation, spectrum: Spectrum, alphas: Tensor, n_voxels: int) -> None:
        """`alphas` is a grid (n_alphas, 1), or one penalty a voxel (1, n_voxels)."""
        self._validation = validation
        self._spectrum = spectrum
        self._alphas = alphas
        self._n_voxels = n_voxels
        self._grid = alphas[:, 0]
        is_grid = alphas.shape[1] == 1
        # The closed form for folds needs a shared grid, with penalties large enough to invert R_ff.
        self._refits = validation.folds is not None and not (is_grid and alphas.min() > safe_penalty(spectrum))
        may_walk = validation.criterion in ("loo", "kfold") and not validation.exhaustive
        self._walks = may_walk and is_grid and not self._refits and len(spectrum.left) >= FEWEST_TO_WALK
        self._estimates = self._walks and len(spectrum.eigenvalues) >= FEWEST_COMPONENTS  # its neighbours' errors

    def bytes_each(self) -> float:
        """Count what a voxel takes in a block."""
        validation = self._validation
        n_copies = 6 if self._estimates else 3  # estimates also keep the responses, and more for each batch
        needed = n_copies * validation.repeats.n_trials * self._grid.element_size()
        if validation.folds is None or (self._walks and len(self._grid) <= self._path.n_inverses):
            return needed
        # The folds are set up anew for each block, which takes about as long as `rank` voxels.
        return min(needed, budget() / max(2 * len(self._spectrum.eigenvalues), 1))

    def fits(self, read: Callable[[slice], Tensor], block: slice) -> VoxelFits:
        """Fit a block of voxels at their best penalties. `read` gives some voxels' z-scores (n_trials, n_chosen)."""
        repeats = self._validation.repeats
        alphas = for_voxels(self._alphas, block)
        if self._walks:
            data, within, errors = self._walked(read, block)
        else:
            responses, within = repeats.split(read(block))
            data = self._cleared(Projection.of(responses, self._spectrum))
            del responses  # to make room
            errors = self._errors(data, alphas)
        return best_fits(data, errors, alphas).of_trials(repeats, within)

    def _walked(self, read: Callable[[slice], Tensor], block: slice) -> tuple[Projection, Tensor, Tensor]:
        """Walk a block of voxels. Returns their projection, their squares within the repeats, and their errors."""
        spectrum = self._spectrum
        n, rank = spectrum.left.shape
        n_voxels = block.stop - block.start
        # The walk picks voxels, so each one's values lie side by side.
        responses = empty((n_voxels, n), self._grid).T if self._estimates else None
        inside = empty((n_voxels, rank), self._grid).T
        outside = empty((n_voxels, n), self._grid).T if spectrum.n_unspanned else None
        within = self._grid.new_empty(n_voxels)
        starts = torch.empty_like(within, dtype=torch.int64)
        for some in chunks(n_voxels, 1, batch_size(spectrum)):
            trials = read(slice(block.start + some.start, block.start + some.stop))
            rows, within[some] = self._validation.repeats.split(trials)
            by_voxels = rows.T.contiguous()
            if responses is not None:
                responses.T[some] = by_voxels
            part = self._cleared(Projection.of_rows(by_voxels, spectrum))
            starts[some] = self._starts(part, rows)
            inside[:, some] = part.inside
            if outside is not None and part.outside is not None:
                outside[:, some] = part.outside
        del trials, rows, by_voxels, part  # to make room
        data = Projection(spectrum, inside, outside)
        return data, within, Walk(self._path, data, responses).downhill(starts)

    def _cleared(self, data: Projection) -> Projection:
        """Take out of y_out the samples that the features can fit on their own. Rounding must not give them a part."""
        if data.outside is not None and self._validation.criterion != "gcv" and isinstance(self._scheme, Singles):
            self._scheme.unspanned *= self._scheme.unspanned > 1e-10
            data.outside.mul_(self._scheme.unspanned[:, None] > 0)
        return data

    def _starts(self, data: Projection, responses: Tensor) -> Tensor:
        """Guess the best places (n_voxels,) on the grid, for centred `responses` whose projection is `data`."""
        if isinstance(self._scheme, Singles):
            return self._off_the_plateau(least_error(_rough_left_out(data, self._grid, self._scheme)))
        places = self._off_the_plateau(least_error(gcv_errors(data, self._alphas)))
        if len(self._grid) <= STEPS_OF_A_WALK:
            return places
        is_misled = is_slow(responses)
        if not is_misled.any() or self._leading_folds is None:
            return places
        estimates = self._leading_folds.errors(responses, data.inside, self._grid, places)
        return torch.where(is_misled, self._off_the_plateau(least_error(estimates)), places)

    def _errors(self, data: Projection, alphas: Tensor) -> Tensor:
        """Compute mean squared errors (len(alphas), n_voxels), with inf for a penalty that a voxel did not try."""
        criterion = self._validation.criterion
        if criterion == "gcv":
            return gcv_errors(data, alphas)
        if self._refits:
            return _squares_by_refitting(data, alphas, self._validation.folds_of_rows()) / data.n
        if alphas.shape[1] > 1:
            return held_out_residuals(data, alphas[0], self._scheme).square().mean(1)[None]
        if criterion in CHOOSERS:
            assert isinstance(self._scheme, Singles)
            return _left_out_at(data, alphas[:, 0], least_error(CHOOSERS[criterion](data, alphas)), self._scheme)
        return Walk(self._path, data).everywhere()

    @cached_property
    def _scheme(self) -> Singles | Folds:
        return self._validation.scheme(self._spectrum)

    @cached_property
    def _leading_folds(self) -> LeadingFolds | None:
        folds = self._validation.folds_of_rows()
        return LeadingFolds(self._spectrum, folds) if LeadingFolds.repay(self._spectrum, folds) else None

    @cached_property
    def _path(self) -> PenaltyPath:
        return PenaltyPath(self._spectrum, self._grid, self._scheme, self._n_voxels)

    def _off_the_plateau(self, places: Tensor) -> Tensor:
        """Move places on the grid up to where the error has a slope to follow."""
        degrees = (1 - self._path.shares).sum(1)
        first = (degrees > MOST_FITTED_AT_START * degrees[0]).sum()
        return places.maximum(first).clamp_max(len(self._grid) - 1)


def _rough_left_out(data: Projection, grid: Tensor, scheme: Singles) -> Tensor:
    """Approximate leave-one-out by Σ (Ry)² / R_ii², without cross terms.

    It beats GCV as a guess where leverages differ.
    """
    shares = unfitted_share(data.eigenvalues, grid)
    of_rows = scheme.diagonals(shares) ** -2
    of_components = (scheme.leverage.T @ of_rows) * shares.square()
    inside = torch.cat([of_components.T @ data.inside[:, voxels].square() for voxels in voxel_chunks(data)], 1)
    return inside + torch.outer(of_rows.mean(0), data.outside_squares())


def _left_out_at(data: Projection, grid: Tensor, places: Tensor, scheme: Singles) -> Tensor:
    """Compute leave-one-out errors (n_alphas, n_voxels) at one penalty for each voxel, and inf at the others."""
    shares = unfitted_share(data.eigenvalues, grid)  # g, (rank, n_alphas)
    diagonals = scheme.diagonals(shares)  # R_ii, (n, n_alphas)
    errors = grid.new_full((len(grid), len(places)), torch.inf)
    for start in range(0, len(places), size := batch_size(data.spectrum)):
        voxels = slice(start, start + size)
        # Products with a voxel's row of the identity pick its column, many times faster than indexing does.
        picks = torch.eye(len(grid), dtype=grid.dtype, device=grid.device)[:, places[voxels]]
        unfitted = (shares @ picks).mul_(data.inside[:, voxels])
        # Ry, (n, n_batch)
        training = product(data.spectrum.left_by_rows, unfitted, recurring=unfitted.shape[1] == size)
        if data.outside is not None:
            training += data.outside[:, voxels]
        squares = training.div_(diagonals @ picks).square_()
        errors[:, voxels].scatter_(0, places[None, voxels], squares.mean(0, keepdim=True))
    return errors


def _squares_by_refitting(data: Projection, alphas: Tensor, folds: list[Tensor]) -> Tensor:
    """Decompose each fold's training set, on the principal components, which ridge cannot tell from the features."""
    left = to_float64(data.spectrum.left)
    components = left * to_float64(data.spectrum.eigenvalues).sqrt()  # (n, rank)
    responses = left @ to_float64(data.inside)  # (n, n_voxels)
    alphas = to_float64(alphas)
    constant = to_float64(data.spectrum.constant)
    folds = [fold.to(left.device) for fold in folds]
    if data.outside is not None:
        responses += data.outside
    if components.shape[1] == 0:
        components = left.new_zeros(len(left), 1)
    squares = responses.new_zeros(len(alphas), responses.shape[1])
    for fold in folds:
        training = other_rows(fold, len(left), left.device)
        length = constant[training].norm()
        averaging = constant[training].T / length**2  # gives the training mean, in units of the constant
        centred = components - constant * (averaging @ components[training])
        # Decompose the training rows, and express the held-out ones in their axes.
        spectrum = exact_spectrum(centred[training], constant[training] / length)
        held_out = centred[fold] @ spectrum.right_vectors(centred[training])
        # What is left of constant features after centring is rounding error, and must not be fitted.
        real = spectrum.eigenvalues > components.square().sum() * torch.finfo(left.dtype).eps
        eigenvalues = spectrum.eigenvalues[:, None]
        singular = (spectrum.eigenvalues.sqrt() * real)[:, None]
        for voxels in voxel_chunks(data, data.n):
            seen = responses[training, voxels]
            mean = averaging @ seen
            inside = spectrum.left.T @ (seen - constant[training] * mean)  # Z, (rank, n_chunk)
            targets = responses[fold, voxels] - constant[fold] * mean
            for index, row in enumerate(alphas):
                coefficients = inside * (singular / (eigenvalues + for_voxels(row, voxels)))
                errors = torch.addmm(targets, held_out, coefficients, alpha=-1)
                squares[index, voxels] += errors.square_().sum(0)
    return cast_like(squares, data.inside)
