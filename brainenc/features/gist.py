"""The Gist descriptor of Oliva and Torralba (2001)."""

import math
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, fft, nn
from torch.nn import functional

from brainenc.core.arrays import full_precision, steps_like
from brainenc.core.errors import warn, whole_number
from brainenc.core.memory import cache_chunks
from brainenc.data import Dataset
from brainenc.data.images import resize
from brainenc.features.base import ImageFeatures, ParameterRule

N_SCALES = 4
N_ORIENTATIONS = 8
N_BLOCKS = 4
FINEST_FREQUENCY = 0.3  # cycles per pixel
SCALE_STEP = 1.85  # a factor
PREFILTER_CYCLES = 4
PREFILTER_MARGIN = 5
FILTER_MARGIN = 32


class Gist(ImageFeatures):
    """512 values: the mean magnitude of 32 oriented filters in each of 4 x 4 blocks, after contrast normalisation.

    Images are averaged over colour, cropped to a square, resized to `resolution` px and stretched to the range 0 to
    255. Outputs are in the original's order: by scale (fine first), orientation, then column and row of the block.
    The parameters `frequency_offset` and `bandwidth_offset` (4,) start at zero, and are logarithms of factors.

    Args:
        image_size: of the stimuli in pixels, one side or (height, width). By default it is taken from the training
            images.
        resolution: the side in pixels at which the filters work. Smaller images are enlarged, as in the original.
    """

    def __init__(self, image_size: int | tuple[int, int] | None = None, *, resolution: int = 128) -> None:
        super().__init__(image_size)
        self.resolution = whole_number("resolution", resolution, minimum=FILTER_MARGIN)
        self.frequency_offset = nn.Parameter(torch.zeros(N_SCALES, dtype=torch.float32))
        self.bandwidth_offset = nn.Parameter(torch.zeros(N_SCALES, dtype=torch.float32))

    def methods_text(self, voxel: str) -> str:
        return "Features were the 512 values of the gist descriptor [@oliva2001]."

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"resolution": self.resolution}

    def check_dataset(self, dataset: Dataset) -> None:
        if (side := min(dataset.stimuli.shape[-2:])) < self.resolution:
            warn(
                f"Gist enlarges these images of {side} px to {self.resolution}, so its finest filters see no detail; "
                "give larger images, or lower features.resolution"
            )

    def parameter_rules(self) -> dict[str, ParameterRule]:
        return {"frequency_offset": ParameterRule(0.05, -0.5, 0.5), "bandwidth_offset": ParameterRule(0.1, -1, 1)}

    def forward(self, images: Tensor) -> Tensor:
        """Describe images.

        Args:
            images: (n, height, width) or (n, 3, height, width), on any scale.

        Returns:
            (n, 512).
        """
        images = self._images(images)
        side = self.resolution
        edges = [block * side // N_BLOCKS for block in range(N_BLOCKS + 1)]
        pixels = torch.arange(-FILTER_MARGIN, side + FILTER_MARGIN, device=images.device)
        blocks = torch.stack([((a <= pixels) & (pixels < b)).to(images) / (b - a) for a, b in pairwise(edges)])
        filters = self._filters(images)
        parts = []
        with full_precision(images.device):
            for rows in cache_chunks(len(images), 4 * filters.numel() * filters.element_size(), images.device):
                grey = resize(images[rows] if images.ndim == 3 else images[rows].mean(1), (side, side))
                spectrum = fft.fft2(_mirrored(_prefiltered(grey), FILTER_MARGIN, FILTER_MARGIN))
                responses = torch.view_as_real(fft.ifft2(spectrum[:, None] * filters))
                energy = torch.addcmul(responses[..., 0].square(), responses[..., 1], responses[..., 1])
                magnitudes = energy.add(1e-24).sqrt()
                block_means = blocks @ magnitudes @ blocks.T
                parts.append(block_means.mT.flatten(1))
        return torch.cat(parts) if parts else images.new_zeros(0, len(filters) * N_BLOCKS**2)

    def _filters(self, prototype: Tensor) -> Tensor:
        """Build the filters' gains (32, side, side) on the padded image's spectrum."""
        steps = fft.fftfreq(self.resolution + 2 * FILTER_MARGIN, dtype=prototype.dtype, device=prototype.device)
        scales = steps_like(N_SCALES, prototype)
        orientations = steps_like(N_ORIENTATIONS, prototype)
        centres = FINEST_FREQUENCY / SCALE_STEP**scales * self.frequency_offset.to(prototype).exp()
        widths = self.bandwidth_offset.to(prototype).exp()
        frequencies = steps.hypot(steps[:, None])
        radial = (frequencies / centres[:, None, None] - 1) / widths[:, None, None]
        angle = torch.atan2(steps[:, None], steps) + math.pi / N_ORIENTATIONS * orientations[:, None, None]
        angle = torch.where(angle > math.pi, angle - 2 * math.pi, angle)
        exponent = -3.5 * radial.square()[:, None] - 2 * math.pi * angle.square()
        return exponent.clamp_min(-40).exp().flatten(0, 1)  # smaller gains would give slow subnormal numbers


def _mirrored(images: Tensor, before: int, after: int) -> Tensor:
    """Pad images with their mirror image, which repeats the edge."""
    for axis in (1, 2):
        ends = images.narrow(axis, 0, before), images.narrow(axis, images.shape[axis] - after, after)
        images = torch.cat([ends[0].flip(axis), images, ends[1].flip(axis)], axis)
    return images


def _prefiltered(grey: Tensor) -> Tensor:
    """Take the logarithm of the stretched image, remove its coarse part, and divide by its local contrast."""
    side = grey.shape[1]
    shifted = grey - grey.amin((1, 2), keepdim=True)
    span = shifted.amax((1, 2), keepdim=True)
    varies = span > 16 * torch.finfo(grey.dtype).eps * grey.abs().amax((1, 2), keepdim=True)  # not just rounding
    stretched = 255 * shifted / torch.where(varies, span, torch.inf)
    image = _mirrored(stretched.log1p(), PREFILTER_MARGIN, PREFILTER_MARGIN)
    image = _mirrored(image, 0, side % 2)
    cycles = fft.fftfreq(image.shape[1], 1 / image.shape[1], dtype=grey.dtype, device=grey.device)
    gain = (-math.log(2) * (cycles / PREFILTER_CYCLES).square()).clamp_min(-20).exp()

    def blurred(values: Tensor) -> Tensor:
        return fft.ifft2(fft.fft2(values) * (gain[:, None] * gain)).real

    detail = image - blurred(image)
    local_contrast = blurred(detail.square()).abs().add(1e-24).sqrt()
    normalised = detail / (0.2 + local_contrast)
    return functional.pad(normalised, [-PREFILTER_MARGIN, -PREFILTER_MARGIN - side % 2] * 2)
