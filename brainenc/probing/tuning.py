"""Tuning to orientation, spatial frequency, contrast and size. Responses are less that to a blank screen."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, steps_like
from brainenc.core.errors import InputError, number_between, whole_number
from brainenc.model import EncodingModel
from brainenc.probing.canvas import USUAL_CONTRAST, Canvas
from brainenc.probing.spatial import SpatialFields
from brainenc.stimuli import pink_noise

N_PHASES = 4
SHORTEST_WAVELENGTH = 2.5  # pixels
N_CONTRASTS = 17
N_RADII = 8
DISC_CENTRES = 16  # along the longer side
ROUNDING = 1e-4  # of a voxel's standard deviation; smaller responses are no responses


@dataclass(frozen=True)
class GratingTuning:
    """Responses to full-field gratings, each at its best phase. A preference is NaN where no grating raises the
    response.

    Attributes:
        responses: (n_voxels, n_frequencies, n_orientations), less that to a blank.
        frequencies: (n_frequencies,) cycles per degree, or per longer side.
        orientations: (n_orientations,) of the stripes, in degrees anticlockwise from horizontal.
        preferred_frequency, preferred_orientation: (n_voxels,), in those units.
        orientation_selectivity: (n_voxels,) one less the circular variance at the preferred frequency: 0 for no
            preference, and 1 for one orientation alone.
    """

    responses: Tensor
    frequencies: Tensor
    orientations: Tensor
    preferred_frequency: Tensor
    preferred_orientation: Tensor
    orientation_selectivity: Tensor


@dataclass(frozen=True)
class ContrastResponse:
    """Responses to pink noise. Contrasts are RMS, as shares of the training range.

    Attributes:
        responses: (n_voxels, n_contrasts), less that to a blank.
        contrasts: (n_contrasts,).
        half_contrast: (n_voxels,) gives half of the response at the highest contrast.
        training_deciles: (11,) of the training images, from the least to the greatest, if the model knows them.
    """

    responses: Tensor
    contrasts: Tensor
    half_contrast: Tensor
    training_deciles: np.ndarray | None


@dataclass(frozen=True)
class SizeTuning:
    """Responses to discs of pink noise on each voxel's field.

    Attributes:
        responses: (n_voxels, n_radii), less that to a blank.
        radii: (n_radii,) in degrees, or longer sides.
        preferred_radius: (n_voxels,) the smallest that gives 95 % of the greatest response.
        suppression: (n_voxels,) the share of that response which is lost at the largest radius, from 0 to 1. It is 1
            too where that disc gives less than a blank.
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
    """Show a model gratings.

    Args:
        model: a fitted model of images.
        voxels: columns (n_chosen,); by default all.
        n_orientations: evenly spaced.
        steps_an_octave: of frequency, from one cycle a side to 2.5 px a cycle.
        contrast: RMS, as a share of the training range; by default the training images' median, if that fits.
        field_of_view: degrees across the longer side; by default the model's, if it has one.

    Returns:
        The responses and the preferences.
    """
    canvas = _with_contrast(Canvas.of(model, field_of_view))
    prototype = canvas.prototype
    chosen = canvas.voxel_indices(voxels)
    density = whole_number("steps_an_octave", steps_an_octave)
    n_frequencies = 1 + max(0, math.floor(density * math.log2(max(canvas.size) / SHORTEST_WAVELENGTH)))
    frequencies = 2 ** (steps_like(n_frequencies, prototype) / density) / canvas.side
    count = whole_number("n_orientations", n_orientations, minimum=3)
    angles = steps_like(count, prototype) * math.pi / count
    phases = steps_like(N_PHASES, prototype) * math.tau / N_PHASES
    amplitude = min(canvas.room, 2**0.5 * canvas.usual_contrast)
    if contrast is not None:
        amplitude = 2**0.5 * number_between("contrast", contrast, 1e-6, 1)
    settings = torch.cartesian_prod(frequencies, angles, phases)[..., None, None]
    y, x = canvas.coordinates()

    def gratings(rows: slice) -> Tensor:
        frequency, angle, phase = settings[rows].unbind(1)
        across_stripes = y[:, None] * angle.cos() - x * angle.sin()
        return amplitude * (math.tau * frequency * across_stripes + phase).cos()

    evoked = canvas.evoked(len(settings), gratings, "gratings", chosen)
    by_phase = evoked.T.reshape(len(chosen), n_frequencies, count, N_PHASES)
    modulation = torch.hypot(by_phase @ phases.cos(), by_phase @ phases.sin()) * 2 / N_PHASES
    responses = by_phase.mean(3) + modulation
    profile = responses.nan_to_num().amax(2)
    each = torch.arange(len(chosen), device=prototype.device)
    peak, level = profile.max(1)
    before = profile[each, (level - 1).clamp(0, n_frequencies - 1)]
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
    return GratingTuning(responses, frequencies, angles.rad2deg(), *_if_driven(canvas, chosen, peak, found))


@torch.no_grad()
def contrast_response(model: EncodingModel, voxels: Any = None, *, n_draws: int = 8, seed: int = 0) -> ContrastResponse:
    """Show a model pink noise, from no contrast to the training images' greatest.

    Args:
        model: a fitted model of images.
        voxels: columns (n_chosen,); by default all.
        n_draws: of noise. Each is shown with its negative too.
        seed: for the noise.

    Returns:
        The curves, and their half contrasts.
    """
    canvas = _with_contrast(Canvas.of(model))
    chosen = canvas.voxel_indices(voxels)
    noise = _noise(canvas, n_draws, seed)
    deciles = canvas.contrast_deciles
    greatest = 2 * USUAL_CONTRAST if deciles is None or not deciles[-1] else float(deciles[-1])
    contrasts = greatest * torch.linspace(0, 1, N_CONTRASTS, device=noise.device).to(noise) ** 2  # curves bend early

    def images(rows: slice) -> Tensor:
        place = torch.arange(rows.start, rows.stop, device=noise.device)
        return contrasts[place // len(noise), None, None] * noise[place % len(noise)]

    responses = (
        canvas.evoked(N_CONTRASTS * len(noise), images, "noise", chosen).T.unflatten(1, (N_CONTRASTS, -1)).mean(2)
    )
    crossing = _first_reaching(responses, contrasts, responses[:, -1] / 2)
    return ContrastResponse(responses, contrasts, _if_driven(canvas, chosen, responses[:, -1], (crossing,))[0], deciles)


@torch.no_grad()
def size_tuning(
    model: EncodingModel, fields: SpatialFields, voxels: Any = None, *, n_draws: int = 2, seed: int = 0
) -> SizeTuning:
    """Show a model growing discs of noise at the training images' median contrast, or filled ones if it takes
    apertures.

    Discs lie on a lattice, so that voxels with near centres share them.

    Args:
        model: a fitted model of images.
        fields: of the same voxels, from `map_fields`.
        voxels: columns (n_chosen,); by default all.
        n_draws: of noise. Each is shown with its negative too.
        seed: for the noise.

    Returns:
        The curves, and what they say of each voxel.
    """
    canvas = Canvas.of(model, fields.field_of_view)
    chosen = canvas.voxel_indices(voxels)
    y, x = canvas.coordinates()
    if len(chosen) != len(fields.x):
        raise InputError(f"there are {len(fields.x)} fields for {len(chosen)} voxels; give those of the same voxels")
    fill = canvas.within_range(x.new_ones(1, *canvas.size))
    if canvas.has_contrast:  # clipped alike on both sides, so that a draw and its negative still cancel
        fill = (canvas.usual_contrast * _noise(canvas, n_draws, seed)).clamp(-canvas.room, canvas.room)
    step = max(canvas.side / DISC_CENTRES, canvas.pixel)
    nodes = (torch.stack([fields.x, fields.y], 1).nan_to_num() / step).round().long()
    centres, node = nodes.cpu().unique(dim=0, return_inverse=True)
    centres = step * centres.to(x)
    node = node.to(x.device)
    radii = torch.logspace(math.log10(step / 2), math.log10(0.75 * canvas.side), N_RADII, device=x.device).to(x)
    each = N_RADII * len(fill)
    responses = x.new_zeros(len(chosen), N_RADII)
    for part in torch.arange(len(centres), device=x.device).split(max(1, 1024 // each)):

        def discs(rows: slice, part: Tensor = part) -> Tensor:
            place = torch.arange(rows.start, rows.stop, device=x.device)
            centre_x, centre_y = centres[part[place // each]].T[..., None, None]
            distance = torch.hypot(x - centre_x, y[:, None] - centre_y)
            inside = ((radii[place // len(fill) % N_RADII, None, None] - distance) / canvas.pixel + 0.5).clamp(0, 1)
            return inside * fill[place % len(fill)]

        members = ((node >= part[0]) & (node <= part[-1])).nonzero()[:, 0]
        evoked = canvas.evoked(len(part) * each, discs, "discs", chosen[members]).view(
            len(part), N_RADII, len(fill), -1
        )
        responses[members] = evoked.mean(2)[node[members] - part[0], :, torch.arange(len(members), device=x.device)]
    responses += 0 * fields.x[:, None]  # a voxel without a field has no curve
    peak = responses.amax(1)
    found = (_first_reaching(responses, radii, 0.95 * peak), (1 - responses[:, -1] / peak).clamp(0, 1))
    return SizeTuning(responses, radii, *_if_driven(canvas, chosen, peak, found))


def _first_reaching(curves: Tensor, steps: Tensor, level: Tensor) -> Tensor:
    """Find where curves (n, n_steps), joined by straight lines, first reach their `level` (n,)."""
    above = (curves >= level[:, None]).int().argmax(1)
    below = (above - 1).clamp_min(0)
    low, high = curves.gather(1, torch.stack([below, above], 1)).T
    return steps[below].lerp(steps[above], torch.where(above > 0, (level - low) / (high - low), 0))


def _with_contrast(canvas: Canvas) -> Canvas:
    if not canvas.has_contrast:
        raise InputError("this model takes apertures, and so has no tuning to gratings or to contrast")
    return canvas


def _noise(canvas: Canvas, n_draws: int, seed: int) -> Tensor:
    """Draw pink noise of unit variance, (2 n_draws, height, width).

    Half are negatives of the others, so that a linear response averages to exactly 0.
    """
    draws = cast_like(torch.from_numpy(pink_noise(n_draws, canvas.size, seed)), canvas.prototype)
    return torch.cat([draws, -draws])


def _if_driven(canvas: Canvas, voxels: Tensor, peak: Tensor, values: tuple[Tensor, ...]) -> list[Tensor]:
    """Set the values to NaN for voxels whose peak response is no more than rounding error."""
    head = canvas.model.head
    of_baseline = 4 * torch.finfo(peak.dtype).eps * head.response_mean[voxels].abs()
    is_driven = peak > ROUNDING * head.response_std[voxels] + of_baseline
    return [torch.where(is_driven, column, torch.nan) for column in values]
