"""Banded ridge (Nunez-Elizalde, Huth and Gallant 2019): a penalty for each feature space and voxel."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import as_responses, cast_like, float64_array, require_paired, to_float64, to_numpy
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, flag, whole_number, without_warnings
from brainenc.core.memory import return_freed
from brainenc.core.products import product
from brainenc.core.progress import track
from brainenc.data.splits import merge_groups
from brainenc.evaluation import Diagnostic, Fold, ScoredModel
from brainenc.evaluation.bands import BandSums, Subset, diagnose_bands, subsets_to_refit
from brainenc.features.layout import FeatureLayout
from brainenc.heads.bands import band_widths, named_widths
from brainenc.heads.dual_ridge import DualRidgeHead, training_matrices
from brainenc.heads.feeding import delayed_copies
from brainenc.heads.penalties import warn_at_grid_edge
from brainenc.heads.ridge_fitting import RidgeProblem
from brainenc.heads.scaling import scale_features, scale_responses
from brainenc.heads.vectors import as_buffer, feature_rows
from brainenc.solvers.delayed_copies import FeatureMatrix, inner_products, side_by_side
from brainenc.solvers.ridge.banded import BandedSolution, even_mixtures, solve_banded
from brainenc.solvers.ridge.spectrum import weighted_rows

OF_DUAL_BANDS = ("duals", "dual_gains", "weak_voxels", "weak_weights")


@dataclass(frozen=True)
class _DualBand:
    """A band whose weights are `gains` (n_voxels,) times its transposed `rows` (n, width) times the `duals`.

    Those (n_voxels, n) are 0 for the `weak_voxels`, which have `weak_weights` (width, n_weak) instead.
    """

    rows: FeatureMatrix
    duals: Tensor
    gains: Tensor
    weak_voxels: Tensor
    weak_weights: Tensor

    def weights(self) -> Tensor:
        weights = weighted_rows(self.rows, self.duals.T).mul_(self.gains)
        return weights.index_copy_(1, self.weak_voxels, self.weak_weights) if self.weak_voxels.numel() else weights

    def predict(self, x: Tensor) -> Tensor:
        part = product(inner_products(x, self.rows), self.duals.to(x).T) * self.gains.to(x)
        if not self.weak_voxels.numel():
            return part
        return part.index_copy(1, self.weak_voxels.to(x.device), product(x, self.weak_weights.to(x)))


@dataclass(frozen=True)
class _PrimalBand:
    """A band whose weights (width, n_voxels) are multiplied out."""

    coefficients: Tensor

    def weights(self) -> Tensor:
        return self.coefficients

    def predict(self, x: Tensor) -> Tensor:
        return product(x, self.coefficients.to(x))


class BandedRidge(DualRidgeHead):
    """Minimises ||y - Σ X_b w_b - c||² + Σ alpha_b ||w_b||², where the bands X_b are runs of scaled features.

    Args:
        bands: each band's number of features, in order, by name or as a list. By default those of the feature model:
            the parts of a `Concatenate`, the layers of a `Backbone`, the frequencies of a `GaborPyramid`; or one.
        n_mixtures: how many ratios between the bands' penalties to try; at least all alike, and each band alone.
        alphas, n_alphas, cv, n_folds, exhaustive: as for `Ridge`. They set the penalties' common factor.
        scaling: as for `Ridge`, within each band.
        partition: whether `analyse` also fits subsets of the bands, to partition the held-out variance.
        mixtures: (n_mixtures, n_bands) ratios to try instead, as weights on the bands' kernels after those were given
            the total variance of the largest. A band's penalty is the common factor over its weight.

    After `fit`: `band_widths`, `penalties` by name (inf for a band that a voxel leaves out), `weights`, `intercept`.

    Example:
        >>> head = BandedRidge({"first": 3, "second": 5}, n_mixtures=5).fit(features, responses)
        >>> list(head.penalties)
        ['first', 'second']
    """

    rereads_features = True
    _fits_without_copies = True
    _later_buffers = (*DualRidgeHead._later_buffers, *OF_DUAL_BANDS)

    coefficients: Tensor
    duals: Tensor
    dual_gains: Tensor
    weak_voxels: Tensor
    weak_weights: Tensor
    band_penalties: Tensor

    def __init__(
        self,
        bands: Mapping[str, int] | Sequence[int] | None = None,
        *,
        n_mixtures: int = 20,
        alphas: Any = None,
        n_alphas: int = 32,
        cv: str = "auto",
        n_folds: int = 5,
        scaling: str = "capped",
        partition: bool = True,
        exhaustive: bool = False,
        mixtures: Any = None,
    ) -> None:
        super().__init__(alphas, n_alphas, cv, n_folds, scaling, exhaustive)
        self.bands = None if bands is None else named_widths(bands)
        self.n_mixtures = whole_number("n_mixtures", n_mixtures)
        self.mixtures = None if mixtures is None else _checked_mixtures(mixtures)
        self.partition = flag("partition", partition)
        self._reserve_basis()
        self._reserve("coefficients", "band_penalties", *OF_DUAL_BANDS)
        self.band_widths: dict[str, int] = {}
        self._is_dual: list[bool] = []
        self._connected: dict[str, int] | None = None

    def methods_text(self, voxel: str) -> str:
        count = len(self.mixtures or even_mixtures(len(self.band_widths), self.n_mixtures))
        return (
            f"Each {voxel} was fitted by banded ridge regression [@nunezelizalde2019], with a regularisation parameter "
            f"for each of {len(self.band_widths)} feature spaces. Their ratios, from {count} candidates, and their "
            f"common factor were chosen by {self._chosen_by} within the training set."
        )

    def settings(self) -> dict[str, Any]:
        settings = super().settings() | self._attributes("bands", "n_mixtures", "partition", "mixtures")
        return settings | {"fitted": [self.band_widths, self._is_dual]}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        head = cls(**{key: value for key, value in settings.items() if key != "fitted"})
        head.band_widths, head._is_dual = settings["fitted"]
        return head

    def fitted_form(self) -> dict[str, Any]:
        return {"band_widths": self.band_widths, "is_dual": self._is_dual}

    def take_form(self, form: dict[str, Any]) -> None:
        self.band_widths = form["band_widths"]
        self._is_dual = form["is_dual"]

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        super().connect(features, shape)
        self._connected = FeatureLayout(features, shape).bands(self.bands)

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        x, y = training_matrices(features, responses)
        widths = band_widths(self.bands, (self._connected, self.band_widths), x.shape[1])
        candidates = self.mixtures or even_mixtures(len(widths), self.n_mixtures).tolist()
        if len(candidates[0]) != len(widths):
            raise InputError(f"mixtures has {len(candidates[0])} columns for {len(widths)} bands; give one for each")
        validation = self._validation(x, groups, groups)
        self._note_validation(validation)
        bands = [
            scale_features(band, self.scaling, [band.shape[1]] if self._shared_units else ())
            for band in x.split(list(widths.values()), 1)
        ]
        targets = scale_responses(y, x.device)
        rows = [band.rows(validation.repeats) for band in bands]
        problem = RidgeProblem(targets, self._grid(), validation)
        solution = solve_banded(rows, y.shape[1], track(candidates, "mixtures"), problem.solve_dual)

        prototype = bands[0].first
        statistics = solution.degrees_of_freedom, solution.noise_variance, solution.cv_error
        self._note_statistics(targets, prototype, *statistics)
        self._note_scaling(bands, y)
        self.band_widths = widths
        self.band_penalties = self._where_fitted(solution.alphas)
        self._keep_weights(solution, rows, as_buffer(targets.std, prototype))
        warn_at_grid_edge(self.alphas, self.cv_score, solution.at_edge.to(x.device))
        return_freed(y)
        return self

    @property
    def penalties(self) -> dict[str, Tensor]:
        """Each band's penalties (n_voxels,), on its scaled features."""
        self.require_fitted()
        return dict(zip(self.band_widths, self.band_penalties, strict=True))

    @property
    def weights(self) -> Tensor:
        """(n_features, n_voxels), as `Ridge.weights`. Multiplied out on each access."""
        self.require_fitted()
        return torch.cat([band.weights() for band in self._bands()]) / self.feature_scale[:, None]

    def band_predictions(self, features: Any) -> dict[str, Tensor]:
        """Split the predictions among the bands, differentiably. With `response_mean` the parts sum to them.

        Args:
            features: (n, n_features), as in training.

        Returns:
            Each band's part (n, n_voxels) by name, in the responses' unit.
        """
        return dict(zip(self.band_widths, self._parts(self._scaled(features)[0]), strict=True))

    def voxel_statistics(self) -> dict[str, Tensor]:
        return super().voxel_statistics() | {f"penalty_{name}": penalties for name, penalties in self.penalties.items()}

    def measure_fold(self, fold: Fold) -> BandSums:
        with without_warnings():  # the fit gave them already
            training = None
            if self.partition:
                groups = fold.training.groups
                if fold.training.detect_repeats:
                    groups = merge_groups(to_numpy(fold.model.training_fingerprints), groups)
                seen = fold.training.stimuli
                copies = delayed_copies(self, fold.model.features, seen, fold.model.transform_batches(seen))
                training = fold.model.transform(seen) if copies is None else copies, fold.training.responses, groups
            return self.band_sums(fold.model.transform(fold.stimuli), fold.measured, training, fold.groups)

    def diagnose(self, scored: ScoredModel) -> Diagnostic:
        return diagnose_bands(scored)

    def band_sums(self, features: Any, responses: Any, training: Any = None, units: Any = None) -> BandSums:
        """Sum up how each band predicts held-out stimuli, for `band_shares` and `partition_variance`.

        Args:
            features, responses: (n, n_features) and (n, n_voxels), held out.
            training: features, responses and groups. If it is given, subsets of the bands are fitted to it.
            units: (n,) the groups within which the sums are kept apart, for resampling.

        Returns:
            The sums of squares and of products.
        """
        self.require_fitted()
        x = feature_rows(features, len(self.feature_mean)).detach()
        y = as_responses(responses)
        require_paired(x.shape, y.shape)
        if y.shape[1] != self.n_voxels:
            raise InputError(f"responses have {y.shape[1]} voxels, but the head has {self.n_voxels}")
        predictions = {}
        if training is not None and len(self.band_widths) > 1:
            seen, seen_responses = training_matrices(*training[:2])
            seen = feature_rows(seen, x.shape[1]) if isinstance(seen, Tensor) else seen
            for subset in track(subsets_to_refit(tuple(self.band_widths)), "subsets"):
                widths = {name: self.band_widths[name] for name in subset}
                fewer = BandedRidge.restore(self.settings() | {"bands": widths, "mixtures": self._mixtures_of(subset)})
                fewer.fit(self._only(subset, seen), seen_responses, training[2])
                predictions[subset] = fewer.predict(self._only(subset, x))
            predictions[tuple(self.band_widths)] = self.predict(x)
        return BandSums.of(y, self.response_mean, self.band_predictions(x), predictions, units)

    def _mixtures_of(self, subset: Subset) -> list[list[float]] | None:
        """Pick the given mixtures' weights for these bands, or None if there are none."""
        columns = [list(self.band_widths).index(name) for name in subset]
        weights = [[mixture[column] for column in columns] for mixture in self.mixtures or ()]
        return [mixture for mixture in weights if any(mixture)] or None

    def _only(self, subset: Subset, x: FeatureMatrix) -> FeatureMatrix:
        """Pick the columns of these bands."""
        bands = dict(zip(self.band_widths, x.split(list(self.band_widths.values()), 1), strict=True))
        return side_by_side([bands[name] for name in subset])

    def _keep_weights(self, solution: BandedSolution, rows: list[FeatureMatrix], response_std: Tensor) -> None:
        """Store a solution for the bands' `rows` in the buffers, in the responses' own unit."""
        dual = [index for index, is_dual in enumerate(solution.is_dual) if is_dual]
        self._is_dual = solution.is_dual
        self._keep_basis(side_by_side([rows[index] for index in dual]) if dual else None, response_std)
        self.coefficients = solution.weights.mul_(response_std)
        self.duals = solution.duals
        self.dual_gains = cast_like(solution.gammas[dual], response_std) * response_std
        self.weak_voxels = solution.weak_voxels
        self.weak_weights = solution.weak_weights.mul_(response_std[solution.weak_voxels])

    def _linear(self, x: Tensor) -> Tensor:
        return reduce(torch.add, self._parts(x))

    def _parts(self, x: Tensor) -> Iterator[Tensor]:
        for band, features in zip(self._bands(), x.split(list(self.band_widths.values()), 1), strict=True):
            yield band.predict(features)

    def _widths(self, *, dual: bool) -> list[int]:
        return [
            width for width, is_dual in zip(self.band_widths.values(), self._is_dual, strict=True) if is_dual == dual
        ]

    def _bands(self) -> list[_DualBand | _PrimalBand]:
        """Cut the buffers into each band's weights."""
        primal = iter(map(_PrimalBand, self.coefficients.split(self._widths(dual=False))))
        dual = iter(self._dual_bands() if any(self._is_dual) else [])
        return [next(dual) if is_dual else next(primal) for is_dual in self._is_dual]

    def _dual_bands(self) -> list[_DualBand]:
        widths = self._widths(dual=True)
        rows = self._basis_rows.split(widths, 1)
        weak_weights = self.weak_weights.view(sum(widths), self.weak_voxels.numel()).split(widths)
        of_bands = zip(rows, self.dual_gains, weak_weights, strict=True)
        return [_DualBand(basis, self.duals, gains, self.weak_voxels, weak) for basis, gains, weak in of_bands]

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        if any(self._is_dual) and not self.duals.numel():
            self._share_duals()

    def _share_duals(self) -> None:
        """Migrate `coefficients` that hold the duals once for each dual band, each time with its gains."""
        n = len(self.basis)
        heights = [
            n if is_dual else width for width, is_dual in zip(self.band_widths.values(), self._is_dual, strict=True)
        ]
        of_bands = list(zip(self.coefficients.split(heights), self._is_dual, strict=True))
        copies = [values for values, is_dual in of_bands if is_dual]
        lengths = torch.stack([torch.linalg.vector_norm(to_float64(values), dim=0) for values in copies])
        self.duals = reduce(torch.add, copies).T.contiguous()
        self.dual_gains = cast_like((lengths / lengths.sum(0)).nan_to_num(), self.duals)
        self.coefficients = torch.cat([copies[0][:0], *(values for values, is_dual in of_bands if not is_dual)])


def _checked_mixtures(values: object) -> list[list[float]]:
    problem = InputError(f"mixtures must be rows of weights of at least 0, and not all 0; got {values!r:.80}")
    try:
        weights = float64_array(values)
    except (TypeError, ValueError) as error:
        raise problem from error
    if weights.ndim != 2 or not weights.size or not np.isfinite(weights).all() or weights.min() < 0:
        raise problem
    if not weights.any(1).all():
        raise problem
    return weights.tolist()
