"""The Lasso head (Vu et al. 2011, section 4.1)."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

from torch import Tensor
from torch.nn import functional

from brainenc.core.blocks import Columns
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import first_few, warn_unconverged
from brainenc.heads.scaling import scale_features, scale_responses
from brainenc.heads.sparse import SparseHead
from brainenc.heads.vectors import LinearHead, as_buffer, training_arrays
from brainenc.solvers.sparse.lasso import LassoProblem
from brainenc.solvers.sparse.lasso_folds import errors_of_all_folds, suits_all_folds
from brainenc.solvers.sparse.paths import MakeProblem


class Lasso(SparseHead, LinearHead):
    """Sparse linear regression with an intercept and one penalty a voxel, from each voxel's exact path.

    Minimises ||y - Xb - c||² / 2n + alpha ||b||₁, as scikit-learn does, where X holds the scaled features.

    Args:
        alphas: the penalties to choose from, or one fixed penalty. By default AIC and BIC see every knot of the
            path, and cross-validation sees steps of 7 %.
        cv: "bic", which counts the nonzero weights, those beyond n / 4 twice, and allows n / 2; "aic", which takes more
            weights than BIC where they clearly predict better; "kfold"; or "auto", which is "kfold" if any samples
            share a group and "aic" otherwise.
        n_folds: for "kfold". Folds are consecutive blocks of groups.
        patience: a path ends once its BIC is above the least so far by the price of this many weights, and any AIC
            by this much. With None it runs on to n / 2 weights.
        scaling: as for `Ridge`.

    After `fit`: `weights` and `intercept`, and what every `SparseHead` has.

    Example:
        >>> head = Lasso().fit(features, responses)
        >>> 0 in head.active_features(voxel=0)
        True
    """

    term_weights: Tensor

    def __init__(
        self,
        alphas: Any = None,
        *,
        cv: str = "auto",
        n_folds: int = 5,
        patience: int | None = 20,
        scaling: str = "capped",
    ) -> None:
        super().__init__(alphas, cv, n_folds, patience, degrees_each=1)
        self._use_scaling(scaling)
        self._reserve("term_weights")

    def methods_text(self, voxel: str) -> str:
        return f"Each {voxel} was fitted by the Lasso [@tibshirani1996]. {self._choice_of_penalty()}"

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"scaling": self.scaling}

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        x, y = training_arrays(features, responses)
        inputs = scale_features(x, self.scaling, self._shared_units)
        targets = scale_responses(y, x.device)
        found = self._fit_terms(LassoProblem, _solve, inputs.values, targets, targets.scale, groups)
        if failed := (~found["is_optimal"]).nonzero()[:, 0].tolist():
            warn_unconverged(
                f"the Lasso missed its optimality conditions for {len(failed)} of {y.shape[1]} voxels (columns "
                f"{first_few(failed)}); raise the penalty, or remove features that nearly repeat others"
            )
        self._note_scaling([inputs], y)
        response_std = as_buffer(targets.std, x)[self._term_voxels()]
        self.term_weights = as_buffer(found["weights"], x) * response_std
        return self

    @property
    def weights(self) -> Tensor:
        """(n_features, n_voxels), for unscaled features, as `Ridge.weights`. Filled in with zeros on each access."""
        self.require_fitted()
        dense = self.term_weights.new_zeros(len(self.feature_mean), self.n_voxels)
        dense[self.term_features, self._term_voxels()] = self.term_weights / self.feature_scale[self.term_features]
        return dense

    def _fold_errors(
        self, make: MakeProblem, x: Tensor, y: Tensor, folds: list[Tensor], guess: Tensor
    ) -> Callable[[Tensor, Tensor], Tensor]:
        if not suits_all_folds(x, y.shape[1]):
            return super()._fold_errors(make, x, y, folds, guess)
        return partial(errors_of_all_folds, x, y, folds)

    def _linear(self, x: Tensor) -> Tensor:
        features = self.term_features.to(x.device)
        starts = self.offsets[:-1].to(x.device)
        weights = self.term_weights.to(x)
        return functional.embedding_bag(features, x.T.contiguous(), starts, mode="sum", per_sample_weights=weights).T


def _solve(problem: LassoProblem, penalties: Tensor) -> Columns:
    solution = problem.solve(penalties)
    used = solution.weights != 0
    terms = {"counts": used.sum(1), "features": solution.active[used], "weights": solution.weights[used]}
    return terms | {"squares": solution.squares, "is_optimal": solution.is_optimal}
