"""A bend in each voxel's predictions, as firing rates have near zero.

A z-scored prediction p becomes p + curvature · (knee(p) - mean), where knee is a smooth absolute value.
"""

from torch import Tensor

BEND = 0.5  # the width of the knee, in standard deviations of the responses
PENALTY = 10.0  # on the curvature, in trials


def knee(standard: Tensor) -> Tensor:
    return (standard.square() + BEND**2).sqrt()


def fit_curve(predicted: Tensor, residuals: Tensor) -> tuple[Tensor, Tensor]:
    """Find the curvature and the mean, each (n_voxels,), that best mend held-out predictions (n, n_voxels)."""
    bent = knee(predicted)
    mean = bent.mean(0)
    bent -= mean
    curvature = (bent * residuals).sum(0) / (bent.square().sum(0) + PENALTY)
    return curvature.clamp(-1, 1), mean  # beyond 1 the curve would turn back
