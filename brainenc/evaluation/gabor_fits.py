"""Fitting a Gabor wavelet to each of many small images."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import as_tensor, centred_steps, joined, require_finite, to_float64
from brainenc.core.errors import InputError
from brainenc.core.memory import cache_chunks
from brainenc.core.progress import track
from brainenc.solvers.fields.levenberg_marquardt import Stopping, least_squares


@dataclass(frozen=True)
class GaborFits:
    """Wavelets amplitude * exp(-u² / 2 sigma_across² - v² / 2 sigma_along²) * cos(2π frequency u - phase).

    u runs across the stripes (upward for horizontal ones) and v along them. Each attribute is (n,).

    Attributes:
        x, y: the centre, in pixels rightward and upward from the middle of the image.
        frequency: cycles per pixel.
        orientation: of the stripes, from 0 to 180 degrees anticlockwise from horizontal.
        phase: from -180 to 180 degrees.
        sigma_across, sigma_along: pixels.
        amplitude: in the images' unit.
        explained: the share of the image's sum of squares that the wavelet accounts for.
    """

    x: Tensor
    y: Tensor
    frequency: Tensor
    orientation: Tensor
    phase: Tensor
    sigma_across: Tensor
    sigma_along: Tensor
    amplitude: Tensor
    explained: Tensor

    def render(self, size: tuple[int, int]) -> Tensor:
        """Draw the wavelets.

        Args:
            size: (height, width) in pixels.

        Returns:
            Images (n, height, width).
        """
        u, v = _axes(size, self.x, self.y, self.orientation.deg2rad())
        envelope = _envelope(u / self.sigma_across[:, None], v / self.sigma_along[:, None])
        carrier = (2 * math.pi * self.frequency[:, None] * u - self.phase.deg2rad()[:, None]).cos()
        return (self.amplitude[:, None] * envelope * carrier).unflatten(1, size)

    def columns(self) -> dict[str, Tensor]:
        """Tabulate the fits.

        Returns:
            Each attribute (n,) by name.
        """
        return dict(vars(self))


@torch.no_grad()
def fit_gabors(images: Any) -> GaborFits:
    """Fit a wavelet to each image by least squares, from two starting points.

    Args:
        images: (n, height, width), with 0 as the background.

    Returns:
        The wavelets' parameters.
    """
    fields = to_float64(as_tensor(images, "images").detach())
    if fields.ndim != 3 or fields.numel() == 0:
        raise InputError(f"images must have shape (n, height, width); got {tuple(fields.shape)}")
    require_finite(fields, "images")
    lengths = fields.flatten(1).norm(dim=1)
    unit = (fields / lengths.clamp_min(1e-300)[:, None, None]).float()
    parts = track(cache_chunks(len(unit), 40 * unit[0].nbytes, unit.device), "Gabor fits")
    fits = [_fit(unit[rows]) for rows in parts]
    parameters, errors = map(to_float64, joined(fits))

    x, y, frequency, angle, log_across, log_along, even, odd = parameters.T
    half_turns = (angle / math.pi).floor()
    phase = torch.atan2(odd * (1 - 2 * (half_turns % 2)), even)  # half a turn reverses u
    return GaborFits(
        x=x,
        y=y,
        frequency=frequency,
        orientation=(angle - half_turns * math.pi).rad2deg(),
        phase=phase.rad2deg(),
        sigma_across=log_across.exp(),
        sigma_along=log_along.exp(),
        amplitude=torch.hypot(even, odd) * lengths,
        explained=torch.where(lengths > 0, 1 - errors, torch.nan),
    )


def _axes(size: tuple[int, int], x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
    """Compute each pixel's coordinates u and v (n, pixels), in the frame of each wavelet."""
    rows, columns = (centred_steps(side, x) for side in size)
    up = -rows[:, None] - y[:, None, None]
    right = columns - x[:, None, None]
    cos = angle.cos()[:, None, None]
    sin = angle.sin()[:, None, None]
    return (up * cos - right * sin).flatten(1), (right * cos + up * sin).flatten(1)


def _envelope(across: Tensor, along: Tensor) -> Tensor:
    return (-0.5 * (across.square() + along.square())).clamp_min(-20).exp()  # no slow subnormal numbers


def _model(size: tuple[int, int], parameters: Tensor) -> tuple[Tensor, Tensor]:
    """Compute a Gabor's values and Jacobian. Amplitude and phase enter as the weights of an even and an odd wavelet."""
    u, v = _axes(size, parameters[:, 0], parameters[:, 1], parameters[:, 3])
    _, _, frequency, angle, log_across, log_along, even, odd = parameters.T[:, :, None]
    per_across = (-log_across).exp()
    per_along = (-log_along).exp()
    wavenumber = 2 * math.pi * frequency
    across = u * per_across
    along = v * per_along
    envelope = _envelope(across, along)
    cos = envelope * (wavenumber * u).cos()
    sin = envelope * (wavenumber * u).sin()
    values = even * cos + odd * sin
    by_phase = odd * cos - even * sin
    by_u = wavenumber * by_phase - values * across * per_across
    by_v = -values * along * per_along
    jacobian = [
        by_u * angle.sin() - by_v * angle.cos(),
        -by_u * angle.cos() - by_v * angle.sin(),
        2 * math.pi * u * by_phase,
        by_v * u - by_u * v,
        values * across.square(),
        values * along.square(),
        cos,
        sin,
    ]
    return values, torch.stack(jacobian, 1)


def _fit(fields: Tensor) -> tuple[Tensor, Tensor]:
    n, height, width = fields.shape
    size = (height, width)
    side = max(height, width)
    targets = fields.flatten(1)
    model = partial(_model, size)
    lower = fields.new_tensor([-width / 2, -height / 2, 0.25 / side, -math.inf, *[math.log(0.4)] * 2, *[-math.inf] * 2])
    upper = fields.new_tensor([width / 2, height / 2, 0.5**0.5, math.inf, *[math.log(2 * side)] * 2, *[math.inf] * 2])

    # The spectrum's peak gives frequency and orientation; the heaviest pixels give the place.
    peak = torch.fft.rfft2(fields, s=(4 * side, 4 * side)).abs().flatten(1).argmax(1)
    rightward = peak % (2 * side + 1) / (4 * side)
    upward = -((peak // (2 * side + 1) / (4 * side) + 0.5) % 1 - 0.5)
    frequency = torch.hypot(rightward, upward)
    angle = torch.atan2(-rightward, upward)
    zero = torch.zeros_like(frequency)
    up, right = _axes(size, zero, zero, zero)
    weights = targets**4 / (targets**4).sum(1, keepdim=True).clamp_min(1e-30)
    x = (weights * right).sum(1)
    y = (weights * up).sum(1)
    log_sigma = (0.5 / frequency.clamp_min(1 / side)).log()

    def misfit(parameters: Tensor, cells: Tensor) -> tuple[Tensor, Tensor]:
        values, jacobian = model(parameters)
        return targets[cells] - values, jacobian

    fits = []
    for widening in (0.0, 1.0):
        shape = [x, y, frequency, angle, log_sigma + widening / 2, log_sigma + widening]
        start = torch.stack([*shape, zero, zero], 1).clamp(lower, upper)
        pair = model(start)[1][:, 6:]
        start[:, 6:] = (pair @ targets[:, :, None])[:, :, 0] / (pair.square().sum(2) + 1e-2)
        fits.append(least_squares(misfit, start, lower, upper, Stopping(max_steps=25)))
    parameters = torch.stack([fit.parameters for fit in fits])
    errors = torch.stack([fit.errors for fit in fits])
    best = errors.argmin(0)
    each = torch.arange(n, device=fields.device)
    return parameters[best, each], errors[best, each]
