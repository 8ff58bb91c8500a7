"""Tuning to orientation, spatial frequency, contrast and size. Responses are less that to a blank screen."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.errors import InputError, number_between, whole_number
from brainenc.model import EncodingModel
from brainenc.probing.canvas import USUAL_CONTRAST, Canvas
from brainenc.probing.spatial import SpatialFields
from brainenc.stimuli.patterns import pink_noise

N_PHASES = 4
SHORTEST_WAVELENGTH = 2.5  # pixels
N_CONTRASTS = 17
N_RADII = 8
DISC_CENTRES = 16  # along the longer side
ROUNDING = 1e-4  # of a voxel's standard deviation; smaller responses are no responses


@dataclass(frozen=True)
class GratingTuning:
    """`responses` (n_voxels, n_frequencies, n_orientations) to full-field gratings, each at its best phase.

    `frequencies` are cycles per degree, or per longer side; `orientations` are the stripes', in degrees anticlockwise
    from horizontal. The rest is (n_voxels,), and NaN where no grating raises the response. `orientation_selectivity`
    is one less the circular variance at the preferred frequency: 0 for no preference, and 1 for one orientation alone.
    """

    responses: Tensor
    frequencies: Tensor
    orientations: Tensor
    preferred_frequency: Tensor
    preferred_orientation: Tensor
    orientation_selectivity: Tensor


@dataclass(frozen=True)
class ContrastResponse:
    """`responses` (n_voxels, n_contrasts) to pink noise. Contrasts are RMS, as shares of the training range.

    `half_contrast` (n_voxels,) gives half of the response at the highest contrast. `training_deciles` (11,) are those
    of the training images, from the least to the greatest, if the model knows them.
    """

    responses: Tensor
    contrasts: Tensor
    half_contrast: Tensor
    training_deciles: np.ndarray | None


@dataclass(frozen=True)
class SizeTuning:
    """`responses` (n_voxels, n_radii) to discs of pink noise on each voxel's field.

    `preferred_radius` (n_voxels,) is the smallest that gives 95 % of the greatest response. `suppression` is the share
    of that response which is lost at the largest radius.
    """

    responses: Tensor
    radii: Tensor
    preferred_radius: Tensor
    suppression: Tensor


@torch.no_grad()
def grating_tuning(
    model: EncodingModel,
    voxels: Any = None,
    *,
    n_orientations: int = 12,
    steps_an_octave: int = 2,
    contrast: float | None = None,
    field_of_view: float | None = None,
) -> GratingTuning:
    """`contrast` is RMS, as a share of the range: by default the training images' median, if that fits."""
    canvas = _with_contrast(Canvas.of(model, field_of_view))
    prototype = canvas.prototype
    own = canvas.voxel_indices(voxels)
    density = whole_number("steps_an_octave", steps_an_octave)
    n_frequencies = 1 + max(0, math.floor(density * math.log2(max(canvas.size) / SHORTEST_WAVELENGTH)))
    frequencies = 2 ** (torch.arange(n_frequencies, device=prototype.device).to(prototype) / density) / canvas.side
    count = whole_number("n_orientations", n_orientations, minimum=3)
    angles, phases = (
        torch.arange(n, device=prototype.device).to(prototype) * turn / n
        for n, turn in ((count, math.pi), (N_PHASES, math.tau))
    )
    room = min(canvas.background - canvas.lowest, canvas.highest - canvas.background) / canvas.span
    amplitude = (
        min(room, 2**0.5 * canvas.usual_contrast)
        if contrast is None
        else 2**0.5 * number_between("contrast", contrast, 1e-6, 1)
    )
    settings = torch.cartesian_prod(frequencies, angles, phases)[..., None, None]
    y, x = canvas.coordinates()

    def gratings(rows: slice) -> Tensor:
        frequency, angle, phase = settings[rows].unbind(1)
        return amplitude * (math.tau * frequency * (y[:, None] * angle.cos() - x * angle.sin()) + phase).cos()

    by_phase = canvas.evoked(len(settings), gratings, "gratings", own).T.reshape(
        len(own), n_frequencies, count, N_PHASES
    )
    responses = by_phase.mean(3) + torch.hypot(by_phase @ phases.cos(), by_phase @ phases.sin()) * 2 / N_PHASES
    profile = responses.nan_to_num().amax(2)
    each = torch.arange(len(own), device=prototype.device)
    peak, level = profile.max(1)
    before = profile[each, (level + -1).clamp(0, n_frequencies - 1)]
    after = profile[each, (level + 1).clamp(0, n_frequencies - 1)]
    inside = (level > 0) & (level < n_frequencies - 1)
    between = torch.where(inside, (after - before) / (2 * (2 * peak - before - after)), 0).nan_to_num()
    curve = responses[each, level].clamp_min(0)
    cos = curve @ (2 * angles).cos()
    sin = curve @ (2 * angles).sin()
    found = (
        frequencies[level] * 2 ** (between / density),
        (sin.atan2(cos).rad2deg() / 2) % 180,
        cos.hypot(sin) / curve.sum(1),
    )
    return GratingTuning(responses, frequencies, angles.rad2deg(), *_if_driven(canvas, own, peak, found))


@torch.no_grad()
def contrast_response(model: EncodingModel, voxels: Any = None, *, n_draws: int = 8, seed: int = 0) -> ContrastResponse:
    """From no contrast to the training images' greatest. Each noise image is shown with its negative too."""
    canvas = _with_contrast(Canvas.of(model))
    own = canvas.voxel_indices(voxels)
    noise = _noise(canvas, n_draws, seed)
    deciles = canvas.contrast_deciles
    greatest = 2 * USUAL_CONTRAST if deciles is None or not deciles[-1] else float(deciles[-1])
    contrasts = greatest * torch.linspace(0, 1, N_CONTRASTS, device=noise.device).to(noise) ** 2  # curves bend early

    def images(rows: slice) -> Tensor:
        place = torch.arange(rows.start, rows.stop, device=noise.device)
        return contrasts[place // len(noise), None, None] * noise[place % len(noise)]

    responses = canvas.evoked(N_CONTRASTS * len(noise), images, "noise", own).T.unflatten(1, (N_CONTRASTS, -1)).mean(2)
    crossing = _first_reaching(responses, contrasts, responses[:, -1] / 2)
    return ContrastResponse(responses, contrasts, _if_driven(canvas, own, responses[:, -1], (crossing,))[0], deciles)


@torch.no_grad()
def size_tuning(
    model: EncodingModel, fields: SpatialFields, voxels: Any = None, *, n_draws: int = 2, seed: int = 0
) -> SizeTuning:
    """`fields` are those of the same voxels. Discs lie on a lattice, so that voxels with near centres share them.

    The noise has the training images' median contrast. A model of apertures gets filled discs.
    """
    canvas = Canvas.of(model, fields.field_of_view)
    own = canvas.voxel_indices(voxels)
    y, x = canvas.coordinates()
    if len(own) != len(fields.x):
        raise InputError(f"there are {len(fields.x)} fields for {len(own)} voxels; give those of the same voxels")
    fill = canvas.usual_contrast * _noise(canvas, n_draws, seed) if canvas.has_contrast else x.new_ones(1, *canvas.size)
    step = max(canvas.side / DISC_CENTRES, canvas.pixel)
    nodes = (torch.stack([fields.x, fields.y], 1).nan_to_num() / step).round().long()
    centres, node = nodes.cpu().unique(dim=0, return_inverse=True)
    centres = step * centres.to(x)
    node = node.to(x.device)
    radii = torch.logspace(math.log10(step / 2), math.log10(0.75 * canvas.side), N_RADII, device=x.device).to(x)
    each = N_RADII * len(fill)
    responses = x.new_zeros(len(own), N_RADII)
    for part in torch.arange(len(centres), device=x.device).split(max(1, 1024 // each)):

        def discs(rows: slice, part: Tensor = part) -> Tensor:
            place = torch.arange(rows.start, rows.stop, device=x.device)
            centre_x, centre_y = centres[part[place // each]].T[..., None, None]
            distance = torch.hypot(x - centre_x, y[:, None] - centre_y)
            inside = ((radii[place // len(fill) % N_RADII, None, None] - distance) / canvas.pixel + 0.5).clamp(0, 1)
            return canvas.within_range(inside * fill[place % len(fill)])

        members = ((node >= part[0]) & (node <= part[-1])).nonzero()[:, 0]
        evoked = canvas.evoked(len(part) * each, discs, "discs", own[members]).view(len(part), N_RADII, len(fill), -1)
        responses[members] = evoked.mean(2)[node[members] - part[0], :, torch.arange(len(members), device=x.device)]
    responses += 0 * fields.x[:, None]  # a voxel without a field has no curve
    peak = responses.amax(1)
    found = (_first_reaching(responses, radii, 0.95 * peak), 1 - responses[:, -1] / peak)
    return SizeTuning(responses, radii, *_if_driven(canvas, own, peak, found))


def _first_reaching(curves: Tensor, steps: Tensor, level: Tensor) -> Tensor:
    """Where curves (n, n_steps), joined by straight lines, first reach their `level` (n,)."""
    above = (curves >= level[:, None]).int().argmax(1)
    below = (above - 1).clamp_min(0)
    low, high = curves.gather(1, torch.stack([below, above], 1)).T
    return steps[below].lerp(steps[above], torch.where(above > 0, (level - low) / (high - low), 0))


def _with_contrast(canvas: Canvas) -> Canvas:
    if not canvas.has_contrast:
        raise InputError("this model takes apertures, and so has no tuning to gratings or to contrast")
    return canvas


def _noise(canvas: Canvas, n_draws: int, seed: int) -> Tensor:
    """(2 n_draws, height, width) of unit variance. With their negatives, a linear response averages to exactly 0."""
    draws = (
        torch.from_numpy(pink_noise(n_draws, canvas.size, seed)).to(canvas.prototype.dtype).to(canvas.prototype.device)
    )
    return torch.cat([draws, -draws])


def _if_driven(canvas: Canvas, voxels: Tensor, peak: Tensor, values: tuple[Tensor, ...]) -> list[Tensor]:
    is_driven = peak > ROUNDING * canvas.model.head.response_std[voxels]
    return [torch.where(is_driven, own, torch.nan) for own in values]
