"""What the heads of feature vectors share: checked inputs, and for the linear ones, scaling."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import as_responses, as_tensor, cast_like, require_finite, require_paired
from brainenc.core.disk import is_on_disk
from brainenc.core.errors import InputError, one_of
from brainenc.features.base import as_feature_model
from brainenc.features.layout import FeatureLayout
from brainenc.heads.base import Head
from brainenc.heads.scaling import FEATURE_SCALINGS, Scaled, extrapolation_limits


def training_arrays(features: object, responses: object) -> tuple[Tensor, Tensor]:
    """Check features and responses. Returns (n, n_features), with maps flattened, and (n, n_voxels)."""
    x = as_tensor(features, "features").detach()
    y = as_responses(responses)
    if x.ndim == 0 or x.numel() == 0:
        raise InputError(f"features must have shape (n_stimuli, n_features); got {tuple(x.shape)}")
    require_paired(x.shape, y.shape)
    if len(x) < 2:
        raise InputError("a head needs at least 2 training stimuli; got 1")
    require_finite(x, "features")
    return x.reshape(len(x), -1), y


def feature_rows(features: Any, n_features: int) -> Tensor:
    """Check new features, and flatten them to (n, n_features)."""
    x = as_tensor(features, "features")
    if x.ndim == 1:
        x = x[:, None] if n_features == 1 else x[None]
    elif x.ndim > 2:
        x = x.flatten(1)
    if x.shape[1:] != (n_features,):
        raise InputError(f"features must have shape (n, {n_features}), as in training; got {tuple(np.shape(features))}")
    return x


def as_buffer(values: Tensor | None, prototype: Tensor) -> Tensor:
    """Turn a result into a buffer, with the features' type and device."""
    if values is None:
        return prototype.new_empty(0)
    return (
        values if is_on_disk(values) and values.dtype == prototype.dtype else cast_like(values, prototype).contiguous()
    )


def jacobian_of(predict: Callable[[Tensor], Tensor], point: Tensor, voxels: Tensor) -> Tensor:
    """Differentiate some voxels' predictions by the features (n_features,) at one point: (n_features, n_chosen)."""
    with torch.inference_mode(False), torch.enable_grad():
        copies = point.repeat(len(voxels), 1).requires_grad_()
        (gradients,) = torch.autograd.grad(predict(copies)[:, voxels].diagonal().sum(), copies)
    return gradients.T


class VectorHead(Head):
    """A head that is fitted to z-scored responses."""

    def _note_statistics(
        self, targets: Scaled, prototype: Tensor, degrees: Tensor, noise: Tensor, cv_error: Tensor
    ) -> None:
        """Fill in what every head reports. `noise` and `cv_error` are shares of each voxel's variance."""
        usable = targets.std > 0
        self.response_mean = as_buffer(targets.mean, prototype)
        zero_or_nan = self.response_mean * 0
        self.response_std = torch.where(usable, as_buffer(targets.std, prototype), zero_or_nan)
        self.degrees_of_freedom = torch.where(usable, as_buffer(degrees, prototype), zero_or_nan)
        self.noise_variance = as_buffer(noise, prototype) * self.response_std.square()
        self.cv_score = self._where_fitted(1 - cv_error)

    def _where_fitted(self, values: Tensor) -> Tensor:
        """Turn values (..., n_voxels) into a buffer, with NaN for the voxels that were constant or broken."""
        return torch.where(self.response_std > 0, as_buffer(values, self.response_std), torch.nan)


class LinearHead(VectorHead):
    """A head that is linear in its scaled features, as long as they resemble those of training."""

    feature_mean: Tensor
    feature_scale: Tensor
    feature_limit: Tensor
    response_range: Tensor

    def _use_scaling(self, scaling: str) -> None:
        self.scaling = one_of("scaling", scaling, FEATURE_SCALINGS)
        self._shared_units: list[int] = []
        self._reserve("feature_mean", "feature_scale", "feature_limit", "response_range")

    def connect(self, features: nn.Module, shape: tuple[int, ...]) -> None:
        self._shared_units = []
        if self.scaling == "zscore" and as_feature_model(features).takes_images:
            layout = FeatureLayout(features, shape)
            bands = layout.bands() or {"all": layout.width}
            self._shared_units = list(bands.values())

    def _note_scaling(self, bands: list[Scaled], responses: Tensor, with_limits: bool = False) -> None:
        """Store the features' scaling, after `_note_statistics`.

        Each band is a run of features that was scaled on its own.
        """
        self.feature_mean = torch.cat([band.mean for band in bands])
        self.feature_scale = torch.cat([band.scale for band in bands])
        zscored = self.scaling == "zscore" and not with_limits
        limits = None
        if with_limits or self.scaling != "none":
            limits = torch.cat([extrapolation_limits(band, zscored) for band in bands])
        self.feature_limit = as_buffer(limits, self.feature_mean)
        extremes = torch.stack([responses.amin(0), responses.amax(0)])
        self.response_range = as_buffer(extremes, self.feature_mean) + self.response_mean * 0  # NaN for broken voxels

    def forward(self, features: Tensor) -> Tensor:
        """Predict differentiably.

        Args:
            features: (n, n_features), as in training.

        Returns:
            Responses (n, n_voxels), in the unit of the training responses.
        """
        x, unfamiliar = self._scaled(features)
        responses = self._linear(x) + self.response_mean.to(x)
        if unfamiliar is None:
            return responses
        # A stimulus unlike any in training also excites weak combinations of the other features.
        return torch.where(unfamiliar, responses.clamp(*self.response_range.to(x)), responses)

    @property
    def intercept(self) -> Tensor:
        """(n_voxels,), for unscaled features."""
        self.require_fitted()
        scaled_zeros = -self.feature_mean / self.feature_scale
        return self._linear(scaled_zeros[None])[0] + self.response_mean

    def linear_weights(self, voxels: Tensor) -> Tensor:
        self.require_fitted()
        return jacobian_of(self._linear, torch.zeros_like(self.feature_mean), voxels) / self.feature_scale[:, None]

    def _scaled(self, features: object) -> tuple[Tensor, Tensor | None]:
        """Scale features and clip them to their limits.

        Also marks the stimuli (n, 1) that went beyond, if there are limits.
        """
        self.require_fitted()
        x = feature_rows(features, len(self.feature_mean))
        x = (x - self.feature_mean.to(x)) / self.feature_scale.to(x)
        if not self.feature_limit.numel():
            return x, None
        limit = self.feature_limit.to(x)
        return x.clamp(-limit, limit), (x.abs() > limit).any(1, keepdim=True)

    @abstractmethod
    def _linear(self, x: Tensor) -> Tensor:
        """Map scaled features (n, n_features) to responses less their training means."""
