"""How well predictions match measurements, voxel by voxel.

Each function takes measured and predicted responses (n, n_voxels) and returns float64 (n_voxels,). A voxel scores NaN
if its measurements are constant, or if either input holds NaN or inf.
"""

from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, to_float64
from brainenc.core.errors import InputError


def pearson_r(measured: Any, predicted: Any) -> Tensor:
    """Compute Pearson's correlation. It is NaN for constant predictions too.

    Args:
        measured, predicted: responses (n, n_voxels).

    Returns:
        Float64 (n_voxels,).

    Example:
        >>> from brainenc.evaluation import pearson_r
        >>> pearson_r([[1], [2], [3]], [[2], [4], [6]]).tolist()
        [1.0]
    """
    y, prediction = paired(measured, predicted)
    y = _centred(y)
    prediction = _centred(prediction)
    lengths = (y.square().sum(0) * prediction.square().sum(0)).sqrt()
    return ((y * prediction).sum(0) / lengths).clamp(-1, 1)


def squared_correlation(measured: Any, predicted: Any) -> Tensor:
    """Compute the predictive R² of Vu et al. (2011). It ignores the sign, scale and offset of the predictions.

    Args:
        measured, predicted: responses (n, n_voxels).

    Returns:
        Float64 (n_voxels,).
    """
    return pearson_r(measured, predicted).square()


def coefficient_of_determination(measured: Any, predicted: Any) -> Tensor:
    """Compute 1 - Σ(y - ŷ)² / Σ(y - ȳ)², the R² of Güçlü and van Gerven (2014). It can be negative.

    Args:
        measured, predicted: responses (n, n_voxels), in one unit.

    Returns:
        Float64 (n_voxels,).
    """
    y, prediction = paired(measured, predicted)
    return _share_explained(y, prediction, _centred(y))


def r2_relative_to_zero(measured: Any, predicted: Any) -> Tensor:
    """Compute 1 - Σ(y - ŷ)² / Σy², the R² of Kay et al. (2013), as a fraction. It credits the mean response too.

    Args:
        measured, predicted: responses (n, n_voxels), in one unit.

    Returns:
        Float64 (n_voxels,).
    """
    y, prediction = paired(measured, predicted)
    return _share_explained(y, prediction, y)


def paired(measured: object, other: object, name: str = "predicted") -> tuple[Tensor, Tensor]:
    """Check that two sets of responses match, and convert both to float64 (n, n_voxels) on one device."""
    y = to_float64(as_responses(measured, "measured"))
    prediction = to_float64(as_responses(other, name))
    if y.shape != prediction.shape:
        raise InputError(f"measured has shape {tuple(y.shape)} but {name} has shape {tuple(prediction.shape)}")
    return y, prediction.to(y.device)


def _centred(values: Tensor) -> Tensor:
    shifted = values - values[0]  # makes a constant column exactly zero
    return shifted.sub_(shifted.mean(0))


def _share_explained(y: Tensor, prediction: Tensor, reference: Tensor) -> Tensor:
    score = 1 - (y - prediction).square().sum(0) / reference.square().sum(0)
    return torch.where(score.isfinite() & (y != y[0]).any(0), score, torch.nan)
