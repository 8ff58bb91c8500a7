"""The haemodynamic response (HRF) to a frame. Times are seconds.

The canonical one is h(t) = Gamma(t; 6) - Gamma(t; 16) / 6. It can be shifted by a delay, and stretched about its peak.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from brainenc.core.arrays import steps_like

DURATION = 32.0
PEAK_SHAPE = 6
UNDERSHOOT_SHAPE = 16
UNDERSHOOT = 1 / 6
PEAK_TIME = PEAK_SHAPE - 1
SAMPLE_STEP = 0.25


@dataclass(frozen=True)
class Haemodynamics:
    """An HRF, and when it is measured.

    Attributes:
        stretch: the canonical response's width, as a factor.
        samples: another impulse response instead, at every `SAMPLE_STEP` from 0.
        reference_time: the moment within its frame that a volume stands for; by default the middle.
    """

    stretch: float = 1.0
    samples: tuple[float, ...] = ()
    reference_time: float | None = None


def lag_weights(n_lags: int, tr: float, delay: Tensor, shape: Haemodynamics | None = None) -> tuple[Tensor, Tensor]:
    """Compute the response (n_delays, n_lags) to a frame of length `tr`, and its derivative by the delay.

    Lag k is k volumes after the frame. A lasting stimulus gives 1.
    """
    shape = shape or Haemodynamics()
    into_frame = tr / 2 if shape.reference_time is None else shape.reference_time
    # The time since each frame began, and since it ended, which is when the next one began.
    edges = (steps_like(n_lags + 1, delay) - 1) * tr + into_frame - delay[:, None]
    area, height = _sampled(edges, shape.samples) if shape.samples else _canonical(edges, shape.stretch)
    return area.diff(), -height.diff()


def _canonical(times: Tensor, stretch: float) -> tuple[Tensor, Tensor]:
    """Compute the response's integral up to these times, less a constant, and its height there."""
    t = ((times - PEAK_TIME) / stretch + PEAK_TIME).clamp_min(0)[..., None]
    # These Poisson terms are the gamma densities of whole shapes, and their running sums are the gammas' tails.
    densities = torch.cat([(-t).exp(), t / steps_like(UNDERSHOOT_SHAPE, t)[1:]], 2).cumprod(2)

    def mixed(values: Tensor) -> Tensor:
        return (values[..., PEAK_SHAPE - 1] - UNDERSHOOT * values[..., UNDERSHOOT_SHAPE - 1]) / (1 - UNDERSHOOT)

    return -mixed(densities.cumsum(2)), mixed(densities) / stretch


def _sampled(times: Tensor, samples: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """Evaluate an HRF as `_canonical` does, from samples that are joined by straight lines."""
    heights = times.new_tensor([0, *samples[1:], 0])
    areas = torch.cat([heights[:1], (heights[1:] + heights[:-1]).cumsum(0) * SAMPLE_STEP / 2])
    places = (times / SAMPLE_STEP).clamp(0, len(samples) - 1e-6)
    before = places.floor().long()
    height = heights[before].lerp(heights[before + 1], places - before)
    area = areas[before] + (heights[before] + height) / 2 * (places - before) * SAMPLE_STEP
    return area / areas[-1], height / areas[-1]
