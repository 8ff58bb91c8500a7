"""The Gabor wavelet pyramid of Kay et al. (2008), as used by Vu et al. (2011) and Güçlü and van Gerven (2014)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from brainenc.core.arrays import add_product, centred_steps, full_precision, steps_like
from brainenc.core.errors import (
    InputError,
    flag,
    number_between,
    one_of,
    optional,
    positive_number,
    positive_numbers,
    whole_number,
)
from brainenc.core.memory import by_rows
from brainenc.core.tracing import is_on_host
from brainenc.data.images import luminance, opponent_planes
from brainenc.features.base import ImageFeatures, ParameterRule
from brainenc.features.store import served
from brainenc.solvers.images.wavelets import WaveletStage, envelope_sigma
from brainenc.solvers.map_stack import MapStack

OUTPUTS = {
    "energy": "the energies of quadrature pairs",
    "sqrt": "the amplitudes of quadrature pairs",
    "log_sqrt": "the logarithms of one plus the amplitudes of quadrature pairs",
    "linear": "the responses of the even wavelets",
    "log_abs": "the logarithms of one plus the rectified responses of the even wavelets",
}
SIMPLE_CELL_OUTPUTS = ("linear", "log_abs")
STANDARD_FREQUENCIES = (1.0, 2.0, 4.0, 8.0, 16.0, 32.0)
SHORTEST_DEFAULT_WAVELENGTH = 2.5  # pixels
SHORTEST_TUNED_WAVELENGTH = 2.1
TUNED_BANDWIDTHS = (0.25, 4.0)  # octaves
TUNED_EXPONENTS = (0.1, 4.0)
TUNED_POOLINGS = (0.1, 8.0)  # spacings
AMPLITUDE_FLOOR = 1e-12  # keeps the gradients of powers below 1 finite on blank images


@dataclass(frozen=True)
class GaborChannels:
    """Where each output of a `GaborPyramid` looks, and what it is tuned to. Each attribute is (n_features,).

    Lengths are fractions of the image's longer side and frequencies are cycles per that side, or degrees and cycles per
    degree if the field of view is known.

    Attributes:
        x, y: rightward and upward from the centre.
        frequency: 0 for the luminance channel.
        orientation: of the stripes, in degrees anticlockwise from horizontal; NaN for luminance.
        sigma: of the envelope; NaN for luminance.
        scale: counted from 0, the coarsest; -1 for luminance.
        plane: 0 for luminance, 1 for red - green, 2 for blue - yellow.
    """

    x: Tensor
    y: Tensor
    frequency: Tensor
    orientation: Tensor
    sigma: Tensor
    scale: Tensor
    plane: Tensor | None = None


class GaborPyramid(ImageFeatures):
    """Quadrature pairs of Gabor wavelets that tile the image one wavelength apart at each frequency.

    Outputs are ordered by frequency, orientation, row (from the top) and column; the luminance channel comes last.

    With `colour`, each frequency has the three planes in turn, and so has the last channel. `colour_offset` (2,) and
    `pooling_offset` are further logarithms of factors, which exist only with those settings.

    Args:
        image_size: pixels, one side or (height, width). By default it is taken from the training images.
        frequencies: cycles per longer side. By default 1, 2, ..., 32, as far as a cycle spans 2.5 px.
        n_orientations: evenly spaced, horizontal first.
        bandwidth: octaves at half amplitude.
        output: with X the pair's summed squares and s the even wavelet's response: "energy" X, "sqrt" √X,
            "log_sqrt" log(1 + √X), "linear" s, or "log_abs" log(1 + `|s|`).
        exponent: a further power on √X or `|s|`, applied after the gain and before any logarithm.
        luminance: whether to add a channel for the mean luminance.
        field_of_view: degrees across the longer side. It only sets the units of `channels`.
        colour: whether to add the planes red - green and blue - yellow to the luminance. They are 0 for grey images.
        pooling: the standard deviation of a Gaussian that averages X over space, in spacings of the wavelets; 0 for
            none.

    The five parameters start at zero and move the settings: `frequency_offset`, `bandwidth_offset`, `gain_offset`
    (one a scale) and `exponent_offset` are natural logarithms of factors, and `orientation_offset` is in radians.
    The properties `frequency`, `orientation`, `bandwidth`, `gain` and `exponent` give the values in force.

    Example:
        >>> pyramid = GaborPyramid().fit(images)  # of 16 x 16 px
        >>> pyramid(images).shape
        torch.Size([60, 169])
    """

    storing = "stage"

    def __init__(
        self,
        image_size: int | tuple[int, int] | None = None,
        *,
        frequencies: Sequence[float] | None = None,
        n_orientations: int = 8,
        bandwidth: float = 1.0,
        output: str = "log_sqrt",
        exponent: float = 1.0,
        luminance: bool = True,
        field_of_view: float | None = None,
        colour: bool = False,
        pooling: float = 0.0,
    ) -> None:
        super().__init__(image_size)
        self._frequencies = [] if frequencies is None else positive_numbers("frequencies", frequencies)
        self.n_orientations = whole_number("n_orientations", n_orientations)
        self._bandwidth = positive_number("bandwidth", bandwidth)
        self.output = one_of("output", output, OUTPUTS)
        self._exponent = positive_number("exponent", exponent)
        self.luminance = flag("luminance", luminance)
        self.field_of_view = optional(positive_number, "field_of_view", field_of_view)
        self.colour = flag("colour", colour)
        self._pooling = number_between("pooling", pooling, 0, 100)
        if self._pooling and self.output in SIMPLE_CELL_OUTPUTS:
            raise InputError(f"pooling averages energies, which output={output} does not give; leave it out")

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float32))

        self.frequency_offset = zeros(0)
        self.bandwidth_offset = zeros(0)
        self.gain_offset = zeros(0)
        self.orientation_offset = zeros(self.n_orientations)
        self.exponent_offset = zeros()
        if self.colour:
            self.colour_offset = zeros(2)
        if self._pooling:
            self.pooling_offset = zeros()
        if self.image_size is not None:
            self._adopt_size(self.image_size)

    def methods_text(self, voxel: str) -> str:
        assert self.image_size is not None
        height, width = self.image_size
        frequencies = ", ".join(f"{frequency:g}" for frequency in self._frequencies)
        planes = "luminance and two colour-opponent planes" if self.colour else "luminance"
        return (
            f"The {planes} of images of {height} x {width} pixels passed through a Gabor wavelet pyramid [@kay2008] "
            f"with {self.n_orientations} orientations and {frequencies} cycles per image. Its {self.n_features:,} "
            f"features were {OUTPUTS[self.output]}{', pooled over space' * bool(self._pooling)}."
        )

    def settings(self) -> dict[str, Any]:
        fixed = self._attributes("n_orientations", "output", "luminance", "field_of_view", "colour")
        starts = {"bandwidth": self._bandwidth, "exponent": self._exponent, "pooling": self._pooling}
        return super().settings() | {"frequencies": self._frequencies or None} | starts | fixed

    def _adopt_size(self, size: tuple[int, int]) -> None:
        side = max(size)
        usable = [value for value in STANDARD_FREQUENCIES if side / value >= SHORTEST_DEFAULT_WAVELENGTH]
        frequencies = self._frequencies or usable or [1.0]
        if 2 * max(frequencies) >= side:
            raise InputError(
                f"{max(frequencies):g} cycles per image need images of more than {2 * max(frequencies):g} px, but "
                f"these are {size[0]} x {size[1]}; use lower frequencies or larger images"
            )
        self.image_size = size
        self._frequencies = frequencies
        for parameter in (self.frequency_offset, self.bandwidth_offset, self.gain_offset):
            parameter.data = parameter.new_zeros(len(frequencies))

    @property
    def frequency(self) -> Tensor:
        """(n_scales,), cycles per longer side."""
        return self._frequency(self.frequency_offset)

    @property
    def orientation(self) -> Tensor:
        """(n_orientations,), degrees."""
        return self._angles(self.orientation_offset).rad2deg()

    @property
    def bandwidth(self) -> Tensor:
        """(n_scales,), octaves."""
        return self._bandwidth * self.bandwidth_offset.exp()

    @property
    def gain(self) -> Tensor:
        """(n_scales,), factors on the wavelets' responses."""
        return self.gain_offset.exp()

    @property
    def exponent(self) -> Tensor:
        """The further power in force."""
        return self._exponent * self.exponent_offset.exp()

    @property
    def pooling(self) -> Tensor:
        """The pooling Gaussian's standard deviation in force, in spacings of the wavelets."""
        return self._pooling * self.pooling_offset.exp() if self._pooling else torch.zeros_like(self.exponent_offset)

    @property
    def n_features(self) -> int:
        """The number of outputs."""
        positions = sum(math.prod(self._grid(frequency)) for frequency in self._frequencies_in_use())
        return self._n_planes * (self.n_orientations * positions + self.luminance)

    @property
    def _n_planes(self) -> int:
        return 3 if self.colour else 1

    def forward(self, images: Tensor) -> Tensor:
        """Filter images.

        Args:
            images: (n, height, width) or (n, 3, height, width), on the training set's scale.

        Returns:
            (n, n_features).
        """
        images = self._images(images)
        if self.image_size is None:
            self._adopt_size((images.shape[-2], images.shape[-1]))
        values = served(self, images, self._filtered, learned=lambda: [self.pixel_statistics[1:].diff()])
        return self._with_luminance(values) if self.luminance else values

    def _filtered(self, images: Tensor) -> Tensor:
        """Compute all that does not depend on the training mean: the wavelets' outputs, then each plane's mean."""
        bytes_each = 2 * self._n_planes * math.prod(images.shape[-2:]) * images.element_size()
        with full_precision(images.device):
            stages = self._stages(images)
            exponent = self._exponent * self.exponent_offset.to(images).exp()

            def filtered(some: Tensor) -> Tensor:
                planes = self._planes(some)
                means = planes.mean((2, 3))  # (n, n_planes)
                # The wavelets ignore the mean; taking it out first keeps its rounding error out of faint responses.
                cells = self._cells(planes - means[:, :, None, None], stages)
                features = self._nonlinearity(cells, exponent)
                return torch.cat([features, means], 1) if self.luminance else features

            return by_rows(filtered, images, bytes_each)

    def _with_luminance(self, values: Tensor) -> Tensor:
        """Turn the planes' means, in the last columns of values (n, n_features), into the luminance channel."""
        assert self.image_size is not None
        first = values.shape[1] - self._n_planes
        background, span = self._pixel_scale(values)
        centred = torch.cat([values[:, first : first + 1] - background, values[:, first + 1 :]], 1)
        projection = centred * (math.sqrt(math.prod(self.image_size)) / span)
        cells = projection if self.output in SIMPLE_CELL_OUTPUTS else 2 * projection.square()
        last = self._nonlinearity(cells, self._exponent * self.exponent_offset.to(values).exp())
        if not _is_plain(values):
            return torch.cat([values[:, :first], last], 1)
        values[:, first:] = last  # which spares a copy of all the features
        return values

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        scales = [
            MapStack(self._n_planes * self.n_orientations, *self._grid(frequency), 1 / frequency)
            for frequency in self._frequencies_in_use()
        ]
        return scales + [MapStack(self._n_planes)] * self.luminance

    def bands(self, shape: tuple[int, ...]) -> dict[str, int]:
        names = [f"{frequency:g}_cycles" for frequency in self._frequencies_in_use()] + ["luminance"] * self.luminance
        if len(set(names)) < len(names):
            names = [f"scale_{index}" for index in range(len(names))]
        return {name: stack.width for name, stack in zip(names, self.map_stacks(shape), strict=True)}

    def parameter_rules(self) -> dict[str, ParameterRule]:
        assert self.image_size is not None
        start = self.frequency_offset.new_tensor(self._frequencies)
        below_nyquist = (max(self.image_size) / SHORTEST_TUNED_WAVELENGTH / start).log()

        rules = {
            "frequency_offset": ParameterRule(0.05, -math.log(2), below_nyquist.clamp_max(math.log(2))),
            "orientation_offset": ParameterRule(0.02),
            "bandwidth_offset": ParameterRule.of_log_factor(0.1, TUNED_BANDWIDTHS, self._bandwidth),
            "gain_offset": ParameterRule(0.2, -5, 5),
            "exponent_offset": ParameterRule.of_log_factor(0.1, TUNED_EXPONENTS, self._exponent),
        }
        if self.colour:
            rules["colour_offset"] = ParameterRule(0.2, -5, 5)
        if self._pooling:
            rules["pooling_offset"] = ParameterRule.of_log_factor(0.15, TUNED_POOLINGS, self._pooling)
        return rules

    def readable_parameters(self) -> dict[str, tuple[str, Tensor]]:
        readable = {
            "frequency_offset": ("frequency (cycles per image)", self.frequency),
            "orientation_offset": ("orientation (degrees)", self.orientation),
            "bandwidth_offset": ("bandwidth (octaves)", self.bandwidth),
            "gain_offset": ("gain", self.gain),
            "exponent_offset": ("exponent", self.exponent),
        }
        if self.colour:
            readable["colour_offset"] = ("gain of red-green, blue-yellow", self.colour_offset.exp())
        if self._pooling:
            readable["pooling_offset"] = ("pooling (spacings)", self.pooling)
        return readable

    @torch.no_grad()
    def channels(self) -> GaborChannels:
        """Describe the outputs under the current parameters.

        Returns:
            Each one's place and tuning.
        """
        offsets = self.frequency_offset
        unit = self.field_of_view or 1.0
        sigmas = envelope_sigma(1 / self.frequency, self.bandwidth)
        tables = []
        planes = steps_like(self._n_planes, offsets)
        for scale, frequency in enumerate(self._frequencies_in_use()):
            centres = self._centres(frequency, offsets)
            plane, orientation, y, x = torch.meshgrid(planes, self.orientation % 180, *centres, indexing="ij")
            of_scale = [self.frequency[scale] / unit, sigmas[scale] * unit, offsets.new_full((), scale)]
            columns = torch.broadcast_tensors(x * unit, y * unit, orientation, *of_scale, plane)
            tables.append(torch.stack(columns).flatten(1))
        if self.luminance:
            of_means = offsets.new_tensor([0, 0, torch.nan, 0, torch.nan, -1])[:, None].expand(-1, len(planes))
            tables.append(torch.cat([of_means, planes[None]]))
        x, y, orientation, frequencies, sigma, scales, plane = torch.cat(tables, 1)
        return GaborChannels(x, y, frequencies, orientation, sigma, scales.long(), plane.long())

    def _frequencies_in_use(self) -> list[float]:
        if self.image_size is None:
            raise InputError("this GaborPyramid has no image size yet; give image_size, or call fit")
        return self._frequencies

    def _frequency(self, prototype: Tensor) -> Tensor:
        base = torch.tensor(self._frequencies_in_use(), dtype=prototype.dtype, device=prototype.device)
        return base * self.frequency_offset.to(prototype).exp()

    def _angles(self, prototype: Tensor) -> Tensor:
        steps = steps_like(self.n_orientations, prototype)
        return steps * (math.pi / self.n_orientations) + self.orientation_offset.to(prototype)

    def _grid(self, frequency: float) -> tuple[int, int]:
        """Count the rows and columns of wavelets.

        They follow the starting frequency, so training never changes them.
        """
        assert self.image_size is not None
        rows, columns = (max(1, math.floor(frequency * side / max(self.image_size) + 0.5)) for side in self.image_size)
        return rows, columns

    def _centres(self, frequency: float, prototype: Tensor) -> tuple[Tensor, Tensor]:
        """Give y (rows,) and x (columns,) of the wavelets, in fractions of the longer side."""
        rows, columns = self._grid(frequency)
        return -centred_steps(rows, prototype) / frequency, centred_steps(columns, prototype) / frequency

    def _stages(self, images: Tensor) -> list[WaveletStage]:
        height, width = images.shape[-2:]
        side = max(height, width)
        pixel_y = -centred_steps(height, images)
        pixel_x = centred_steps(width, images)
        wavelengths = side / self._frequency(images)
        angles = self._angles(images)
        sigmas = envelope_sigma(wavelengths, self._bandwidth * self.bandwidth_offset.to(images).exp())
        gains = self.gain_offset.to(images).exp() / self._pixel_scale(images)[1]
        stages = []
        mirrored = _is_plain(images) and not self.orientation_offset.any()
        for scale, frequency in enumerate(self._frequencies):
            y, x = self._centres(frequency, images)
            dy = pixel_y - side * y[:, None]
            dx = pixel_x - side * x[:, None]
            stages.append(WaveletStage(dy, dx, wavelengths[scale], sigmas[scale], angles, gains[scale], mirrored))
        return stages

    def _planes(self, images: Tensor) -> Tensor:
        """Split images into luminance and any colour-opponent planes with their gains: (n, n_planes, h, w)."""
        if not self.colour:
            return luminance(images)[:, None]
        gains = torch.cat([images.new_ones(1), self.colour_offset.to(images).exp()])
        return opponent_planes(images) * gains[:, None, None]

    def _cells(self, planes: Tensor, stages: list[WaveletStage]) -> Tensor:
        """Filter planes (n, n_planes, height, width) without their means: s or X of every wavelet, (n, n_wavelets)."""
        simple = self.output in SIMPLE_CELL_OUTPUTS
        contrast = planes.flatten(0, 1)
        cells = []
        for stage in stages:
            if simple:
                tiles = [even for even, _ in stage(contrast)]
            else:
                tiles = [add_product(even * even, odd, odd) for even, odd in stage(contrast)]
            maps = torch.cat([tile.transpose(0, 1) for tile in tiles], 2)
            cells.append((self._pooled(maps) if self._pooling else maps).reshape(planes.shape[0], -1))
        return torch.cat(cells, 1)

    def _pooled(self, energies: Tensor) -> Tensor:
        """Blur maps (..., rows, columns) by a Gaussian whose weights sum to 1, also at the edges."""
        sigma = self._pooling * self.pooling_offset.to(energies).exp()
        stack = MapStack(1, *energies.shape[-2:])
        down = stack.row_weights(-centred_steps(stack.rows, energies), sigma)
        across = stack.column_weights(centred_steps(stack.columns, energies), sigma)
        return down @ energies @ across.T

    def _nonlinearity(self, cells: Tensor, exponent: Tensor) -> Tensor:
        if self.output in SIMPLE_CELL_OUTPUTS:
            signed = cells * _power(cells.abs(), exponent - 1, AMPLITUDE_FLOOR)
            return signed if self.output == "linear" else _log1p(signed.abs())
        power = exponent if self.output == "energy" else exponent / 2
        floor = AMPLITUDE_FLOOR**2
        if _is_plain(cells) and power == 0.5:
            response = cells.sqrt_()
        else:
            response = _power(cells, power, floor) - _power(cells.new_zeros(()), power, floor)
        return _log1p(response) if self.output == "log_sqrt" else response


def _power(base: Tensor, exponent: Tensor, floor: float) -> Tensor:
    # Several times faster than `pow` with a tensor exponent.
    return base.clamp_min(floor).log_().mul_(exponent).exp_()


def _log1p(values: Tensor) -> Tensor:
    """Compute log(1 + x) with the sum's rounding error added back, in a sixth of the time of a CPU's `log1p`."""
    shifted = values + 1
    with torch.no_grad():
        correction = torch.rsub(shifted, 1).add_(values).div_(shifted)
    return shifted.log().add_(correction)


def _is_plain(values: Tensor) -> bool:
    """Tell whether a short cut may depend on the parameters' values. Asking a GPU for them would make it wait."""
    return is_on_host(values) and not torch.is_grad_enabled()
