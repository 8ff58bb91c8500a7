"""The ridge head (Güçlü and van Gerven 2014, eq. 13-19)."""

from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, as_tensor, require_finite, require_paired, to_numpy
from brainenc.core.errors import InputError, one_of, warn, whole_number
from brainenc.data.splits import group_codes, grouped_folds
from brainenc.heads.base import Head
from brainenc.heads.scaling import (
    FEATURE_SCALINGS,
    Scaled,
    ScaledWithGradient,
    extrapolation_limits,
    scale_features,
    scale_responses,
)
from brainenc.solvers.ridge import Criterion, RidgeSolution, solve_ridge
from brainenc.solvers.ridge_gradient import Folds, HeldOutError, Singles
from brainenc.solvers.ridge_validation import Projection, fold_errors, gcv_errors, leave_one_out_errors

CRITERIA = ("gcv", "loo", "kfold")
WELL_PREDICTED = 0.1


class Ridge(Head):
    """Ridge regression with an intercept and one penalty a voxel, in closed form.

    Minimises ||y - Xb - c||² + alpha ||b||², where X holds the scaled features.

    Args:
        alphas: the penalties to choose from, or one fixed penalty. By default `n_alphas` of them are laid out by
            effective degrees of freedom, with more in any wide gap.
        voxel_alphas: one fixed penalty for each voxel, instead of `alphas`.
        cv: "gcv"; "loo", which leaves out one sample, or one group if there are groups; "kfold"; or "auto",
            which is "kfold" if any samples share a group and "gcv" otherwise.
        n_folds: for "kfold". Folds are consecutive blocks of groups.
        scaling: "capped" shrinks features whose standard deviation is over twice the mean one, magnifies none, and
            does not extrapolate far along nearly constant ones; "zscore" is the papers' choice; "none" only centres.

    After `fit`, besides the statistics of every `Head`: `weights`, `intercept`, `penalties` and `penalty_grid`.
    """

    feature_mean: Tensor
    feature_scale: Tensor
    feature_limit: Tensor
    response_range: Tensor
    basis: Tensor
    rotation: Tensor
    coefficients: Tensor
    penalties: Tensor
    penalty_grid: Tensor

    def __init__(
        self,
        alphas: Any = None,
        *,
        voxel_alphas: Any = None,
        n_alphas: int = 32,
        cv: str = "auto",
        n_folds: int = 5,
        scaling: str = "capped",
    ) -> None:
        super().__init__()
        if alphas is not None and voxel_alphas is not None:
            raise InputError("give alphas or voxel_alphas, not both")
        self.alphas = _penalty_list("alphas", alphas)
        self.voxel_alphas = _penalty_list("voxel_alphas", voxel_alphas, allow_nan=True)
        self.n_alphas = whole_number("n_alphas", n_alphas, minimum=2)
        self.cv = one_of("cv", cv, ("auto", *CRITERIA))
        self.n_folds = whole_number("n_folds", n_folds, minimum=2)
        self.scaling = one_of("scaling", scaling, FEATURE_SCALINGS)
        self._reserve("feature_mean", "feature_scale", "feature_limit", "response_range")
        self._reserve("basis", "rotation", "coefficients", "penalties", "penalty_grid")

    def settings(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("alphas", "voxel_alphas", "n_alphas", "cv", "n_folds", "scaling")}

    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        """Fit responses (n, n_voxels) on features (n, n_features), on the features' device. Maps are flattened."""
        self._fit(features, responses, groups)
        return self

    def fit_and_validate(self, features: Tensor, responses: Any, groups: Any = None, criterion: str = "loo") -> Tensor:
        """`fit`, then each voxel's exact held-out squared error (n_voxels,), differentiable in the features.

        Errors are shares of the response variance, and 0 for a voxel that cannot be fitted. `criterion` is "loo",
        "gcv" or "kfold", as for `cv`, which still decides how the penalties are chosen.
        """
        x = as_tensor(features, "features")
        one_of("criterion", criterion, CRITERIA)
        inputs, targets, solution = self._fit(x, responses, groups)
        spectrum, folds = solution.spectrum, self._folds(criterion, groups, len(x))
        like = spectrum.left
        scheme: Singles | Folds = Singles(spectrum, pooled=criterion == "gcv")
        if folds is not None:
            scheme = Folds(spectrum, [torch.from_numpy(fold).to(like.device) for fold in folds])
        scaled = ScaledWithGradient.apply(x.reshape(len(x), -1), inputs, self.scaling).to(like.device).to(like.dtype)
        data = Projection.of(targets.values.to(like.device).to(like.dtype), spectrum)
        on_default_grid = self.alphas is None and self.voxel_alphas is None
        return HeldOutError.apply(scaled, data, solution.alphas, scheme, on_default_grid).to(x.dtype).to(x.device)

    def _folds(self, criterion: str, groups: Any, n: int) -> list[np.ndarray] | None:
        """The samples that a criterion leaves out together, or None if it takes them one by one."""
        codes = np.arange(n) if groups is None else group_codes(groups, n)
        n_groups = int(codes.max()) + 1
        if criterion == "gcv" or (criterion == "loo" and n_groups == n):
            return None
        return grouped_folds(codes, n_groups if criterion == "loo" else self.n_folds)

    @torch.no_grad()
    def _fit(self, features: Any, responses: Any, groups: Any) -> tuple[Scaled, Scaled, RidgeSolution]:
        x, y = as_tensor(features, "features").detach(), as_responses(responses)
        if x.ndim == 0 or x.numel() == 0:
            raise InputError(f"features must have shape (n_stimuli, n_features); got {tuple(x.shape)}")
        require_paired(x.shape, y.shape)
        x = x.reshape(len(x), -1)
        if len(x) < 2:
            raise InputError("ridge needs at least 2 training stimuli; got 1")
        require_finite(x, "features")
        alphas, criterion = self._candidates(y.shape[1]), self._criterion(groups, len(x))

        inputs, targets = scale_features(x, self.scaling), scale_responses(y, x.device)
        usable = targets.std > 0
        if self.voxel_alphas is not None and (np.isnan(self.voxel_alphas) & to_numpy(usable)).any():
            raise InputError("voxel_alphas holds NaN for a voxel that can be fitted; give it a penalty")
        solution = solve_ridge(inputs.values, targets.values, alphas, criterion)

        def own(values: Tensor | None) -> Tensor:
            return x.new_empty(0) if values is None else values.to(x.dtype).to(x.device).contiguous()

        def where_usable(values: Tensor, otherwise: Tensor | float = torch.nan) -> Tensor:
            return torch.where(usable, own(values), otherwise)

        self.feature_mean, self.feature_scale = inputs.mean, inputs.scale
        self.feature_limit = own(extrapolation_limits(inputs) if self.scaling == "capped" else None)
        self.response_mean = own(targets.mean)
        zero_or_nan = self.response_mean * 0
        self.response_std = where_usable(targets.std, zero_or_nan)
        self.response_range = own(torch.stack([y.amin(0), y.amax(0)])) + zero_or_nan
        self.basis, self.rotation = own(solution.basis), own(solution.rotation)
        self.coefficients = own(solution.coefficients).mul_(own(targets.std))
        self.penalty_grid = own(solution.grid[:, 0] if self.voxel_alphas is None else None)
        self.penalties = where_usable(solution.alphas)
        self.degrees_of_freedom = where_usable(solution.degrees_of_freedom, zero_or_nan)
        self.noise_variance = own(solution.noise_variance) * self.response_std.square()
        self.cv_score = where_usable(1 - solution.cv_error)
        self._warn_at_grid_edge()
        return inputs, targets, solution

    def forward(self, features: Tensor) -> Tensor:
        """Features (n, n_features) -> responses (n, n_voxels), differentiably."""
        self.require_fitted()
        x = as_tensor(features, "features")
        n_features = len(self.feature_mean)
        if x.ndim == 1:
            x = x[:, None] if n_features == 1 else x[None]
        elif x.ndim > 2:
            x = x.flatten(1)
        if x.shape[1:] != (n_features,):
            raise InputError(
                f"features must have shape (n, {n_features}), as in training; got {tuple(np.shape(features))}"
            )
        x = (x - self.feature_mean.to(x)) / self.feature_scale.to(x)
        if not self.feature_limit.numel():
            return self._linear(x)
        limit = self.feature_limit.to(x)
        responses = self._linear(x.clamp(-limit, limit))
        # A stimulus unlike any in training also excites weak combinations of the other features.
        unfamiliar = (x.abs() > limit).any(1, keepdim=True)
        return torch.where(unfamiliar, responses.clamp(*self.response_range.to(x)), responses)

    def _linear(self, x: Tensor) -> Tensor:
        for factor in self._factors():
            x = x @ factor.to(x)
        return x + self.response_mean.to(x)

    @property
    def weights(self) -> Tensor:
        """(n_features, n_voxels), for unscaled features: predictions are `features @ weights + intercept`.

        Multiplied out on each access. A voxel that was not fitted has zeros. The identity does not hold for a
        stimulus beyond `feature_limit`, whose predictions "capped" scaling keeps within the training responses.
        """
        return self.scaled_weights() / self.feature_scale[:, None]

    def scaled_weights(self, voxels: Tensor | slice = slice(None)) -> Tensor:
        """(n_features, n_voxels) or some of its columns, for the scaled features: the weights that are penalised."""
        self.require_fitted()
        *factors, product = self._factors()
        product = product[:, voxels]
        for factor in reversed(factors):
            product = factor @ product
        return product

    @property
    def intercept(self) -> Tensor:
        """(n_voxels,), for unscaled features."""
        self.require_fitted()
        return self._linear(-self.feature_mean / self.feature_scale)

    def voxel_statistics(self) -> dict[str, Tensor]:
        return {**super().voxel_statistics(), "penalty": self.penalties}

    def _factors(self) -> list[Tensor]:
        return [factor for factor in (self.basis.t(), self.rotation, self.coefficients) if factor.numel()]

    def _candidates(self, n_voxels: int) -> Tensor | int:
        if self.voxel_alphas is not None:
            if len(self.voxel_alphas) != n_voxels:
                raise InputError(f"voxel_alphas has {len(self.voxel_alphas)} entries for {n_voxels} voxels")
            # `penalties` of an earlier fit are NaN for dead voxels; the strongest penalty stands in harmlessly.
            given = np.array(self.voxel_alphas)
            return torch.from_numpy(np.nan_to_num(given, nan=np.nan_to_num(given).max()))[None]
        return self.n_alphas if self.alphas is None else torch.from_numpy(np.unique(self.alphas))[:, None]

    def _criterion(self, groups: Any, n: int) -> Criterion:
        grouped = groups is not None and group_codes(groups, n).max() + 1 < n
        if self.cv == "gcv" and grouped:
            warn("cv=gcv ignores repeats and groups, so cv_score is too high and penalties may be too low; use cv=auto")
        name = ("kfold" if grouped else "gcv") if self.cv == "auto" else self.cv
        if (folds := self._folds(name, groups, n)) is not None:
            return partial(_errors_on_folds, folds=folds)
        return gcv_errors if name == "gcv" else leave_one_out_errors

    def _warn_at_grid_edge(self) -> None:
        if len(self.penalty_grid) < 2 or self.penalty_grid[0] == 0:
            return
        good = self.cv_score > WELL_PREDICTED
        n_good, n_edge = int(good.sum()), int((good & (self.penalties == self.penalty_grid[0])).sum())
        finding = (
            f"{n_edge} of {n_good} well-predicted voxels chose the smallest penalty, {float(self.penalty_grid[0]):.3g}"
        )
        if self.alphas is not None and n_edge:
            warn(f"{finding}; add smaller alphas")
        elif 2 * n_edge > n_good:  # the default grid ends at almost no penalty, which a few voxels pick by chance
            warn(f"{finding}; unless the data are nearly noiseless, check that repeats and runs are given as groups")


def _errors_on_folds(data: Projection, alphas: Tensor, folds: list[np.ndarray]) -> Tensor:
    return fold_errors(data, alphas, [torch.from_numpy(fold).to(alphas.device) for fold in folds])


def _penalty_list(name: str, values: Any, allow_nan: bool = False) -> list[float] | None:
    if values is None:
        return None
    problem = InputError(f"{name} must be one or more finite penalties of at least 0; got {values!r:.80}")
    try:
        array = np.atleast_1d(to_numpy(values).astype(np.float64))
    except (TypeError, ValueError) as error:
        raise problem from error
    valid = (np.isfinite(array) & (array >= 0)) | (np.isnan(array) & allow_nan)
    if array.ndim != 1 or array.size == 0 or not valid.all():
        raise problem
    return array.tolist()
