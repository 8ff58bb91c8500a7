"""Heads and feature models as scikit-learn estimators, for `Pipeline`, `cross_val_score` and `GridSearchCV`."""

import copy
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import nn

from brainenc.core.arrays import as_tensor, to_device, to_numpy
from brainenc.core.errors import InputError
from brainenc.core.module import StorableModule, device_of
from brainenc.features import FeatureModel, Precomputed
from brainenc.heads import Head, Ridge
from brainenc.model import EncodingModel

__all__ = ["FeatureTransformer", "HeadRegressor"]

FLOATS = [np.float64, np.float32]


class _Wrapper(BaseEstimator):
    """Shows the settings of the module in the parameter `_role` as nested parameters, such as `head__alphas`."""

    _role: str

    def _module(self) -> Any:
        raise NotImplementedError

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """List the parameters, as scikit-learn does.

        Args:
            deep: whether to add the module's settings, as in `head__alphas`.

        Returns:
            The parameters by name.
        """
        module = getattr(self, self._role)
        settings = module.settings() if deep and isinstance(module, StorableModule) else {}
        return super().get_params(deep=False) | {f"{self._role}__{key}": value for key, value in settings.items()}

    def set_params(self, **params: Any) -> Self:
        """Change parameters. A changed setting of the module builds it anew.

        Args:
            **params: by the names of `get_params`.

        Returns:
            This estimator.
        """
        prefix = f"{self._role}__"
        super().set_params(**{key: value for key, value in params.items() if not key.startswith(prefix)})
        changes = {key.removeprefix(prefix): value for key, value in params.items() if key.startswith(prefix)}
        if changes:
            module = self._module()
            settings = module.settings() if isinstance(module, StorableModule) else {}
            if unknown := sorted(set(changes) - set(settings)):
                raise InputError(f"{type(module).__name__} has no setting {unknown[0]!r}; it has {', '.join(settings)}")
            is_unchanged = all(
                value is settings[key] or np.array_equal(value, settings[key]) for key, value in changes.items()
            )
            if not is_unchanged:
                rebuilt = type(module).restore(settings | dict(getattr(module, "parts", {})) | changes)
                setattr(self, self._role, rebuilt.to(device_of(module)))
        return self


class HeadRegressor(MultiOutputMixin, RegressorMixin, _Wrapper):
    """A head, by default `Ridge()`, that takes and gives NumPy arrays. `fit` leaves a fitted copy in `head_`.

    `score` is scikit-learn's: the mean coefficient of determination over voxels.

    Args:
        head: unfitted, and left as it is.

    Example:
        >>> from brainenc.sklearn import HeadRegressor
        >>> HeadRegressor(Ridge()).fit(features, responses).predict(features).shape
        (60, 5)
    """

    _role = "head"

    def __init__(self, head: Head | None = None) -> None:
        self.head = head

    def _module(self) -> Head:
        if not isinstance(self.head, Head | None):
            raise InputError(f"head must be one of brainenc.heads, such as Ridge(); got {self.head!r:.60}")
        return Ridge() if self.head is None else copy.deepcopy(self.head)

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Fit a copy of the head.

        Args:
            X: features (n, n_features), or maps.
            y: responses (n, n_voxels) or (n,), in any unit.
            groups: (n,) labels. Samples that share one stay together in the head's own validation.

        Returns:
            This estimator, fitted.
        """
        options = {"dtype": FLOATS, "allow_nd": True, "ensure_min_samples": 2}
        features, responses = validate_data(self, X, y, multi_output=True, y_numeric=True, **options)
        head = self._module()
        self.head_ = head.fit(to_device(as_tensor(features, "X"), device_of(head)), responses, groups)
        self._has_one_voxel = responses.ndim == 1
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Predict responses.

        Args:
            X: features (n, n_features), as in training.

        Returns:
            (n, n_voxels) or (n,), in the unit of the training responses.
        """
        check_is_fitted(self)
        features = validate_data(self, X, reset=False, dtype=FLOATS, allow_nd=True)
        predicted = to_numpy(self.head_.predict(features))
        return predicted[:, 0] if self._has_one_voxel else predicted


class FeatureTransformer(TransformerMixin, _Wrapper):
    """A feature model, or any module, that takes and gives NumPy arrays. `fit` leaves a fitted copy in `features_`.

    Args:
        features: by default `Precomputed()`. One that came fitted stays as it is.
        image_shape: in pixels, to unfold rows that were flattened in NumPy's order.
        flatten: with false, maps keep their axes, for the heads that need them.
    """

    _role = "features"

    def __init__(
        self, features: nn.Module | None = None, image_shape: tuple[int, ...] | None = None, flatten: bool = True
    ) -> None:
        self.features = features
        self.image_shape = image_shape
        self.flatten = flatten

    def _module(self) -> nn.Module:
        return Precomputed() if self.features is None else copy.deepcopy(self.features)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a copy of the feature model.

        Args:
            X: stimuli (n, ...).
            y: ignored.

        Returns:
            This estimator, fitted.
        """
        features = self._module()
        stimuli = self._stimuli(X, reset=True)
        if isinstance(features, FeatureModel) and not features.is_fitted:
            features.fit(stimuli)
        self.features_ = features
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Compute features.

        Args:
            X: stimuli (n, ...), as in training.

        Returns:
            (n, n_features), or maps (n, ...) without `flatten`.
        """
        check_is_fitted(self)
        stimuli = self._stimuli(X, reset=False)
        features = to_numpy(EncodingModel(self.features_, Ridge()).transform(stimuli))
        return features.reshape(len(features), -1) if self.flatten else features

    def _stimuli(self, X: object, reset: bool) -> np.ndarray:
        stimuli = validate_data(self, X, reset=reset, dtype="numeric", allow_nd=True)
        if self.image_shape is None:
            return stimuli
        if stimuli[0].size != np.prod(self.image_shape):
            raise InputError(f"image_shape {self.image_shape} does not fit stimuli of shape {stimuli.shape}")
        return stimuli.reshape(len(stimuli), *self.image_shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
