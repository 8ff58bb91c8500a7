"""Stacked ridge (Lin et al. 2024): a ridge for each feature space, and each voxel's own blend of them."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import cast_like, to_float64, to_numpy
from brainenc.core.blocks import in_blocks
from brainenc.core.devices import without_tf32_or_gradients
from brainenc.core.disk import page_out
from brainenc.core.errors import one_of, whole_number, without_warnings
from brainenc.core.memory import chunks, gather
from brainenc.evaluation.diagnostics import Diagnostic, ScoredModel
from brainenc.features.layout import FeatureLayout
from brainenc.heads.bands import band_widths, named_widths
from brainenc.heads.ridge import Ridge
from brainenc.heads.scaling import FEATURE_SCALINGS, scale_responses
from brainenc.heads.vectors import VectorHead, feature_rows, training_arrays
from brainenc.solvers.ridge.stacking import stacking_weights


class StackedRidge(VectorHead):
    """Fits `Ridge` to each band of the features, and blends their predictions with weights for each voxel.

    The weights are at least 0, sum to 1, and minimise the error of the bands' held-out predictions.

    Args:
        bands: each band's number of features, in order, by name or as a list. By default those of the feature model:
            the parts of a `Concatenate`, the layers of a `Backbone`, the frequencies of a `GaborPyramid`; or one.
        n_folds: for the held-out predictions, if there are groups. Otherwise each trial is left out in turn.
        scaling: as for `Ridge`, within each band.

    After `fit`: `band_widths`, and `stacking_weights` by name.

    Example:
        >>> head = StackedRidge({"first": 3, "second": 5}).fit(features, responses)  # voxel 0 follows feature 0
        >>> bool(head.stacking_weights["first"][0] > 0.8)
        True
    """

    averages_repeats = True
    fits_from_disk = True

    blend: Tensor

    def __init__(
        self, bands: Mapping[str, int] | Sequence[int] | None = None, *, n_folds: int = 5, scaling: str = "capped"
    ) -> None:
        super().__init__()
        self.bands = None if bands is None else named_widths(bands)
        self.n_folds = whole_number("n_folds", n_folds, minimum=2)
        self.scaling = one_of("scaling", scaling, FEATURE_SCALINGS)
        self._reserve("blend")
        self._connected: dict[str, int] | None = None
        self.take_form({})

    def fitted_form(self) -> dict[str, int]:
        return self.band_widths

    def take_form(self, form: dict[str, int]) -> None:
        self.band_widths = form
        self.ridges = nn.ModuleList(Ridge(n_folds=self.n_folds, scaling=self.scaling) for _ in form)

    def methods_text(self, voxel: str) -> str:
        return (
            f"Each {voxel} was fitted by ridge regression [@hoerl1970] to each of {len(self.band_widths)} feature "
            "spaces, and the predictions were stacked [@lin2024] with weights from cross-validation within the "
            "training set."
        )

    def settings(self) -> dict[str, Any]:
        return self._attributes("bands", "n_folds", "scaling") | {"fitted": self.band_widths}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        head = cls(**{key: value for key, value in settings.items() if key != "fitted"})
        head.take_form(settings["fitted"])
        return head

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        self._connected = FeatureLayout(features, shape).bands(self.bands)

    @without_tf32_or_gradients
    def fit(self, features: Any, responses: Any, groups: Any = None) -> Self:
        x, y = training_arrays(features, responses)
        self.take_form(band_widths(self.bands, (self._connected, self.band_widths), x.shape[1]))
        targets = scale_responses(y, x.device)
        ridges = self._ridges
        with without_warnings():  # each band would give them again
            held_out = [
                ridge.fit_with_residuals(band, y, groups) for ridge, band in zip(ridges, self._split(x), strict=True)
            ]

        def stack(voxels: slice) -> Tensor:
            """Find each voxel's weights, then the error of its blend."""
            residuals = to_float64(torch.stack([of_band(voxels)[1].T for of_band in held_out], 1))
            products = residuals @ residuals.mT / len(x)
            weights = stacking_weights(products)
            errors = torch.einsum("vi,vij,vj->v", weights, products, weights)
            return cast_like(torch.column_stack([weights, errors]), x)

        stacked = gather(in_blocks(stack, y.shape[1], 24 * len(x) * len(ridges), "stacking"), y.shape[1])
        self.blend = stacked[:, :-1].T.contiguous()
        for ridge in ridges:
            ridge.shrink()
        degrees = (self.blend * torch.stack([ridge.degrees_of_freedom for ridge in ridges])).sum(0)
        squares = x.new_zeros(y.shape[1])
        for rows in chunks(len(x), max(16 * y.shape[1], 3 * x[0].nbytes)):
            fitted = self._departures(x[rows]) / cast_like(targets.scale, x)
            squares += (cast_like(targets[rows, :], x) - fitted).square().sum(0)
            page_out(x)
        self._note_statistics(targets, x, degrees, squares / (len(x) - 1 - degrees).clamp_min(1), stacked[:, -1])
        return self

    def forward(self, features: Tensor) -> Tensor:
        """Predict responses, differentiably.

        Args:
            features: (n, n_features), as in training.

        Returns:
            (n, n_voxels), in the unit of the training responses.
        """
        self.require_fitted()
        x = feature_rows(features, sum(self.band_widths.values()))
        return self._departures(x) + self.response_mean.to(x)

    @property
    def stacking_weights(self) -> dict[str, Tensor]:
        """Each band's weights (n_voxels,), by name; NaN for a voxel that was constant or broken."""
        self.require_fitted()
        return dict(zip(self.band_widths, self._where_fitted(self.blend), strict=True))

    def linear_weights(self, voxels: Tensor) -> Tensor:
        self.require_fitted()
        parts = zip(self.blend[:, voxels], self._ridges, strict=True)
        return torch.cat([weights * ridge.linear_weights(voxels) for weights, ridge in parts])

    def voxel_statistics(self) -> dict[str, Tensor]:
        weights = {f"weight_{name}": values for name, values in self.stacking_weights.items()}
        return super().voxel_statistics() | weights | {"best_band": self._where_fitted(self.blend.argmax(0))}

    def diagnose(self, scored: ScoredModel) -> Diagnostic:
        is_predicted = scored.voxels["q_value"] <= scored.fdr
        weights = to_numpy(self.blend)

        def mean_weights(region: np.ndarray | bool) -> dict[str, Any]:
            chosen = weights[:, is_predicted & region]
            return {"n_voxels": chosen.shape[1], "weights": chosen.mean(1).tolist() if chosen.size else None}

        rois = {name: mean_weights(region) for name, region in scored.regions.items()}
        return Diagnostic("stacking", {"names": list(self.band_widths), "overall": mean_weights(True), "rois": rois})

    @property
    def _ridges(self) -> list[Ridge]:
        return [ridge for ridge in self.ridges if isinstance(ridge, Ridge)]

    def _split(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split(list(self.band_widths.values()), 1)

    def _departures(self, x: Tensor) -> Tensor:
        """Compute the blended predictions, less the training means."""
        parts = zip(self.blend.to(x), self.ridges, self._split(x), strict=True)
        first, *others = (weights * (ridge(band) - ridge.response_mean.to(x)) for weights, ridge, band in parts)
        return sum(others, first)
