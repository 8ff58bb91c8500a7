"""What a model of films responds to: drifting textures for direction and speed, and patches of them for place."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from brainenc.core.arrays import centred_steps, seeded, steps_like
from brainenc.core.blocks import in_blocks
from brainenc.core.errors import InputError, positive_numbers, whole_number
from brainenc.core.memory import gather
from brainenc.model import EncodingModel
from brainenc.probing.canvas import Canvas
from brainenc.probing.spatial import SpatialFields, fitted_fields

SPEEDS = (0.03125, 0.0625, 0.125, 0.25, 0.5, 1.0)  # heights a second
N_TEXTURES = 2
CONTRAST = 0.15  # RMS, as a share of the pixel range
FAINT = 0.1  # of that, around a patch. On a blank screen, a logarithm would magnify the filters' far tails
SHORTEST_WAVELENGTH = 2.5  # pixels
MOST_POSITIONS = 16
FLICKER = 3.0  # Hz


@dataclass(frozen=True)
class MotionTuning:
    """Responses to a texture that drifts over the whole screen, less that to the same texture at rest.

    Attributes:
        responses: (n_voxels, n_speeds, n_directions).
        speeds: (n_speeds,) degrees a second if the field of view is known, and otherwise longer sides a second.
        directions: (n_directions,) degrees anticlockwise from rightward.
    """

    responses: Tensor
    speeds: Tensor
    directions: Tensor

    @property
    def preferred_speed(self) -> Tensor:
        """(n_voxels,) the speed of the largest response."""
        return self._where_tuned(self.speeds[self._best_speed])

    @property
    def at_preferred_speed(self) -> Tensor:
        """(n_voxels, n_directions) the responses at that speed."""
        return self.responses[torch.arange(len(self.responses), device=self.responses.device), self._best_speed]

    @property
    def preferred_direction(self) -> Tensor:
        """(n_voxels,) the angle in degrees of the responses' vector sum over all speeds."""
        return self._where_tuned(torch.atan2(*self._vector_sum(self.responses.sum(1))).rad2deg() % 360)

    @property
    def direction_selectivity(self) -> Tensor:
        """(n_voxels,) at the preferred speed, the vector sum's length over the sum of the responses' sizes, 0 to 1."""
        responses = self.at_preferred_speed
        return self._where_tuned(torch.hypot(*self._vector_sum(responses)) / responses.abs().sum(1))

    @property
    def _best_speed(self) -> Tensor:
        return self.responses.amax(2).argmax(1)

    def _vector_sum(self, responses: Tensor) -> tuple[Tensor, Tensor]:
        angles = self.directions.deg2rad()
        return responses @ angles.sin(), responses @ angles.cos()

    def _where_tuned(self, values: Tensor) -> Tensor:
        return torch.where(self.responses.flatten(1).std(1) > 0, values, torch.nan)


@torch.no_grad()
def motion_tuning(
    model: EncodingModel,
    voxels: Any = None,
    *,
    speeds: Sequence[float] | None = None,
    n_directions: int = 12,
    field_of_view: float | None = None,
    seed: int = 0,
) -> MotionTuning:
    """Measure tuning to direction and speed, with textures whose amplitude falls as 1 / frequency.

    Args:
        model: one that was fitted to films or clips.
        voxels: columns (n_chosen,); by default all.
        speeds: degrees a second, or without a field of view longer sides a second. By default 1/32 to 1 height.
        n_directions: evenly spaced from rightward.
        field_of_view: degrees across the longer side; by default the model's, if it has one.
        seed: for the textures.

    Returns:
        The responses, and each voxel's preferences.
    """
    canvas = Canvas.of(model, field_of_view)
    if canvas.film is None:
        raise InputError("tuning to motion needs a model that was fitted to films or clips")
    prototype = canvas.prototype
    usual = [speed * canvas.size[0] * canvas.pixel for speed in SPEEDS]
    rates = prototype.new_tensor(usual if speeds is None else positive_numbers("speeds", speeds))
    directions = steps_like(whole_number("n_directions", n_directions, minimum=4), prototype) * 360 / n_directions
    headings = torch.stack([directions.deg2rad().cos(), directions.deg2rad().sin()], 1)
    velocities = torch.cat([prototype.new_zeros(1, 2), (rates[:, None, None] / canvas.pixel * headings).flatten(0, 1)])
    spectra = _textures(canvas, N_TEXTURES, seed)
    wave_y, wave_x = _waves(canvas)
    times = _times(canvas)
    fps = canvas.film.timing.fps

    def drifting(rows: slice) -> Tensor:
        clips = torch.arange(rows.start, rows.stop, device=prototype.device)
        rightward, upward = velocities[clips // N_TEXTURES].T[..., None, None, None]
        hertz = wave_x * rightward + wave_y * upward
        phases = -2 * math.pi * hertz * times
        is_resolved = (hertz.abs() < fps / 2).to(phases)  # faster waves would seem to move the other way
        turns = torch.polar(is_resolved.expand_as(phases), phases)
        return torch.fft.irfft2(spectra[clips % N_TEXTURES, None] * turns, canvas.size)

    evoked = _evoked(canvas, N_TEXTURES * len(velocities), drifting, "textures", voxels)
    responses = evoked.unflatten(0, (-1, N_TEXTURES)).mean(1)
    return MotionTuning((responses[1:] - responses[0]).T.unflatten(1, (len(rates), -1)), rates, directions)


@torch.no_grad()
def film_fields(canvas: Canvas, voxels: Any, n_positions: int, seed: int) -> SpatialFields:
    """Map receptive fields with a patch of flickering texture, which holds all directions, on a faint one."""
    count = min(whole_number("n_positions", n_positions, minimum=3), MOST_POSITIONS)
    step = canvas.side / count
    n_rows, n_columns = (max(2, round(count * side / max(canvas.size))) for side in canvas.size)
    y = -step * centred_steps(n_rows, canvas.prototype)
    x = step * centred_steps(n_columns, canvas.prototype)
    pixel_y, pixel_x = canvas.coordinates()
    down, across = (
        (-0.5 * ((pixels - places[:, None]) / step) ** 2).clamp_min(-20).exp()
        for pixels, places in ((pixel_y, y), (pixel_x, x))
    )
    # Four textures take turns at two rates, so that no direction and no moment stands out.
    textures = torch.fft.irfft2(_textures(canvas, 4, seed), canvas.size)
    phases = 2 * math.pi * FLICKER * _times(canvas)
    turns = [phases.cos(), phases.sin(), (0.4 * phases).cos(), (0.4 * phases).sin()]
    flicker = sum(turn * texture for turn, texture in zip(turns, textures, strict=True)) / math.sqrt(2)

    def patches(rows: slice) -> Tensor:
        places = torch.arange(rows.start, rows.stop, device=x.device) - 1  # the first clip has no patch
        patch = down[places // n_columns, :, None] * across[places % n_columns, None] * (places >= 0)[:, None, None]
        return flicker * (FAINT + (1 - FAINT) * patch[:, None])

    evoked = _evoked(canvas, 1 + n_rows * n_columns, patches, "patches", voxels)
    return fitted_fields(canvas, evoked[1:] - evoked[0], x, y)


def _evoked(canvas: Canvas, count: int, draw: Callable[[slice], Tensor], description: str, voxels: Any) -> Tensor:
    kept = canvas.voxel_indices(voxels)

    def respond(rows: slice) -> Tensor:
        return canvas.respond_to_clips(canvas.within_range(draw(rows)))[:, kept]

    return gather(in_blocks(respond, count, canvas.bytes_each, description), count)


def _times(canvas: Canvas) -> Tensor:
    """Give the seconds (n_frames, 1, 1) of a row's frames."""
    assert canvas.film is not None
    timing = canvas.film.timing
    return steps_like(timing.width, canvas.prototype)[:, None, None] / timing.fps


def _waves(canvas: Canvas) -> tuple[Tensor, Tensor]:
    """Give the cycles a pixel of a half spectrum: upward (height, 1) and rightward (width // 2 + 1,)."""
    height, width = canvas.size
    return -torch.fft.fftfreq(height).to(canvas.prototype)[:, None], torch.fft.rfftfreq(width).to(canvas.prototype)


def _textures(canvas: Canvas, count: int, seed: int) -> Tensor:
    """Draw the half spectra of textures with random phases."""
    frequency = torch.hypot(*_waves(canvas))
    amplitude = torch.where((frequency > 0) & (frequency <= 1 / SHORTEST_WAVELENGTH), 1 / frequency, 0)
    noise = torch.from_numpy(seeded(seed).standard_normal((count, *canvas.size))).to(canvas.prototype)
    spectra = torch.fft.rfft2(noise).sgn() * amplitude
    return spectra * CONTRAST / torch.fft.irfft2(spectra, canvas.size).std()
