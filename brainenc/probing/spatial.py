"""Receptive fields from point stimuli (Güçlü and van Gerven 2014, figures 5 and 6; Vu et al. 2011, figure 12)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import joined
from brainenc.core.errors import whole_number
from brainenc.core.memory import cache_chunks
from brainenc.model import EncodingModel
from brainenc.probing.canvas import Canvas
from brainenc.solvers.fields.levenberg_marquardt import Stopping, least_squares

POINTS_A_SIDE = 64  # a point is this part of the longer side, or one pixel
SMALLEST_SIZE = 0.25  # of the step between points
LARGEST_SIZE = 0.5  # of the longer side
N_SEED_SIZES = 8


@dataclass(frozen=True)
class SpatialFields:
    """Responses to a bright point on the background, and the Gaussian that fits them best.

    Lengths are degrees if there is a `field_of_view`, and otherwise fractions of the longer side.

    Attributes:
        maps: (n_voxels, rows, columns), less the response to a blank, at the places `map_y` and `map_x`.
        map_x, map_y: (columns,) and (rows,).
        x, y, amplitude: (n_voxels,) of amplitude * exp(-distance² / 2 size²) plus a constant. NaN for a flat map.
        size: (n_voxels,) that Gaussian's standard deviation.
        explained: the share of the map's variance that the fit accounts for.
        at_bound: whether the centre ended at the border, or the size on a limit, so that they mean little.
        field_of_view: degrees across the longer side, or None.
    """

    maps: Tensor
    map_x: Tensor
    map_y: Tensor
    x: Tensor
    y: Tensor
    size: Tensor
    amplitude: Tensor
    explained: Tensor
    at_bound: Tensor
    field_of_view: float | None

    @property
    def eccentricity(self) -> Tensor:
        """(n_voxels,) the centres' distance from the middle of the image."""
        return self.x.hypot(self.y)


@torch.no_grad()
def map_fields(
    model: EncodingModel, voxels: Any = None, *, n_positions: int = 32, field_of_view: float | None = None
) -> SpatialFields:
    """Map receptive fields with a bright point.

    Args:
        model: a fitted model of images.
        voxels: columns (n_chosen,); by default all.
        n_positions: the most places along the longer side.
        field_of_view: degrees across the longer side; by default the model's, if it has one.

    Returns:
        The maps, and the Gaussians that fit them.
    """
    canvas = Canvas.of(model, field_of_view)
    longer = max(canvas.size)
    prototype = canvas.prototype
    width = max(1, longer // POINTS_A_SIDE)
    count = whole_number("n_positions", n_positions, minimum=3)
    profiles = []
    for side in canvas.size:
        n = min(side, max(2, round(count * side / longer)))
        centres = (torch.arange(n, device=prototype.device) + 0.5) * side / n
        first = (centres - width / 2).round().clamp(0, max(side - width, 0))
        offsets = torch.arange(side, device=prototype.device) - first[:, None]
        profiles.append(((offsets >= 0) & (offsets < width)).to(prototype))
    rows, columns = profiles
    height = (canvas.highest - canvas.background) / canvas.span

    def points(part: slice) -> Tensor:
        place = torch.arange(part.start, part.stop, device=prototype.device)
        return height * rows[place // len(columns), :, None] * columns[place % len(columns), None]

    evoked = canvas.evoked(len(rows) * len(columns), points, "points", canvas.voxel_indices(voxels))
    y, x = (profile @ places / profile.sum(1) for profile, places in zip(profiles, canvas.coordinates(), strict=True))
    return fitted_fields(canvas, evoked, x, y)


def fitted_fields(canvas: Canvas, evoked: Tensor, x: Tensor, y: Tensor) -> SpatialFields:
    """Fit Gaussians to the responses (rows * columns, n_voxels) at the places `y` (rows,) and `x` (columns,)."""
    prototype = canvas.prototype
    maps = evoked.T.unflatten(1, (len(y), len(x))).contiguous()
    parts = [
        _fit(maps[part], x / canvas.side, y / canvas.side)
        for part in cache_chunks(len(maps), 12 * maps[0].nbytes, prototype.device)
    ]
    parameters, explained, at_bound = joined(parts)
    parameters = torch.where(explained.isnan()[:, None], torch.nan, parameters)
    lengths = canvas.side * torch.stack([parameters[:, 0], parameters[:, 1], parameters[:, 2].exp()])
    return SpatialFields(
        maps, x, y, lengths[0], lengths[1], lengths[2], parameters[:, 3], explained, at_bound, canvas.field_of_view
    )


def _fit(maps: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fit Gaussians.

    Returns x, y, log size, amplitude and constant (n, 5), the share explained, and which hit a bound.
    """
    centred = maps - maps.mean((1, 2), keepdim=True)
    length = centred.flatten(1).norm(dim=1)
    varies = length > 1e-6 * maps.flatten(1).norm(dim=1)  # false for NaN
    unit = torch.where(varies[:, None, None], centred / length[:, None, None], 0)
    step = float(max(x[1] - x[0], y[0] - y[1]))
    reach = [float(x[-1]) + step / 2, float(y[0]) + step / 2]
    lower = x.new_tensor([-reach[0], -reach[1], math.log(SMALLEST_SIZE * step), -math.inf, -math.inf])
    upper = x.new_tensor([*reach, math.log(LARGEST_SIZE), math.inf, math.inf])

    def misfit(parameters: Tensor, voxels: Tensor) -> tuple[Tensor, Tensor]:
        centre_x, centre_y, log_size, amplitude, constant = parameters.T[:, :, None, None]
        across = (x - centre_x) / log_size.exp()
        up = (y[:, None] - centre_y) / log_size.exp()
        bump = _bell(across) * _bell(up)
        scaled = amplitude * bump
        slopes = [scaled * (across / log_size.exp()), scaled * (up / log_size.exp()), scaled * (across**2 + up**2)]
        residuals = unit[voxels] - scaled - constant
        jacobian = torch.stack([*slopes, bump, torch.ones_like(bump)], 1)
        return residuals.flatten(1), jacobian.flatten(2)

    fit = least_squares(misfit, _seeds(unit, x, y, step), lower, upper, Stopping(max_steps=30, tolerance=1e-5))
    parameters = fit.parameters.clone()
    at_bound = ((parameters <= lower) | (parameters >= upper)).any(1) & varies
    parameters[:, 3] *= length
    return parameters, torch.where(varies, 1 - fit.errors, torch.nan), at_bound


def _bell(distance: Tensor) -> Tensor:
    return (-0.5 * distance.square()).clamp_min(-20).exp()  # no slow subnormal numbers


def _seeds(maps: Tensor, x: Tensor, y: Tensor, step: float) -> Tensor:
    """Find the best Gaussian of a few sizes at any of the points, for centred maps."""
    best = maps.new_full((len(maps),), -1)
    seeds = maps.new_zeros(len(maps), 5)
    each = torch.arange(len(maps), device=x.device)
    for size in torch.logspace(math.log10(step / 2), math.log10(0.3), N_SEED_SIZES, device="cpu").tolist():
        across = _bell((x[:, None] - x) / size)
        up = _bell((y[:, None] - y) / size)
        mean = torch.outer(up.mean(1), across.mean(1)).flatten()
        squares = torch.outer(up.square().sum(1), across.square().sum(1)).flatten() - len(x) * len(y) * mean.square()
        overlap = (up @ maps @ across.T).flatten(1)
        gain, place = (overlap.square() / squares).max(1)
        amplitude = overlap[each, place] / squares[place]
        candidate = [
            x[place % len(x)],
            y[place // len(x)],
            torch.full_like(gain, math.log(size)),
            amplitude,
            -amplitude * mean[place],
        ]
        seeds = torch.where((gain > best)[:, None], torch.stack(candidate, 1), seeds)
        best = torch.maximum(best, gain)
    return seeds
