"""V-SPAM, the sparse additive head (Vu et al. 2011, section 4.2)."""

from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from brainenc.core.blocks import Columns
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import first_few, number_between, positive_number, warn_unconverged, whole_number
from brainenc.heads.scaling import scale_responses
from brainenc.heads.sparse import SparseHead
from brainenc.heads.vectors import as_buffer, feature_rows, training_arrays
from brainenc.solvers.sparse.backfitting import MOST_SWEEPS, AdditiveProblem, Functions
from brainenc.solvers.sparse.splines import N_KNOTS, evaluate


class SparseAdditive(SparseHead):
    """Each voxel is a sum of smooth functions of a few features: c + Σ f_j(x_j).

    The functions are natural cubic splines with knots at the deciles of training, and stay level beyond its range.
    The features' units do not matter.

    Args:
        alphas: values of the paper's λ to choose from, or a fixed one: a threshold on a function's Euclidean norm
            over the training samples, in response units. By default steps of 7 % from each voxel's largest.
        n_screened: how many features a voxel may draw on, those most correlated with it.
        degrees: the trace of each smoother, the constant included, and what an active function costs in BIC.
        cv, n_folds: as for `Lasso`. Each fold screens and places its knots anew.
        patience: as for `Lasso`, in functions.
        tolerance: backfitting ends when no function moves by this share of the responses' standard deviation.

    After `fit`: `functions`, and what every `SparseHead` has.
    """

    knots: Tensor
    values: Tensor
    curvatures: Tensor
    feature_mean: Tensor

    def __init__(
        self,
        alphas: Any = None,
        *,
        n_screened: int = 500,
        degrees: float = 4,
        cv: str = "auto",
        n_folds: int = 5,
        patience: int | None = 10,
        tolerance: float = 1e-5,
    ) -> None:
        self.degrees = number_between("degrees", degrees, 2, N_KNOTS)
        super().__init__(alphas, cv, n_folds, patience, self.degrees)
        self.n_screened = whole_number("n_screened", n_screened)
        self.tolerance = positive_number("tolerance", tolerance)
        self._reserve("knots", "values", "curvatures", "feature_mean")

    def methods_text(self, voxel: str) -> str:
        return (
            f"Each {voxel} was fitted by a sparse additive model [@vu2011] of up to {self.n_screened} screened "
            f"features, with smoothing splines of {self.degrees:g} degrees of freedom. {self._choice_of_penalty()}"
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | self._attributes("n_screened", "degrees", "tolerance")

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        x, y = training_arrays(features, responses)
        targets = scale_responses(y, x.device)
        make = partial(AdditiveProblem, n_screened=self.n_screened, degrees=self.degrees, tolerance=self.tolerance)
        found = self._fit_terms(make, _solve, x, targets, targets.scale * len(x) ** 0.5, groups)
        if failed := (~found["converged"]).nonzero()[:, 0].tolist():
            warn_unconverged(
                f"backfitting did not settle within {MOST_SWEEPS} sweeps for {len(failed)} of {y.shape[1]} voxels "
                f"(columns {first_few(failed)}); raise the penalty or the tolerance"
            )
        std = as_buffer(targets.std, x)[self._term_voxels(), None]
        self.knots = found["knots"]
        self.feature_mean = x.mean(0)
        self.values = found["values"] * std
        self.curvatures = found["curvatures"] * std
        return self

    def forward(self, features: Tensor) -> Tensor:
        """Predict differentiably.

        Args:
            features: (n, n_features), as in training.

        Returns:
            Responses (n, n_voxels), in the unit of the training responses.
        """
        self.require_fitted()
        x = feature_rows(features, len(self.feature_mean))
        functions = Functions(self._term_voxels(), self.term_features, self.knots, self.values, self.curvatures)
        return functions.predict(x, self.n_voxels) + self.response_mean.to(x)

    def functions(self, voxel: int, n_points: int = 101) -> tuple[Tensor, Tensor]:
        """Sample a voxel's functions, in the order of `active_features`.

        Args:
            voxel: its column, counted from 0.
            n_points: for each function. They span the training range, with a tenth of them between each two knots.

        Returns:
            Inputs in the features' unit and outputs in the responses', each (n_terms, n_points).
        """
        terms = self._span(self.offsets, voxel)
        knots = self.knots[terms]
        count = whole_number("n_points", n_points, minimum=2)
        places = torch.linspace(0, N_KNOTS - 1, count, dtype=knots.dtype, device=knots.device)
        below = places.floor().clamp_max(N_KNOTS - 2).long()
        inputs = knots[:, below].lerp(knots[:, below + 1], places - below)
        return inputs, evaluate(knots, self.values[terms], self.curvatures[terms], inputs)


def _solve(problem: AdditiveProblem, penalties: Tensor) -> Columns:
    functions, squares = problem.solve(penalties)
    terms = {"counts": functions.voxel.bincount(minlength=len(penalties)), "features": functions.feature}
    splines = {name: getattr(functions, name) for name in ("knots", "values", "curvatures")}
    return terms | splines | {"squares": squares, "converged": problem.converged, "degrees": problem.degrees}
