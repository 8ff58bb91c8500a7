"""Choosing each voxel's penalty along the path of a sparse model, by BIC, by AIC or by cross-validation.

Responses have mean 0 and variance 1. Penalties are per sample, so that they carry over between folds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.arrays import other_rows, steps_like
from brainenc.solvers.sparse.information import aicc, bic

STEP = 0.93  # between neighbouring penalties of a grid
N_STEPS = 96  # down to a thousandth of the largest
LOOK_AHEAD = 4  # steps that must follow the least cross-validated error
BEYOND_BIC = 10  # steps below BIC's choice that are always tried, since the error may rise before it falls
SURCHARGE = 0.2  # on AIC's price of 2, since the least of a whole path's values is low by luck
AIC_TIE = 2.0  # a sparser model wins within this much AIC,
SHARE_FORGONE = 0.05  # or within this share of the gain
SMALLEST_RESIDUAL = 1e-10  # of the variance; below it, rounding would choose the model


def geometric_grid(largest: Tensor) -> Tensor:
    """Make descending penalties (n_voxels, N_STEPS)."""
    return largest[:, None] * STEP ** steps_like(N_STEPS, largest)


class _Least:
    """Each voxel's least `score` so far, and the `penalty` of that model."""

    def __init__(self, score: Tensor, penalty: Tensor) -> None:
        self.score = score
        self.penalty = penalty

    def is_exceeded(self, voxels: Tensor, scores: Tensor, margin: float) -> Tensor:
        """Mark those of some voxels' next models (n_chosen, m) that lie more than `margin` above the least so far."""
        return scores > torch.minimum(scores.cummin(1).values, self.score[voxels, None]) + margin

    def keep(self, voxels: Tensor, scores: Tensor, penalties: Tensor) -> tuple[Tensor, Tensor]:
        """Keep the best of some voxels' models. Returns who has gained, and the best one's place (n_chosen, 1)."""
        least, place = scores.min(1, keepdim=True)
        before = self.score[voxels]
        is_better = least[:, 0] < before
        self.score[voxels] = torch.where(is_better, least[:, 0], before)
        self.penalty[voxels] = torch.where(is_better, penalties.gather(1, place)[:, 0], self.penalty[voxels])
        return is_better, place


class BicSearch:
    """Each voxel's least BIC so far.

    With more features than samples, BIC falls without bound as a model nears a perfect fit. So degrees of freedom
    beyond a quarter of the samples cost double, and no model may spend over half. A path also ends once its BIC is
    above the least by the price of `patience` terms.

    Attributes:
        last: (n_voxels,) the smallest penalty tried.
        by_size: (n_voxels, sizes) the least BIC for each number of terms; inf where the path had no such model.
    """

    def __init__(self, largest: Tensor, n: int, n_terms: int, degrees_each: float, patience: int | None) -> None:
        self._n = n
        self._degrees_each = degrees_each
        self._margin = math.inf if patience is None else patience * degrees_each * math.log(n)
        self._most = min(n_terms, int(n / 2 / degrees_each))
        self.last = largest.clone()
        self._bic = _Least(torch.full_like(largest, torch.inf), largest.clone())
        self.by_size = largest.new_full((len(largest), self._most + 2), torch.inf, dtype=torch.float32)

    def start_at(self, penalties: Tensor) -> None:
        """Name the penalties (n_voxels,) that stand if no model can be scored."""
        self._bic.penalty = penalties.clone()

    def choice(self) -> Tensor:
        """Give each voxel's penalty (n_voxels,)."""
        return self._bic.penalty

    def record(self, voxels: Tensor, penalties: Tensor, squares: Tensor, counts: Tensor, degrees: Tensor) -> Tensor:
        """Record some voxels' next models (n_chosen, m), up to where each path may end. Returns whose paths may end.

        BIC charges each of the `counts` terms in full, and ignores `degrees`, the freedom that shrinkage has left them.
        """
        scores = self._bic_of(squares, counts)
        may_end = (counts > self._most) | self._bic.is_exceeded(voxels, scores, self._margin)
        self._keep(voxels, penalties, counts, scores, _is_past(may_end))
        return may_end.any(1)

    def _bic_of(self, squares: Tensor, counts: Tensor) -> Tensor:
        n = self._n
        charged = counts.to(squares) * self._degrees_each
        # Beyond n / 4 degrees of freedom, each is charged twice.
        scores = bic(squares.clamp_min(SMALLEST_RESIDUAL * n), n, charged + (charged - n / 4).clamp_min(0))
        return scores.masked_fill(counts > self._most, torch.inf)

    def _keep(
        self, voxels: Tensor, penalties: Tensor, counts: Tensor, scores: Tensor, is_past: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Note the BIC of the models that are not past their path's end. Returns what `_Least.keep` does."""
        scores = scores.masked_fill(is_past, torch.inf)
        sizes = counts.clamp_max(self._most + 1)
        self.by_size[voxels] = self.by_size[voxels].scatter_reduce_(1, sizes, scores.float(), "amin")
        self.last[voxels] = penalties.masked_fill(is_past, torch.inf).amin(1)
        return self._bic.keep(voxels, scores, penalties)


def _is_past(may_end: Tensor) -> Tensor:
    """Mark the models (n_chosen, m) after the first at which a path may end."""
    return may_end.cumsum(1) > may_end


class AicSearch(BicSearch):
    """Chooses by the corrected AIC of the effective degrees of freedom, which estimates the error on new stimuli.

    BIC looks for the true terms, and finds none in a weak voxel that pools many. AIC predicts such voxels better, but
    adds needless terms to strong ones. So BIC's model is kept wherever AIC finds it about as good as its own.
    """

    def __init__(self, largest: Tensor, n: int, n_terms: int, degrees_each: float, patience: int | None) -> None:
        super().__init__(largest, n, n_terms, degrees_each, patience)
        self._aic_margin = math.inf if patience is None else patience
        # The empty model has an AIC of 0, since the responses have a variance of 1.
        self._aic = _Least(torch.zeros_like(largest), largest.clone())
        self._aic_at_least_bic = torch.zeros_like(largest)

    def choice(self) -> Tensor:
        allowance = (-SHARE_FORGONE * self._aic.score).clamp_min(AIC_TIE)
        return torch.where(self._aic_at_least_bic <= self._aic.score + allowance, self._bic.penalty, self._aic.penalty)

    def record(self, voxels: Tensor, penalties: Tensor, squares: Tensor, counts: Tensor, degrees: Tensor) -> Tensor:
        is_too_large = counts > self._most
        degrees = degrees.to(squares)
        by_bic = self._bic_of(squares, counts)
        by_aic = aicc(squares.clamp_min(SMALLEST_RESIDUAL * self._n), self._n, degrees) + SURCHARGE * degrees
        by_aic = by_aic.masked_fill(is_too_large, torch.inf)
        # A path ends well past the least of both.
        is_past_bic = self._bic.is_exceeded(voxels, by_bic, self._margin)
        may_end = is_too_large | (is_past_bic & self._aic.is_exceeded(voxels, by_aic, self._aic_margin))
        is_past = _is_past(may_end)

        has_gained, place = self._keep(voxels, penalties, counts, by_bic, is_past)
        at_least_bic = by_aic.gather(1, place)[:, 0]
        self._aic_at_least_bic[voxels] = torch.where(has_gained, at_least_bic, self._aic_at_least_bic[voxels])
        self._aic.keep(voxels, by_aic.masked_fill(is_past, torch.inf), penalties)
        return may_end.any(1)


@dataclass(frozen=True)
class Trace:
    """Along a grid (n_voxels, n_penalties): squared errors (inf where not reached), terms and degrees of freedom."""

    squares: Tensor
    counts: Tensor
    degrees: Tensor

    @classmethod
    def on(cls, grid: Tensor) -> "Trace":
        return cls(torch.full_like(grid, torch.inf), torch.zeros_like(grid, dtype=torch.int64), torch.zeros_like(grid))


class SparseProblem(Protocol):
    """Features (n, n_features) and centred responses (n, n_voxels)."""

    largest: Tensor
    """(n_voxels,), the penalties from which on the models are empty."""

    def search(self, criterion: BicSearch) -> None:
        """Follow each voxel's path until the criterion lets it end."""

    def trace(self, grid: Tensor, lengths: Tensor, held_out: tuple[Tensor, Tensor] | None = None) -> Trace:
        """Fit the first `lengths` (n_voxels,) models of a descending grid. Errors are those on `held_out`, if given."""


MakeProblem = Callable[[Tensor, Tensor], SparseProblem]
Tally = Callable[[int], object]
"""Is told how many further paths have ended."""


def fold_errors(make: MakeProblem, x: Tensor, y: Tensor, folds: list[Tensor], grid: Tensor, lengths: Tensor) -> Tensor:
    """Compute mean held-out squared errors, shaped like the grid. Each fold is centred, and screened, on its own."""
    squares = torch.zeros_like(grid)
    for fold in folds:
        training = other_rows(fold, len(x), x.device)
        seen = y[training] - y[training[0]]  # so that a constant becomes exactly zero
        mean = seen.mean(0)
        held_out = x[fold], y[fold] - y[training[0]] - mean
        squares += make(x[training], seen - mean).trace(grid, lengths, held_out).squares
    return (squares / len(x)).nan_to_num(torch.inf, torch.inf)


def n_to_try(errors: Tensor, shortest: Tensor) -> Tensor:
    """Find how many penalties count: `shortest` (n_voxels,) or more, until the last `LOOK_AHEAD` were no better."""
    is_better = functional.pad(errors[:, 1:] < errors.cummin(1).values[:, :-1], (1, 0))
    places = torch.arange(errors.shape[1], device=errors.device)
    best = (places * is_better).cummax(1).values
    may_end = (places >= best + LOOK_AHEAD) & (places + 1 >= shortest[:, None])
    may_end[:, -1] = True
    return may_end.int().argmax(1) + 1


def errors_fold_by_fold(
    make: MakeProblem, x: Tensor, y: Tensor, folds: list[Tensor], grid: Tensor, shortest: Tensor, guess: Tensor
) -> Tensor:
    """Compute `fold_errors` down to the penalties `guess`, and again for the voxels for which `n_to_try` needs more."""
    is_live = grid[:, 0] > 0
    lengths = ((grid >= guess[:, None]).sum(1) + LOOK_AHEAD).clamp_max(N_STEPS).masked_fill(~is_live, 1)
    errors = torch.full_like(grid, torch.inf)
    unsettled = torch.arange(len(grid), device=grid.device)
    while len(unsettled):
        errors[unsettled] = fold_errors(make, x, y[:, unsettled], folds, grid[unsettled], lengths[unsettled])
        unsettled = ((n_to_try(errors, shortest) > lengths) & is_live).nonzero()[:, 0]
        lengths[unsettled] = (lengths[unsettled] * 3 // 2 + LOOK_AHEAD).clamp_max(N_STEPS)
    return errors


def cross_validate(
    search: BicSearch, largest: Tensor, errors_on: Callable[[Tensor, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Choose the best penalties (n_voxels,) and their errors. `errors_on` takes the grid and its `shortest` lengths."""
    grid = geometric_grid(largest)
    shortest = ((grid >= search.choice()[:, None]).sum(1) + BEYOND_BIC).masked_fill(largest == 0, 1)
    errors = errors_on(grid, shortest)
    is_beyond = torch.arange(N_STEPS, device=grid.device) >= n_to_try(errors, shortest)[:, None]
    least, best = errors.masked_fill(is_beyond, torch.inf).min(1)
    return grid.gather(1, best[:, None])[:, 0], least
