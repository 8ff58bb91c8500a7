"""Each voxel's held-out errors along the grid of penalties, as far as they are needed to find the least.

GCV gives all of them for next to nothing, while an exact error costs a product with U for each voxel and penalty. So a
voxel starts from GCV's choice, and walks along the grid until the exact error rises on both sides.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, other_rows, to_float64
from brainenc.core.memory import items_that_fit
from brainenc.core.products import product
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.dual import can_compare
from brainenc.solvers.ridge.held_out import (
    Folds,
    Inverse,
    Singles,
    held_out_residuals,
    safe_penalty,
    training_residuals,
)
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

FEWEST_TO_WALK = 400  # rows; with fewer, trying every penalty costs little
LEAST_KEPT_IN_FLOAT32 = 1e-3
BATCH_STEP = 64  # voxels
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
        return Folds(spectrum, self._folds_of_rows())

    def errors(self, data: Projection, alphas: Tensor, inverses: dict[int, Inverse]) -> Tensor:
        """Compute mean squared errors (len(alphas), n_voxels), with inf for a penalty that a voxel did not try.

        `inverses` starts empty, and keeps the folds' inverses for the next block of voxels with this spectrum and grid.
        """
        if self.criterion == "gcv":
            return gcv_errors(data, alphas)
        is_grid = alphas.shape[1] == 1
        # The closed form needs a shared grid, with penalties large enough to invert R_ff.
        if self.folds is not None and not (is_grid and alphas.min() > safe_penalty(data.spectrum)):
            return _squares_by_refitting(data, alphas, self._folds_of_rows()) / data.n
        scheme = self.scheme(data.spectrum)
        if isinstance(scheme, Singles) and data.outside is not None:
            # A sample that the features can fit on its own has no part in y_out; rounding must not give it one.
            scheme.unspanned *= scheme.unspanned > 1e-10
            data.outside.mul_(scheme.unspanned[:, None] > 0)
        if not is_grid:
            return held_out_residuals(data, alphas[0], scheme).square().mean(1)[None]

        if self.criterion in CHOOSERS:
            assert isinstance(scheme, Singles)
            return _left_out_at(data, alphas[:, 0], least_error(CHOOSERS[self.criterion](data, alphas)), scheme)
        # Walk along the grid from the best cheap guess.
        walk = _Walk(data, alphas[:, 0], scheme, inverses)
        if self.exhaustive or data.n < FEWEST_TO_WALK:
            walk.everywhere()
        elif isinstance(scheme, Singles):
            walk.downhill(least_error(_rough_left_out(data, alphas[:, 0], scheme)))
        else:
            walk.downhill(least_error(gcv_errors(data, alphas)))
        return walk.errors

    def is_resolved(self, spectrum: Spectrum, chosen: Tensor) -> bool:
        """Tell whether a float32 spectrum resolves the held-out errors at the `chosen` penalties."""
        if not spectrum.n_unspanned:
            return can_compare(spectrum, chosen)
        # R_ff is then found by a subtraction from 1, so it must stay clear of 0.
        share = unfitted_share(spectrum.eigenvalues, chosen.min()[None])[:, 0]
        return self.criterion == "gcv" or self.scheme(spectrum).keeps_more_than(LEAST_KEPT_IN_FLOAT32, share)

    def _folds_of_rows(self) -> list[Tensor]:
        return [self.repeats.rows_of(fold) for fold in self.folds or ()]


class _Walk:
    """The `errors` (n_alphas, n_voxels) found so far. Voxels that need the same penalty try it together."""

    def __init__(self, data: Projection, grid: Tensor, scheme: Singles | Folds, inverses: dict[int, Inverse]) -> None:
        # With a voxel's values side by side in memory, picking some voxels is a plain copy.
        self._data = replace(data, inside=data.inside.T.contiguous().T)
        self._shares = unfitted_share(data.eigenvalues, grid).T.contiguous()
        self._scheme = scheme
        self._inverses = inverses
        self._batch_size = _batch_size(data)
        self.errors = grid.new_full((len(grid), data.inside.shape[1]), torch.inf)
        self._is_tried = torch.zeros_like(self.errors, dtype=torch.bool)

    def everywhere(self) -> None:
        voxels = torch.arange(self.errors.shape[1], device=self.errors.device)
        for place in range(len(self.errors)):
            self._measure(place, voxels)

    def downhill(self, guesses: Tensor) -> None:
        """Walk along the grid until each voxel's best penalty lies between two worse ones, or at an end."""
        degrees = (1 - self._shares).sum(1)
        strongest = len(self.errors) - 1
        starts = guesses.maximum((degrees > MOST_FITTED_AT_START * degrees[0]).sum()).clamp_max(strongest)
        for place in range(len(self.errors)):
            self._try(place, (starts == place) | ((starts < place) & (least_error(self.errors) == place - 1)))
        self._towards_weaker()
        # A dip that is no better than predicting the mean may hide a deeper one among the strong penalties.
        squares = torch.linalg.vector_norm(self._data.inside, dim=0).square() + self._data.outside_squares()
        self._try(strongest, self.errors.amin(0) > squares / self._data.n)
        self._towards_weaker()

    def _towards_weaker(self) -> None:
        for place in reversed(range(len(self.errors) - 1)):
            self._try(place, least_error(self.errors) == place + 1)

    def _try(self, place: int, is_wanted: Tensor) -> None:
        voxels = (is_wanted & ~self._is_tried[place]).nonzero()[:, 0]
        self._is_tried[place] |= is_wanted
        self._measure(place, voxels)

    def _inverse(self, place: int) -> Inverse:
        if place not in self._inverses:
            if len(self._inverses) >= items_that_fit(2 * self._scheme.inverse_bytes):  # they outlive the block
                del self._inverses[next(iter(self._inverses))]  # the oldest
            self._inverses[place] = self._scheme.inverse(self._shares[place], recurring=True)
        return self._inverses[place]

    def _measure(self, place: int, voxels: Tensor) -> None:
        for start in range(0, len(voxels), self._batch_size):
            batch = voxels[start : start + self._batch_size]
            is_wide = len(batch) >= BATCH_STEP // 2 and self._batch_size >= BATCH_STEP
            if is_wide:  # filled up with copies, so that few shapes recur
                batch = torch.cat([batch, batch[-1:].expand(-len(batch) % BATCH_STEP)])
            training = training_residuals(self._data, batch, self._shares[place], is_wide)
            errors = self._inverse(place)(training).square_().mean(0)
            n_real = min(self._batch_size, len(voxels) - start)
            self.errors[place, batch[:n_real]] = errors[:n_real].nan_to_num(torch.inf, torch.inf)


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
    for start in range(0, len(places), size := _batch_size(data)):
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


def _batch_size(data: Projection) -> int:
    affordable = items_that_fit(16 * data.n * data.inside.element_size())
    if data.inside.is_cpu:  # larger batches only leave the cache
        affordable = min(affordable, 8 * BATCH_STEP)
    return affordable // BATCH_STEP * BATCH_STEP or affordable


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
