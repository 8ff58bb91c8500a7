"""What the Lasso and the sparse additive head share: the choice of penalties, and a list of terms for each voxel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.arrays import Labels, cast_like, to_numpy
from brainenc.core.blocks import Columns, over_voxels
from brainenc.core.errors import InputError, one_of, optional, whole_number
from brainenc.core.progress import bar
from brainenc.evaluation import Diagnostic, ScoredModel, residual_trends
from brainenc.heads.penalties import fold_rows, penalty_list, resolve_cv, warn_at_grid_edge
from brainenc.heads.scaling import Scaled
from brainenc.heads.vectors import VectorHead, as_buffer
from brainenc.solvers.sparse.paths import (
    AicSearch,
    BicSearch,
    MakeProblem,
    SparseProblem,
    cross_validate,
    errors_fold_by_fold,
    fold_errors,
)

CRITERIA = ("auto", "aic", "bic", "kfold")


@dataclass(frozen=True)
class Choice:
    """Penalties (n_voxels,) in the solver's unit, what turns them into the user's, and what was seen on the way."""

    penalties: Tensor
    unit: Tensor
    search: BicSearch
    cv_error: Tensor | None


class SparseHead(VectorHead):
    """Voxel v has the terms from `offsets[v]` up to `offsets[v + 1]`, and `term_features` says what each one reads.

    After `fit`, also: `penalties`, `n_terms`, and `training_r2`, the coefficient of determination on the training set.
    Under AIC and BIC there are no folds, and `cv_score` is the estimate of generalised cross-validation.
    """

    offsets: Tensor
    term_features: Tensor
    penalties: Tensor
    training_r2: Tensor
    bic_offsets: Tensor
    bic_values: Tensor

    def __init__(self, alphas: object, cv: str, n_folds: int, patience: int | None, degrees_each: float) -> None:
        super().__init__()
        self.alphas = penalty_list("alphas", alphas)
        self.cv = one_of("cv", cv, CRITERIA)
        self.n_folds = whole_number("n_folds", n_folds, minimum=2)
        self.patience = optional(whole_number, "patience", patience)
        self._degrees_each = degrees_each
        self._chosen_by = "validation"
        self._reserve("offsets", "term_features", "penalties", "training_r2", "bic_offsets", "bic_values")

    def settings(self) -> dict[str, Any]:
        return self._attributes("alphas", "cv", "n_folds", "patience")

    @property
    def n_terms(self) -> Tensor:
        """(n_voxels,), how many features each model uses."""
        self.require_fitted()
        return self.offsets.diff()

    def active_features(self, voxel: int) -> Tensor:
        """List the features that a voxel's model uses.

        Args:
            voxel: its column, counted from 0.

        Returns:
            Indices (n_terms,).
        """
        return self.term_features[self._span(self.offsets, voxel)]

    def bic_path(self, voxel: int) -> tuple[Tensor, Tensor]:
        """Trace a voxel's path.

        Args:
            voxel: its column, counted from 0.

        Returns:
            The numbers of terms (n_sizes,) that were tried, and the least BIC of each, less that of the empty model.
        """
        values = self.bic_values[self._span(self.bic_offsets, voxel)]
        sizes = values.isfinite().nonzero()[:, 0]
        return sizes, values[sizes]

    def voxel_statistics(self) -> dict[str, Tensor]:
        return super().voxel_statistics() | {"penalty": self.penalties} | self._attributes("n_terms", "training_r2")

    def diagnose(self, scored: ScoredModel) -> Diagnostic:
        trends = residual_trends(scored.training.responses, scored.model.predict(scored.training.stimuli))
        curvature = to_numpy(trends.curvature)
        known = curvature[np.isfinite(curvature)]
        counts = to_numpy(self.n_terms)
        used = counts[counts > 0]
        summary = {
            "n_with_terms": len(used),
            "median_terms": float(np.median(used)) if len(used) else 0,
            "most_terms": int(counts.max()),
            "median_residual_curvature": float(np.median(known)) if len(known) else np.nan,
        }
        return Diagnostic("sparsity", summary, {"residual_curvature": curvature}, details=trends)

    def _choice_of_penalty(self) -> str:
        """Say how the penalty was chosen, for the methods paragraph."""
        if self.alphas is not None and len(self.alphas) == 1:
            return "Its regularisation parameter was fixed."
        return f"Its regularisation parameter was chosen by {self._chosen_by} within the training set."

    def _span(self, offsets: Tensor, voxel: int) -> slice:
        self.require_fitted()
        if whole_number("voxel", voxel, minimum=0) >= self.n_voxels:
            raise InputError(f"there is no voxel {voxel}; the head has {self.n_voxels}, counted from 0")
        return slice(*offsets[voxel : voxel + 2].tolist())

    def _term_voxels(self) -> Tensor:
        """Find the voxel that each term belongs to."""
        terms = torch.arange(len(self.term_features), device=self.offsets.device)
        return torch.searchsorted(self.offsets, terms, right=True) - 1

    def _fit_terms(
        self,
        make_problem: Callable[..., SparseProblem],
        solve: Callable[[Any, Tensor], Columns],
        x: Tensor,
        targets: Scaled,
        unit: Tensor,
        groups: Labels | None,
    ) -> Columns:
        """Fit blocks of voxels, and fill in what every sparse head has. Returns the joined results of `solve`.

        Given a problem and its penalties, that returns each voxel's "counts" of terms and "squares" of z-scored
        residuals, any effective "degrees", and the terms' "features". `unit` (n_voxels,) is the user's penalty for 1
        of the solver's.
        """
        by_folds = resolve_cv(self.cv, "bic" if self.cv == "bic" else "aic", groups, len(x)) == "kfold"
        folds = fold_rows(groups, len(x), self.n_folds, x.device) if by_folds else []
        criterion = "BIC" if self.cv == "bic" else "AIC, where that was clearly better than BIC,"
        self._chosen_by = f"{len(folds)}-fold cross-validation" if by_folds else criterion

        def fit(voxels: slice) -> Columns:
            y = targets[:, voxels]
            problem = make(x, y)
            choice = self._choose(make, problem, x, y, unit[voxels], folds)
            by_size = choice.search.by_size.to(x.device)
            up_to_last_tried = by_size.isfinite().flip(1).cummax(1).values.flip(1)
            tried = up_to_last_tried & (targets.std[voxels] > 0)[:, None]
            columns = {"penalties": choice.penalties * choice.unit, "n_sizes": tried.sum(1), "bic": by_size[tried]}
            if choice.cv_error is not None:
                columns["cv"] = choice.cv_error
            return solve(problem, choice.penalties) | columns

        with bar("paths", unit="path") as progress:
            make = partial(make_problem, count_ended=progress.update)
            found = over_voxels(fit, targets.source[:], [type(self).__name__, self.settings(), x, *folds])
        self._note_terms(found, targets, x)
        return found

    def _choose(
        self, make: MakeProblem, problem: SparseProblem, x: Tensor, y: Tensor, unit: Tensor, folds: list[Tensor]
    ) -> Choice:
        """Choose each voxel's penalty: on `folds`, or without them by AIC or BIC. `problem` is `make(x, y)`."""
        largest = problem.largest
        unit = cast_like(unit, largest)
        kind = BicSearch if folds or self.cv == "bic" else AicSearch
        search = kind(largest, len(x), x.shape[1], self._degrees_each, self.patience)
        if self.alphas is None:
            problem.search(search)
            if not folds:
                return Choice(search.choice(), unit, search, None)
            penalties, errors = cross_validate(search, largest, self._fold_errors(make, x, y, folds, search.last))
            return Choice(penalties, unit, search, errors)

        grid = largest.new_tensor(sorted(set(self.alphas), reverse=True)) / unit[:, None]
        lengths = torch.full_like(largest, grid.shape[1], dtype=torch.int64)
        if folds:
            errors, best = fold_errors(make, x, y, folds, grid, lengths).min(1)
            return Choice(grid.gather(1, best[:, None])[:, 0], unit, search, errors)
        if grid.shape[1] == 1:
            return Choice(grid[:, 0], unit, search, None)
        search.start_at(grid[:, 0])
        trace = problem.trace(grid, lengths)
        voxels = torch.arange(len(grid), device=grid.device)
        for step in range(grid.shape[1]):  # one at a time, since every given penalty counts, also past a path's end
            search.record(voxels, *(values[:, [step]] for values in (grid, trace.squares, trace.counts, trace.degrees)))
        return Choice(search.choice(), unit, search, None)

    def _fold_errors(
        self, make: MakeProblem, x: Tensor, y: Tensor, folds: list[Tensor], guess: Tensor
    ) -> Callable[[Tensor, Tensor], Tensor]:
        return partial(errors_fold_by_fold, make, x, y, folds, guess=guess)

    def _note_terms(self, found: Columns, targets: Scaled, features: Tensor) -> None:
        n = len(features)
        squares = found["squares"]
        degrees = found["counts"].to(squares) * self._degrees_each
        if self.cv != "bic":  # which reports what it charged, as the paper does
            degrees = found.get("degrees", degrees).to(squares)
        residual_degrees = (n - 1 - degrees).clamp_min(1)
        gcv = torch.where(
            degrees < n - 1, n * squares / residual_degrees.square(), torch.inf
        )  # a saturated model shows nothing
        self._note_statistics(targets, features, degrees, squares / residual_degrees, found.get("cv", gcv))
        self.offsets = _offsets(found["counts"]).to(features.device)
        self.term_features = found["features"].to(features.device)
        self.penalties = self._where_fitted(found["penalties"])
        self.training_r2 = self._where_fitted(1 - squares / n)
        self.bic_offsets = _offsets(found["n_sizes"])
        self.bic_values = as_buffer(found["bic"], features)
        if self.alphas is not None:
            warn_at_grid_edge(self.alphas, self.cv_score, self.penalties <= min(self.alphas) * (1 + 1e-6))


def _offsets(counts: Tensor) -> Tensor:
    return functional.pad(counts.cumsum(0), (1, 0))
