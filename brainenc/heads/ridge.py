"""The ridge head (Güçlü and van Gerven 2014, eq. 13-19)."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import Labels, as_tensor, cast_like, to_numpy
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.disk import is_on_disk
from brainenc.core.errors import InputError, one_of
from brainenc.core.memory import return_freed
from brainenc.core.products import product
from brainenc.heads.dual_ridge import DualRidgeHead, training_matrices
from brainenc.heads.penalties import penalty_list, resolve_cv, warn_at_grid_edge
from brainenc.heads.ridge_fitting import RidgeProblem, RidgeWeights
from brainenc.heads.ridge_settings import CRITERIA
from brainenc.heads.scaling import Scaled, ScaledWithGradient, scale_features, scale_responses
from brainenc.heads.vectors import as_buffer, training_arrays
from brainenc.solvers.delayed_copies import FeatureMatrix, inner_products
from brainenc.solvers.ridge.gradient import HeldOutError
from brainenc.solvers.ridge.held_out import held_out_residuals, safe_penalty
from brainenc.solvers.ridge.search import Validation
from brainenc.solvers.ridge.spectrum import Spectrum, weighted_rows
from brainenc.solvers.ridge.validation import Projection

MOST_VALUES_TO_LEAVE_OUT = 1 << 25  # of tall features; leaving out single stimuli holds several float64 copies


class Ridge(DualRidgeHead):
    """Ridge regression with an intercept and one penalty a voxel, in closed form.

    Minimises ||y - Xb - c||² + alpha ||b||², where X holds the scaled features.

    Args:
        alphas: the penalties to choose from, or one fixed penalty. By default `n_alphas` of them are laid out by
            effective degrees of freedom, with more in any wide gap.
        voxel_alphas: one fixed penalty for each voxel, instead of `alphas`.
        n_alphas: the size of the default grid of penalties.
        cv: "gcv"; "loo", which leaves out one sample, or one group if there are groups; "kfold"; or "auto".
            That is "gcv" without groups and "kfold" with them. If the groups are only the repeats of 100 or more
            stimuli, it is "loo"; if all have as many trials, GCV over the stimuli chooses and "loo" gives `cv_score`.
        n_folds: for "kfold". Folds are consecutive blocks of groups.
        scaling: "capped" shrinks features whose standard deviation is over twice the mean one, magnifies none, and
            does not extrapolate far along nearly constant ones; "zscore" is the papers' choice, with the same guard
            and a floor for an image model's faint features; "none" only centres.
        exhaustive: whether "loo" and "kfold" try every penalty for every voxel. By default, with 400 or more samples,
            a voxel starts from a cheap guess and stops between two worse penalties.

    After `fit`, besides the statistics of every `Head`: `weights`, `intercept`, `penalties` and `penalty_grid`.

    Example:
        >>> head = Ridge().fit(features, responses)
        >>> head.weights.shape, head.penalties.shape
        (torch.Size([8, 5]), torch.Size([5]))
    """

    fits_from_disk = True
    _fits_without_copies = True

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
        exhaustive: bool = False,
    ) -> None:
        super().__init__(alphas, n_alphas, cv, n_folds, scaling, exhaustive)
        if alphas is not None and voxel_alphas is not None:
            raise InputError("give alphas or voxel_alphas, not both")
        self.voxel_alphas = penalty_list("voxel_alphas", voxel_alphas, allow_nan=True)
        self._reserve_basis()
        self._reserve("rotation", "coefficients", "penalties", "penalty_grid")

    def methods_text(self, voxel: str) -> str:
        count = len(self.penalty_grid)
        chosen = f"chosen from {count} values by {self._chosen_by} within the training set" if count > 1 else "fixed"
        return (
            f"Each {voxel} was fitted by ridge regression [@hoerl1970], with a regularisation parameter that was "
            f"{chosen}."
        )

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"voxel_alphas": self.voxel_alphas}

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        x, y = training_matrices(features, responses)
        inputs, problem = self._pose(x, y, self._validation_for_fit(x, groups))
        self._adopt(problem.solve(inputs), inputs, problem.responses)
        if is_on_disk(self.basis):
            self.shrink()
        return_freed(y)
        return self

    def fit_and_validate(self, features: Tensor, responses: Any, groups: Any = None, criterion: str = "loo") -> Tensor:
        """Fit, and then find each voxel's exact held-out error, differentiably in the features.

        Args:
            features, responses, groups: as for `fit`.
            criterion: "loo", "gcv" or "kfold", as for `cv`, which still decides how the penalties are chosen.

        Returns:
            Squared errors (n_voxels,) as shares of the response variance, and 0 for a voxel that cannot be fitted.
            Trials of one group with the very same features share their gradient equally.
        """
        x = as_tensor(features, "features")
        one_of("criterion", criterion, CRITERIA)
        merged_within = None if criterion == "gcv" else groups  # GCV needs every trial as a row
        inputs, problem, alphas, spectrum = self._fit_with_spectrum(x, responses, groups, merged_within, None)
        targets = problem.responses
        repeats = problem.validation.repeats
        vectors = spectrum.left
        scheme = self._validation_by(criterion, repeats, groups).scheme(spectrum)
        scaled = ScaledWithGradient.apply(x.reshape(len(x), -1), inputs, self.scaling)
        rows = cast_like(repeats.merged(scaled), vectors)
        standard, within = repeats.split(cast_like(targets.values, vectors))
        data = Projection.of(standard, spectrum)
        on_default_grid = self.alphas is None and self.voxel_alphas is None
        errors = HeldOutError.apply(rows, data, alphas, scheme, on_default_grid)
        return cast_like(repeats.mean_error(errors, within), x)

    def fit_with_residuals(
        self, features: Tensor, responses: Tensor, groups: Any
    ) -> Callable[[slice | Tensor], tuple[Tensor, Tensor]]:
        """Fit, and keep what the held-out residuals need. Heads that are built from ridges blend them by those.

        Args:
            features, responses, groups: as for `fit`.

        Returns:
            A function from some voxels to their z-scored responses and their held-out residuals, each (n, n_chosen).
        """
        criterion = resolve_cv("auto", "loo", groups, len(features))
        _, problem, chosen, spectrum = self._fit_with_spectrum(features, responses, groups, groups, criterion)
        targets = problem.responses
        repeats = problem.validation.repeats
        alphas = chosen.clamp_min(safe_penalty(spectrum))
        scheme = self._validation_by(criterion, repeats, groups).scheme(spectrum)

        def of_block(voxels: slice | Tensor) -> tuple[Tensor, Tensor]:
            standard = cast_like(targets[:, voxels], spectrum.left)
            rows = repeats.merged(standard)
            residuals = held_out_residuals(Projection.of(rows, spectrum), alphas[voxels], scheme).T
            if repeats.merges:
                residuals = standard - repeats.of_trials(rows - residuals)
            return cast_like(standard, self.response_mean), cast_like(residuals, self.response_mean)

        return of_block

    def shrink(self) -> None:
        """Multiply the weights out, if they take less room than their factors. No prediction changes."""
        if (
            len(self.feature_mean) * self.n_voxels
            < self.basis.numel() + self.rotation.numel() + self.coefficients.numel()
        ):
            self.coefficients = self.scaled_weights()
            self._keep_basis(None, self.coefficients)
            self.rotation = as_buffer(None, self.coefficients)

    def _validation_for_fit(self, x: FeatureMatrix, groups: Labels | None) -> Validation:
        """Decide what `cv` means. Very many repeated stimuli get folds, which can be solved from sums."""
        validation = self._validation(x, groups, groups)
        repeats = validation.repeats
        n_features = x.shape[1]
        is_tall = repeats.n_rows >= self.n_folds * n_features and repeats.n_rows * n_features > MOST_VALUES_TO_LEAVE_OUT
        if self.cv == "auto" and repeats.merges and is_tall:
            return self._validation_by("kfold", repeats, groups)
        return validation

    def _pose(self, x: FeatureMatrix, y: Tensor, validation: Validation) -> tuple[Scaled, RidgeProblem]:
        """Scale the features, and pose the problem for the z-scored responses."""
        alphas = self._candidates(y.shape[1])
        self._note_validation(validation)
        inputs = scale_features(x, self.scaling, self._shared_units)
        targets = scale_responses(y, x.device)
        if self.voxel_alphas is not None and (np.isnan(self.voxel_alphas) & to_numpy(targets.std > 0)).any():
            raise InputError("voxel_alphas holds NaN for a voxel that can be fitted; give it a penalty")
        return inputs, RidgeProblem(targets, alphas, validation)

    @without_tf32_or_gradients
    def _fit_with_spectrum(
        self,
        features: Tensor,
        responses: object,
        groups: Labels | None,
        merged_within: Labels | None,
        residuals_by: str | None,
    ) -> tuple[Scaled, RidgeProblem, Tensor, Spectrum]:
        """Fit. Returns the scaled features, the problem, the chosen penalties (n_voxels,) and the decomposition.

        That is as precise as the held-out residuals of the criterion `residuals_by` need, and exact without one.
        """
        x, y = training_arrays(features, responses)
        inputs, problem = self._pose(x, y, self._validation(x, groups, merged_within))
        repeats = problem.validation.repeats
        residuals = None if residuals_by is None else self._validation_by(residuals_by, repeats, groups)
        weights, spectrum = problem.solve_with_spectrum(inputs, residuals)
        self._adopt(weights, inputs, problem.responses)
        return inputs, problem, weights.fits.alphas, spectrum

    def _adopt(self, weights: RidgeWeights, inputs: Scaled, targets: Scaled) -> None:
        """Store a solution in the buffers, in the responses' own unit."""
        fits = weights.fits
        x = inputs.first
        self._note_statistics(targets, x, fits.degrees_of_freedom, fits.noise_variance, fits.cv_error)
        self._note_scaling([inputs], targets.source[:])
        self._keep_basis(weights.basis, x)
        self.rotation = as_buffer(weights.rotation, x)
        self.coefficients = as_buffer(fits.coefficients, x).mul_(as_buffer(targets.std, x))
        self.penalty_grid = as_buffer(fits.grid[:, 0] if self.voxel_alphas is None else None, x)
        self.penalties = self._where_fitted(fits.alphas)
        if len(self.penalty_grid) > 1:
            warn_at_grid_edge(self.alphas, self.cv_score, self.penalties == self.penalty_grid[0])

    def _linear(self, x: Tensor) -> Tensor:
        if self.basis.numel():
            x = inner_products(x, self._basis_rows)
        if self.rotation.numel():
            x = product(x, self.rotation.to(x))
        return product(x, self.coefficients.to(x))

    @property
    def weights(self) -> Tensor:
        """(n_features, n_voxels), for unscaled features; predictions are `features @ weights + intercept`.

        Multiplied out on each access. A voxel that was not fitted has zeros. The identity does not hold for a
        stimulus beyond `feature_limit`, whose predictions are kept within the training responses.
        """
        return self.scaled_weights() / self.feature_scale[:, None]

    def scaled_weights(self, voxels: Tensor | slice = slice(None)) -> Tensor:
        """Multiply out the weights that are penalised: those of the scaled features.

        Args:
            voxels: indices (n_chosen,) or a slice; by default all.

        Returns:
            (n_features, n_chosen), in the responses' unit.
        """
        self.require_fitted()
        weights = self.coefficients[:, voxels]
        if self.rotation.numel():
            weights = product(self.rotation, weights)
        return weighted_rows(self._basis_rows, weights) if self.basis.numel() else weights

    def voxel_statistics(self) -> dict[str, Tensor]:
        return {**super().voxel_statistics(), "penalty": self.penalties}

    def _candidates(self, n_voxels: int) -> Tensor | int:
        if self.voxel_alphas is not None:
            if len(self.voxel_alphas) != n_voxels:
                raise InputError(f"voxel_alphas has {len(self.voxel_alphas)} entries for {n_voxels} voxels")
            # `penalties` of an earlier fit are NaN for dead voxels; the strongest penalty stands in harmlessly.
            given = np.array(self.voxel_alphas)
            strongest = np.nan_to_num(given).max()
            return torch.from_numpy(np.nan_to_num(given, nan=strongest))[None]
        return self._grid()
