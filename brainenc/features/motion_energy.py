"""The motion-energy model of Nishimoto et al. (2011). Lengths are counted in heights of the frame."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import as_tensor, centred_steps, full_precision, spaced_rows, steps_like
from brainenc.core.errors import InputError, height_and_width, number_between, optional, positive_number, whole_number
from brainenc.core.memory import widened
from brainenc.core.tracing import is_traced
from brainenc.data.images import image_size_of, luminance
from brainenc.data.stimuli import StimulusView, as_stimuli
from brainenc.features.base import ParameterRule, require_image_size
from brainenc.features.film_features import FilmFeatures
from brainenc.solvers.images.motion import SpatialStage, energies, lightness, sliding, spatial_responses, temporal_taps
from brainenc.solvers.map_stack import MapStack

SPATIAL_FREQUENCIES = (0.0, 2.0, 4.0, 8.0, 16.0, 32.0)
SHORTEST_WAVELENGTH = 2.5  # pixels, of the default frequencies
ENVELOPE_CYCLES = 0.6  # a filter's standard deviation, in its wavelengths
WIDEST_ENVELOPE = 0.3
SPACING = 3.5  # standard deviations
WINDOW = 2 / 3  # seconds
TEMPORAL_ENVELOPE = 0.3  # its standard deviation, in windows
LOG_FLOOR = 1e-5
SMALLEST_ENERGY = 1e-20  # keeps the root's gradient finite on a blank screen
FRAMES_IN_A_STEP = 64
SAMPLED_FRAMES = 64  # that tell the pixels' scale


@dataclass(frozen=True)
class MotionChannels:
    """Where each output of `MotionEnergy` looks, and what it is tuned to. Each attribute is (n_features,).

    Attributes:
        x, y: rightward and upward from the centre, in heights of the frame.
        spatial_frequency: cycles per height; 0 for the local means.
        temporal_frequency: Hz.
        direction: of the preferred motion, in degrees anticlockwise from rightward. A filter of 0 Hz has the direction
            across its stripes, and a local mean has NaN.
        sigma: of the spatial envelope, in heights.
    """

    x: Tensor
    y: Tensor
    spatial_frequency: Tensor
    temporal_frequency: Tensor
    direction: Tensor
    sigma: Tensor


class MotionEnergy(FilmFeatures):
    """Quadrature pairs of spatiotemporal Gabor filters, with log(√(sin² + cos²) + 1e-5) as the output.

    Colour frames are turned into CIE L*. Grey frames count as luminance, and are used as they are. Outputs are ordered
    by spatial frequency, channel, row (from the top) and column. There are 6,555 for frames of 96 x 96 px.

    Args:
        fps: frames a second. In an `EncodingModel`, films are sampled at this rate; None takes their own.
        spatial_frequencies: cycles per height. 0 adds the local mean at every place. By default 0, 2, 4, ..., 32, as
            far as a cycle spans 2.5 px.
        temporal_frequencies: Hz.
        n_directions: an even number, evenly spaced from rightward.
        image_size: pixels, one side or (height, width). By default it is that of the first frames.
        white: the value of white in colour frames. By default the first frames decide between 1 and 255.

    The five parameters start at zero and move the settings. `frequency_offset` and `envelope_offset` (one a spatial
    frequency), `temporal_frequency_offset` and `temporal_envelope_offset` are natural logarithms of factors.
    `direction_offset` is in radians, and turns a direction together with its opposite.

    Example:
        >>> MotionEnergy(fps=15)(rng.random((30, 96, 96))).shape
        torch.Size([30, 6555])
    """

    def __init__(
        self,
        fps: float | None = None,
        *,
        spatial_frequencies: Sequence[float] | None = None,
        temporal_frequencies: Sequence[float] = (0, 2, 4),
        n_directions: int = 8,
        image_size: int | tuple[int, int] | None = None,
        white: float | None = None,
    ) -> None:
        super().__init__(fps)
        self._spatial = (
            None if spatial_frequencies is None else _frequencies("spatial_frequencies", spatial_frequencies)
        )
        self._temporal = _frequencies("temporal_frequencies", temporal_frequencies)
        self.n_directions = whole_number("n_directions", n_directions, minimum=2)
        self.white = optional(positive_number, "white", white)
        if n_directions % 2 or self._spatial == [0]:
            raise InputError("MotionEnergy needs an even n_directions, and a spatial frequency above 0")
        if self.fps is not None:
            self.reach(self.fps)

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float32))

        self.frequency_offset = zeros(0)
        self.envelope_offset = zeros(0)
        self.direction_offset = zeros(n_directions // 2)
        self.temporal_frequency_offset = zeros(len(self._moving))
        self.temporal_envelope_offset = zeros()
        self.image_size: tuple[int, int] | None = None
        if image_size is not None:
            self._adopt_size(height_and_width("image_size", image_size))

    def methods_text(self, voxel: str) -> str:
        height, width = self._size
        spatial, temporal = (
            ", ".join(f"{value:g}" for value in each) for each in (self._spatial or (), self._temporal)
        )
        return (
            f"Frames of {height} x {width} pixels, as CIE L* if in colour, passed through {self.n_features:,} "
            f"quadrature pairs of spatiotemporal Gabor filters [@nishimoto2011] with {spatial} cycles per frame "
            f"height, {temporal} Hz and {self.n_directions} directions. The features were the logarithms of their "
            f"amplitudes."
        )

    def settings(self) -> dict[str, Any]:
        frequencies = {"spatial_frequencies": self._spatial, "temporal_frequencies": self._temporal}
        size = {"image_size": self.image_size and list(self.image_size)}
        return self._attributes("fps", "n_directions", "white") | frequencies | size

    def fitted_form(self) -> dict[str, Any]:
        return {} if self.image_size is None else self._attributes("image_size", "white")

    def take_form(self, form: dict[str, Any]) -> None:
        self.white = form["white"]
        if self.image_size is None:
            self._adopt_size(height_and_width("image_size", form["image_size"]))

    @property
    def is_fitted(self) -> bool:
        return self.image_size is not None and self.white is not None

    @property
    def n_features(self) -> int:
        """The number of outputs."""
        return self._n_channels * sum(math.prod(self._grid(frequency)) for frequency in self._scales)

    @property
    def frequency(self) -> Tensor:
        """(n_scales,), cycles per height."""
        return self.frequency_offset.new_tensor(self._scales) * self.frequency_offset.exp()

    @property
    def envelope(self) -> Tensor:
        """(n_scales,) the spatial envelopes' standard deviations, in heights."""
        return self.envelope_offset.new_tensor([_sigma(each) for each in self._scales]) * self.envelope_offset.exp()

    @property
    def direction(self) -> Tensor:
        """(n_directions / 2,), degrees. The others lie opposite."""
        return self._angles().rad2deg()

    @property
    def temporal_frequency(self) -> Tensor:
        """Those above 0, in Hz."""
        return self.temporal_frequency_offset.new_tensor(self._moving) * self.temporal_frequency_offset.exp()

    @property
    def temporal_envelope(self) -> Tensor:
        """The temporal envelope's standard deviation, in windows of 2/3 s."""
        return TEMPORAL_ENVELOPE * self.temporal_envelope_offset.exp()

    def fit(self, stimuli: Any) -> Self:
        frames = as_stimuli(stimuli, "frames")
        self.check_shape(frames.shape)
        self._adopt(as_tensor(StimulusView(frames, spaced_rows(len(frames), SAMPLED_FRAMES))[:], "frames"))
        self.white = self.white or 255.0
        return self

    def check_shape(self, shape: tuple[int, ...]) -> None:
        image_size_of(shape)
        require_image_size(shape, self.image_size, type(self).__name__)

    def reach(self, fps: float) -> tuple[int, int]:
        if fps <= 2 * max(self._temporal):
            raise InputError(
                f"filters of {max(self._temporal):g} Hz need more than {2 * max(self._temporal):g} frames a second, "
                f"and the film has {fps:g}; use lower temporal_frequencies"
            )
        n_taps = max(int(fps * WINDOW + 1e-6), 1)
        return n_taps // 2, (n_taps - 1) // 2

    def filtered(self, frames: Tensor, fps: float) -> Tensor:
        self._adopt(frames)
        n_taps = sum(self.reach(fps)) + 1
        n_outputs = len(frames) - n_taps + 1
        step = widened(FRAMES_IN_A_STEP)
        with full_precision(frames.device):
            stages = self._stages(frames)
            across = torch.cat([stage.across.flatten(0, 2) for stage in stages])
            spatial = torch.cat([spatial_responses(self._grey(some), stages, across) for some in frames.split(step)])

            sigma = self.temporal_envelope.to(frames) * n_taps / fps
            still, _ = temporal_taps(n_taps, fps, sigma, frames.new_zeros(int(0 in self._temporal)))
            moving = temporal_taps(n_taps, fps, sigma, self.temporal_frequency.to(frames))
            matrices = [sliding(taps, min(step, n_outputs)) for taps in (still, *moving)]
            n_places = [math.prod(self._grid(frequency)) for frequency in self._scales]
            outputs = []
            for start in range(0, n_outputs, step):
                window = spatial[start : start + step + n_taps - 1]
                of_still, of_cosines, of_sines = (
                    each[:, : len(window) - n_taps + 1, : len(window)] for each in matrices
                )
                energy = energies(window, of_still, of_cosines, of_sines, self.n_directions // 2)
                log_amplitude = (energy.clamp_min(SMALLEST_ENERGY).sqrt_() + LOG_FLOOR).log_()
                outputs.append(torch.cat([of_scale.flatten(1) for of_scale in log_amplitude.split(n_places, 2)], 1))
            return torch.cat(outputs)

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        height = self._size[0] / max(self._size)  # in longer sides
        cells = [min(SPACING * _sigma(frequency) * height, 1) for frequency in self._scales]
        return [
            MapStack(self._n_channels, *self._grid(each), cell) for each, cell in zip(self._scales, cells, strict=True)
        ]

    def bands(self, shape: tuple[int, ...]) -> dict[str, int]:
        stacks = zip(self._scales, self.map_stacks(shape), strict=True)
        return {f"{frequency:g}_cycles": stack.width for frequency, stack in stacks}

    def parameter_rules(self) -> dict[str, ParameterRule]:
        octave = math.log(2)
        below_nyquist = (self._size[0] / 2.1 / self.frequency_offset.new_tensor(self._scales)).log().clamp(0, octave)
        return {
            "frequency_offset": ParameterRule(0.05, -octave, below_nyquist),
            "envelope_offset": ParameterRule(0.05, -octave, octave),
            "direction_offset": ParameterRule(0.03),
            "temporal_frequency_offset": ParameterRule(0.05, -octave, octave),
            "temporal_envelope_offset": ParameterRule(0.05, -2 * octave, octave),
        }

    def readable_parameters(self) -> dict[str, tuple[str, Tensor]]:
        return {
            "frequency_offset": ("frequency (cycles per height)", self.frequency),
            "envelope_offset": ("envelope (heights)", self.envelope),
            "direction_offset": ("direction (degrees)", self.direction),
            "temporal_frequency_offset": ("temporal frequency (Hz)", self.temporal_frequency),
            "temporal_envelope_offset": ("temporal envelope (windows)", self.temporal_envelope),
        }

    @torch.no_grad()
    def channels(self) -> MotionChannels:
        """Describe the outputs under the current parameters.

        Returns:
            Each one's place and tuning.
        """
        along = [*self.direction.tolist(), *[math.nan] * self._has_means]
        opposite = (self.direction + 180).tolist()
        tunings = [(0.0, direction) for direction in along] * (0 in self._temporal)
        tunings += [(hertz, direction) for hertz in self.temporal_frequency.tolist() for direction in along + opposite]
        hertz, direction = self.frequency_offset.new_tensor(tunings).T[..., None, None]
        tables = []
        for start, frequency, sigma in zip(self._scales, self.frequency, self.envelope, strict=True):
            y, x = self._centres(start, self.frequency_offset)
            columns = [x, y[:, None], frequency * ~direction.isnan(), hertz, direction % 360, sigma]
            tables.append(torch.stack(torch.broadcast_tensors(*columns)).flatten(1))
        return MotionChannels(*torch.cat(tables, 1))

    @property
    def _size(self) -> tuple[int, int]:
        if self.image_size is None:
            raise InputError("this MotionEnergy has no image size yet; give image_size, or show it frames")
        return self.image_size

    @property
    def _scales(self) -> list[float]:
        return [frequency for frequency in self._spatial or () if frequency]

    @property
    def _moving(self) -> list[float]:
        return [frequency for frequency in self._temporal if frequency]

    @property
    def _has_means(self) -> bool:
        return 0 in (self._spatial or ())

    @property
    def _n_channels(self) -> int:
        of_still = (self.n_directions // 2 + self._has_means) * (0 in self._temporal)
        return of_still + (self.n_directions + self._has_means) * len(self._moving)

    def _adopt(self, frames: Tensor) -> None:
        """Take the size from the first frames, and the value of white from the first that are not black."""
        if self.image_size is None:
            self._adopt_size((frames.shape[-2], frames.shape[-1]))
        if self.white is None and frames.ndim == 4 and not is_traced():
            if frames.max() > 1:
                self.white = 255.0
            elif (frames != frames.round()).any():
                self.white = 1.0

    def _adopt_size(self, size: tuple[int, int]) -> None:
        usable = [frequency for frequency in SPATIAL_FREQUENCIES if frequency * SHORTEST_WAVELENGTH <= size[0]]
        frequencies = self._spatial or usable
        finest = max(*frequencies, SPATIAL_FREQUENCIES[1] * (len(frequencies) == 1 and not frequencies[0]))
        if 2 * finest >= size[0] or not any(frequencies) or size[1] < 2:
            raise InputError(
                f"{finest:g} cycles per height need frames of more than {2 * finest:g} px, but these are {size[0]} x "
                f"{size[1]}; use lower spatial_frequencies or larger frames"
            )
        self.image_size = size
        self._spatial = frequencies
        for parameter in (self.frequency_offset, self.envelope_offset):
            parameter.data = parameter.new_zeros(len(self._scales))

    def _grey(self, frames: Tensor) -> Tensor:
        is_colour = frames.ndim == 4 and frames.shape[1] == 3
        return lightness(frames / (self.white or 255.0)) if is_colour else luminance(frames)

    def _angles(self) -> Tensor:
        steps = steps_like(self.n_directions // 2, self.direction_offset)
        return steps * (2 * math.pi / self.n_directions) + self.direction_offset

    def _grid(self, frequency: float) -> tuple[int, int]:
        """Count the rows and columns of filters: one in the middle, and as many pairs as fit whole around it."""
        spacing = SPACING * _sigma(frequency)
        rows, columns = (1 + 2 * max(math.floor((side / self._size[0] / spacing - 1) / 2), 0) for side in self._size)
        return rows, columns

    def _centres(self, frequency: float, prototype: Tensor) -> tuple[Tensor, Tensor]:
        """Give y (rows,) and x (columns,) of the filters. They follow the starting frequency, and never move."""
        rows, columns = self._grid(frequency)
        spacing = SPACING * _sigma(frequency)
        return -spacing * centred_steps(rows, prototype), spacing * centred_steps(columns, prototype)

    def _stages(self, frames: Tensor) -> list[SpatialStage]:
        height, width = self._size
        # The first and the last pixel lie on the frame's edges.
        pixel_y = -centred_steps(height, frames) / (height - 1)
        pixel_x = centred_steps(width, frames) / (width - 1) * width / height
        angles = self._angles().to(frames)
        of_means = frames.new_zeros(int(self._has_means))  # a local mean is a wave of frequency 0
        unit_x = torch.cat([angles.cos(), of_means])
        unit_y = torch.cat([angles.sin(), of_means])
        stages = []
        for start, frequency, sigma in zip(
            self._scales, self.frequency.to(frames), self.envelope.to(frames), strict=True
        ):
            y, x = self._centres(start, frames)
            dy = pixel_y - y[:, None]
            dx = pixel_x - x[:, None]
            stages.append(SpatialStage.of(dy, dx, sigma, frequency * unit_x, frequency * unit_y))
        return stages


def _sigma(frequency: float) -> float:
    return min(ENVELOPE_CYCLES / frequency, WIDEST_ENVELOPE)


def _frequencies(name: str, values: Sequence[float]) -> list[float]:
    listed = [number_between(f"each of {name}", value, 0, 1000) for value in np.ravel(np.array(values, object))]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"{name} must be one or more different numbers; got {values!r:.60}")
    return sorted(listed)
