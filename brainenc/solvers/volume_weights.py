"""The weights that bring a stream of features to the times of the volumes. Times are counted in volumes."""

import torch
from torch import Tensor

RESAMPLINGS = ("mean", "lanczos")
LANCZOS_LOBES = 3


def reach_of(resampling: str) -> float:
    """Say how far before its start and after its end a volume still weighs samples."""
    return LANCZOS_LOBES - 0.5 if resampling == "lanczos" else 0.0


def volume_weights(starts: Tensor, step: float, volumes: Tensor, resampling: str) -> Tensor:
    """Weigh samples that begin at `starts` (n_samples,) and last a `step`: (n_volumes, n_samples), not normalised.

    "mean" gives the overlap with the volume. "lanczos" gives sinc(d) sinc(d / 3) at the distance d from its middle.
    """
    since_start = starts - volumes[:, None]
    if resampling == "mean":
        return ((since_start + step).clamp_max(1) - since_start.clamp_min(0)).clamp_min(0)
    # A stream that is slower than the volumes is interpolated, and so sets the filter's width itself.
    distance = (since_start + step / 2 - 0.5) / max(step, 1)
    return torch.sinc(distance) * torch.sinc(distance / LANCZOS_LOBES) * (distance.abs() < LANCZOS_LOBES)
