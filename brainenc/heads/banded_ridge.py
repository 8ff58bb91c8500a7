"""Banded ridge (Nunez-Elizalde, Huth and Gallant 2019): a penalty for each feature space and voxel."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.errors import InputError, first_few, flag, one_of, whole_number
from brainenc.features.base import feature_bands
from brainenc.heads.penalties import penalty_list, warn_at_grid_edge
from brainenc.heads.ridge import CRITERIA, ridge_criterion
from brainenc.heads.scaling import scale_features, scale_responses
from brainenc.heads.vectors import LinearHead, as_buffer, training_arrays
from brainenc.solvers.ridge.banded import mixtures, solve_banded


class BandedRidge(LinearHead):
    """Minimises ||y - Σ X_b w_b - c||² + Σ alpha_b ||w_b||², where the bands X_b are runs of scaled features.

    Args:
        bands: each band's number of features, in order, by name or as a list. By default those of the feature model:
            the parts of a `Concatenate`, the layers of a `Backbone`, the frequencies of a `GaborPyramid`; or one.
        n_mixtures: how many ratios between the bands' penalties to try; at least all alike, and each band alone.
        alphas, n_alphas, cv, n_folds: as for `Ridge`. They set the penalties' common factor.
        scaling: as for `Ridge`, within each band.
        partition: whether `analyse` also fits subsets of the bands, to partition the held-out variance.

    After `fit`: `band_widths`, `penalties` by name (inf for a band that a voxel leaves out), `weights`, `intercept`.
    """

    basis: Tensor
    coefficients: Tensor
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
    ) -> None:
        super().__init__()
        self.bands = None if bands is None else _named_widths(bands)
        self.n_mixtures = whole_number("n_mixtures", n_mixtures)
        self.alphas = penalty_list("alphas", alphas)
        self.n_alphas = whole_number("n_alphas", n_alphas, minimum=2)
        self.cv = one_of("cv", cv, ("auto", *CRITERIA))
        self.n_folds = whole_number("n_folds", n_folds, minimum=2)
        self.partition = flag("partition", partition)
        self._use_scaling(scaling)
        self._reserve("basis", "coefficients", "band_penalties")
        self.band_widths: dict[str, int] = {}
        self._is_dual: list[bool] = []
        self._connected: dict[str, int] | None = None

    def settings(self) -> dict[str, Any]:
        names = ("bands", "n_mixtures", "alphas", "n_alphas", "cv", "n_folds", "scaling", "partition")
        return {key: getattr(self, key) for key in names} | {"fitted": [self.band_widths, self._is_dual]}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        head = cls(**{key: value for key, value in settings.items() if key != "fitted"})
        head.band_widths, head._is_dual = settings["fitted"]
        return head

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        super().connect(features, shape)
        self._connected = feature_bands(features, shape)

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        """Fit responses (n, n_voxels) on the bands side by side, (n, n_features), on the features' device."""
        x, y = training_arrays(features, responses)
        widths = self._widths(x.shape[1])
        criterion = ridge_criterion(self.cv, groups, len(x), self.n_folds)
        bands = [
            scale_features(band, self.scaling, [band.shape[1]] if self._shared_units else ())
            for band in x.split(list(widths.values()), 1)
        ]
        targets = scale_responses(y, x.device)
        candidates = mixtures(len(widths), self.n_mixtures)
        alphas = self.n_alphas if self.alphas is None else torch.from_numpy(np.unique(self.alphas))[:, None]
        solution = solve_banded([band.values for band in bands], targets, candidates, alphas, criterion)

        self._note_statistics(targets, x, solution.degrees_of_freedom, solution.noise_variance, solution.cv_error)
        self._note_scaling(bands, y)
        self.band_widths, self._is_dual, self.band_penalties = (
            widths,
            solution.is_dual,
            self._where_fitted(solution.alphas),
        )
        dual = [band.values for band, is_dual in zip(bands, solution.is_dual, strict=True) if is_dual]
        self.basis = torch.cat([x[:, :0], *dual], 1)
        self.coefficients = torch.cat(solution.coefficients).mul_(as_buffer(targets.std, x))
        warn_at_grid_edge(self.alphas, self.cv_score, solution.at_edge.to(x.device))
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
        parts = [own if basis is None else basis.T @ own for basis, own in self._factors()]
        return torch.cat(parts) / self.feature_scale[:, None]

    def band_predictions(self, features: Any) -> dict[str, Tensor]:
        """Each band's part (n, n_voxels) of the predictions, differentiably. With `response_mean` they sum to them."""
        return dict(zip(self.band_widths, self._parts(self._scaled(features)[0]), strict=True))

    def voxel_statistics(self) -> dict[str, Tensor]:
        return super().voxel_statistics() | {f"penalty_{name}": own for name, own in self.penalties.items()}

    def _linear(self, x: Tensor) -> Tensor:
        first, *others = self._parts(x)
        return sum(others, first)

    def _parts(self, x: Tensor) -> list[Tensor]:
        pairs = zip(x.split(list(self.band_widths.values()), 1), self._factors(), strict=True)
        return [(band if basis is None else band @ basis.to(x).T) @ own.to(x) for band, (basis, own) in pairs]

    def _factors(self) -> list[tuple[Tensor | None, Tensor]]:
        """For each band, its training features if it is held in dual form, and its coefficients."""
        factors = []
        column = 0
        row = 0
        for width, is_dual in zip(self.band_widths.values(), self._is_dual, strict=True):
            height = len(self.basis) if is_dual else width
            factors.append(
                (self.basis[:, column : column + width] if is_dual else None, self.coefficients[row : row + height])
            )
            column = column + width * is_dual
            row = row + height
        return factors

    def _widths(self, n_features: int) -> dict[str, int]:
        if self.bands is None:
            known = (own for own in (self._connected, self.band_widths) if own and sum(own.values()) == n_features)
            return next(known, {"features": n_features})
        if sum(self.bands.values()) != n_features:
            listed = first_few(f"{name} {width}" for name, width in self.bands.items())
            raise InputError(
                f"the bands ({listed}) hold {sum(self.bands.values())} features, but there are {n_features}"
            )
        return self.bands


def _named_widths(bands: Any) -> dict[str, int]:
    if not isinstance(bands, Mapping):
        if np.ndim(bands) != 1:
            raise InputError(f"bands must give each band's number of features, by name or as a list; got {bands!r:.60}")
        bands = dict(enumerate(bands))
    if not bands:
        raise InputError("bands is empty; give each band's number of features, or leave it out")
    return {str(name): whole_number(f"the width of band {name}", width) for name, width in bands.items()}
