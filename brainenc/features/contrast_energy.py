"""V1 energy and divisive normalisation, the first stage of the cascade of Kay et al. (2013)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from brainenc.core.arrays import require_finite
from brainenc.core.errors import (
    InputError,
    flag,
    number_between,
    optional,
    positive_number,
    positive_numbers,
    warn,
    whole_number,
)
from brainenc.core.memory import cache_chunks
from brainenc.core.tracing import is_traced
from brainenc.data.batches import batches
from brainenc.data.frames import ABSENT, every_frame, grey_frames, present_frames
from brainenc.data.images import frame_size_of
from brainenc.data.stimuli import Stimuli
from brainenc.features.base import ImageFeatures, MapGrid, ParameterRule, apply_features, require_image_size
from brainenc.solvers.images.contrast import (
    PAPER_PADDING,
    PAPER_R,
    PAPER_RESOLUTION,
    PAPER_S,
    PAPER_WAVELENGTH,
    EnergyBank,
    normalisation_terms,
    normalised,
    resample,
)

PAPER_PIXELS = (0.0, 254.0)
SPOT_DEGREES = 0.25  # the side of a spot
PAPER_FIELD_OF_VIEW = 12.5  # degrees
TUNED_R = (0.1, 4.0)
TUNED_S = (0.002, 8.0)


class OrientedEnergy(ImageFeatures):
    """The amplitudes of quadrature pairs of Gabor filters, each 1 for its own grating at full contrast.

    Stimuli are images, or frames (n, n_frames, height, width); for three frames, or differing numbers of them, see
    `brainenc.data.stack_frames`. The defaults give the paper's 90 x 90 grid for square images of 150 px or more.

    Args:
        image_size: pixels, one side or (height, width). By default it is taken from the images.
        resolution: larger images shrink to this many pixels on the longer side.
        frequencies: cycles per longer side, one a scale. By default one, at 4 px a cycle after shrinking.
        n_orientations: evenly spaced, horizontal first.
        bandwidth: octaves at half amplitude.
        padding: the grey margin that the grid covers too, as a fraction of the longer side.
        pixel_range: black and white; grey lies midway, and pixels are clipped. By default `fit` takes grey from the
            training set's median and full contrast from its range, and until then it is the paper's 0 to 254.
        field_of_view: degrees across the longer side. It only sets the unit in which a head reports lengths.
    """

    gives = "energies"

    def __init__(
        self,
        image_size: int | tuple[int, int] | None = None,
        *,
        resolution: int = PAPER_RESOLUTION,
        frequencies: Sequence[float] | None = None,
        n_orientations: int = 8,
        bandwidth: float = 1.0,
        padding: float = PAPER_PADDING,
        pixel_range: Sequence[float] | None = None,
        field_of_view: float | None = None,
    ) -> None:
        super().__init__(image_size)
        self.resolution = whole_number("resolution", resolution, minimum=4)
        self.frequencies = optional(positive_numbers, "frequencies", frequencies)
        self.n_orientations = whole_number("n_orientations", n_orientations)
        self.bandwidth = number_between("bandwidth", bandwidth, 0.25, 4)
        self.padding = number_between("padding", padding, 0, 1)
        self.pixel_range = None if pixel_range is None else _checked_range(pixel_range)
        self.field_of_view = optional(positive_number, "field_of_view", field_of_view)
        if self.image_size is not None:
            self._bank(self.image_size)

    def methods_text(self, voxel: str) -> str:
        return (
            f"Local contrast energy was measured by Gabor filters at {self.n_orientations} orientations [@kay2013soc]."
        )

    def settings(self) -> dict[str, Any]:
        keys = ("resolution", "frequencies", "n_orientations", "bandwidth", "padding", "pixel_range", "field_of_view")
        return super().settings() | self._attributes(*keys)

    def check_shape(self, shape: tuple[int, ...]) -> None:
        self._bank(frame_size_of(shape))
        require_image_size(shape, self.image_size, type(self).__name__)

    def check_range(self, lowest: float, highest: float) -> None:
        super().check_range(0 if lowest < ABSENT / 2 else lowest, highest)

    def map_grid(self, shape: tuple[int, ...]) -> MapGrid:
        bank = self._bank(frame_size_of(shape))
        return MapGrid(bank.stride / max(bank.size), self.field_of_view)

    @torch.no_grad()
    def spot_features(self, shape: tuple[int, ...]) -> Tensor:
        # The spot spans 0.25°, as in the paper's figure 9A. Without a field of view it spans 2 % of the image.
        height, width = frame_size_of(shape)
        side = max(1, round(max(height, width) * SPOT_DEGREES / (self.field_of_view or PAPER_FIELD_OF_VIEW)))
        top = max(0, height - side) // 2
        left = max(0, width - side) // 2
        grey, span = self._pixel_scale(self.pixel_statistics)
        image = grey.repeat(1, height, width)
        image[:, top : top + side, left : left + side] += span / 2
        return apply_features(self, image)

    def forward(self, stimuli: Tensor) -> Tensor:
        """Filter each frame.

        Args:
            stimuli: images, or frames (n, n_frames, height, width), on the scale of `pixel_range`.

        Returns:
            Amplitudes (n, n_frames, scales, orientations, rows, columns), as shares of full contrast.
        """
        return self._of_each_frame(stimuli, lambda amplitudes: amplitudes)[0]

    def _of_each_frame(self, stimuli: object, step: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Apply `step` to each frame's amplitudes.

        Returns (n, n_frames, ...), and which frames (n, n_frames) are there.
        """
        frames = every_frame(grey_frames(self._images(stimuli)))
        bank = self._bank(frame_size_of(frames.maps.shape))
        grey, span = self._pixel_scale(frames.maps)
        if not self.is_fitted and self.pixel_range is None and type(frames.maps) is Tensor and not is_traced():
            _warn_of_unit_range(frames.maps)
        bytes_each = 8 * len(bank.wavelengths) * self.n_orientations * math.prod(bank.grid)
        outputs = []
        for rows in cache_chunks(frames.maps.shape[0], bytes_each, frames.maps.device):
            contrast = resample((frames.maps[rows] - grey) / span, bank.size)
            if self._has_fixed_range:
                contrast = contrast.clamp(-0.5, 0.5)
            output = step(bank(contrast))
            present = frames.present.flatten()[rows].view(-1, *[1] * (output.ndim - 1))
            outputs.append(torch.where(present, output, ABSENT))
        return torch.cat(outputs).unflatten(0, frames.index.shape), frames.present

    def _bank(self, size: tuple[int, int]) -> EnergyBank:
        side = min(self.resolution, max(size))
        height, width = (max(1, round(length * side / max(size))) for length in size)
        wavelengths = (PAPER_WAVELENGTH,) if self.frequencies is None else tuple(side / f for f in self.frequencies)
        if min(wavelengths) <= 2:
            raise InputError(
                f"{side / min(wavelengths):g} cycles per image need more than {2 * side / min(wavelengths):g} px, but "
                f"there are {side}; use lower frequencies, or a higher resolution and larger images"
            )
        return EnergyBank((height, width), wavelengths, self.n_orientations, self.bandwidth, self.padding)

    @property
    def _has_fixed_range(self) -> bool:
        return self.pixel_range is not None or not self.is_fitted

    def _pixel_scale(self, images: Tensor) -> tuple[Tensor, Tensor]:
        if not self._has_fixed_range:
            return super()._pixel_scale(images)
        black, white = self.pixel_range or PAPER_PIXELS
        return images.new_full((), (black + white) / 2), images.new_full((), white - black)

    def _measure_pixels(self, stimuli: Stimuli) -> Tensor:
        """Find the background and the extremes.

        The median hits a blank background exactly, which then gives no response.
        """
        levels = []
        for rows, batch in batches(stimuli):
            require_finite(batch, "stimuli", rows.start)
            frames = grey_frames(batch.detach())
            pixels = frames[present_frames(frames)].flatten(1)
            sample = pixels[:, :: 1 + 2 * (pixels.shape[1] // 4096)]
            levels.append(torch.stack([sample.median(1).values, pixels.amin(1), pixels.amax(1)]))
        medians, lowest, highest = torch.cat(levels, 1)
        statistics = torch.stack([medians.median(), lowest.min(), highest.max()])
        if self.pixel_range is not None:
            _warn_of_other_range(self.pixel_range, *statistics[1:].tolist())
        return statistics.to(self.pixel_statistics.device)


class NormalisedEnergy(OrientedEnergy):
    """What `ContrastEnergy` and `SOCCascade` share. `r_offset` and `s_offset` are logarithms of factors on r and s."""

    def __init__(
        self,
        image_size: int | tuple[int, int] | None = None,
        *,
        r: float = PAPER_R,
        s: float = PAPER_S,
        normalise: bool = True,
        **energy: Any,
    ) -> None:
        if unknown := set(energy) - set(OrientedEnergy().settings()):
            raise InputError(f"{type(self).__name__} has no setting {min(unknown)!r}")
        super().__init__(image_size, **energy)
        self._r = positive_number("r", r)
        self._s = positive_number("s", s)
        self.normalise = flag("normalise", normalise)
        self.r_offset = nn.Parameter(torch.zeros((), dtype=torch.float32), normalise)
        self.s_offset = nn.Parameter(torch.zeros((), dtype=torch.float32), normalise)

    def methods_text(self, voxel: str) -> str:
        normalised = f" It was divisively normalised (r = {self._r:g}, s = {self._s:g})." * self.normalise
        return super().methods_text(voxel) + normalised

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"r": self._r, "s": self._s, "normalise": self.normalise}

    @property
    def r(self) -> Tensor:
        """The normalisation's exponent in force."""
        return self._r * self.r_offset.exp()

    @property
    def s(self) -> Tensor:
        """The semi-saturation amplitude in force."""
        return self._s * self.s_offset.exp()

    def parameter_rules(self) -> dict[str, ParameterRule]:
        return {
            "r_offset": ParameterRule.of_log_factor(0.05, TUNED_R, self._r),
            "s_offset": ParameterRule.of_log_factor(0.15, TUNED_S, self._s),
        }

    def readable_parameters(self) -> dict[str, tuple[str, Tensor]]:
        return {"r_offset": ("r", self.r), "s_offset": ("s", self.s)}

    def _scale_maps(self, amplitudes: Tensor) -> Tensor:
        """Sum amplitudes (n, scales, orientations, rows, columns) over the orientations, after any normalisation."""
        if not self.normalise:
            return amplitudes.sum(2)
        r = self._r * self.r_offset.to(amplitudes).exp()
        s = self._s * self.s_offset.to(amplitudes).exp()
        return normalised(normalisation_terms(amplitudes, r), r, s)


class ContrastEnergy(NormalisedEnergy):
    """Maps of local contrast: each amplitude e becomes e^r / (s^r + m^r), where m is the mean over orientations at its
    place and scale, and the results are summed over orientations and scales.

    Args:
        r, s: starting values; gradients reach both.
        normalise: false sums the amplitudes as they are.
        energy: the settings of `OrientedEnergy`.
        image_size: pixels, one side or (height, width). By default it is taken from the images.
    """

    gives = "maps"

    def forward(self, stimuli: Tensor) -> Tensor:
        """Filter and normalise each frame.

        Args:
            stimuli: images, or frames (n, n_frames, height, width), on the scale of `pixel_range`.

        Returns:
            Maps (n, n_frames, rows, columns).
        """
        return self._of_each_frame(stimuli, lambda amplitudes: self._scale_maps(amplitudes).sum(1))[0]


def _checked_range(values: Sequence[float]) -> list[float]:
    problem = InputError(f"pixel_range must be [black, white], such as [0, 254]; got {values!r}")
    try:
        black, white = map(float, values)
    except (TypeError, ValueError) as error:
        raise problem from error
    if isinstance(values, str) or not -math.inf < black < white < math.inf:
        raise problem
    return [black, white]


def _warn_of_unit_range(pixels: Tensor) -> None:
    if pixels.numel() and 0 < pixels.detach().abs().max() <= 1:
        warn("these pixels lie within ±1, but until `fit` they are read as 0 to 254; call fit, or give pixel_range")


def _warn_of_other_range(pixel_range: list[float], lowest: float, highest: float) -> None:
    black, white = pixel_range
    margin = 0.25 * (white - black)
    if lowest < black - margin or highest > white + margin or not lowest <= (black + white) / 2 <= highest:
        warn(
            f"the training pixels run from {lowest:.4g} to {highest:.4g}, which does not fit pixel_range={pixel_range}"
        )
