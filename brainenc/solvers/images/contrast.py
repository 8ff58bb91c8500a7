"""From images to maps of local contrast: the first stage of the cascade of Kay et al. (2013).

A quadrature pair gives the amplitude e = √(even² + odd²). With m the mean of e over orientations, the map is the sum
over orientations of e^r / (s^r + m^r). The paper's equations have no numbers.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.arrays import add_product, full_precision, steps_like
from brainenc.core.devices import true_float32
from brainenc.core.memory import by_rows
from brainenc.solvers.images.wavelets import SUPPORT_SIGMAS, envelope_sigma, wavelet_factors

PAPER_RESOLUTION = 150  # pixels
PAPER_WAVELENGTH = 4.0
PAPER_PADDING = 0.1  # of the side
PAPER_R = 1.0
PAPER_S = 0.5


def resample(images: Tensor, size: tuple[int, int]) -> Tensor:
    """Resize images (..., height, width) by antialiased cubic interpolation."""
    if images.shape[-2:] == size:
        return images
    flat = images.reshape(-1, 1, *images.shape[-2:])
    return functional.interpolate(flat, size, mode="bicubic", antialias=True).view(*images.shape[:-2], *size)


def power(base: Tensor, exponent: Tensor | float) -> Tensor:
    """Compute base ** exponent, and 0 where base <= 0, with finite gradients for any exponent above 0."""
    positive = base > torch.finfo(base.dtype).tiny
    steady = torch.where(base > 1e-20, base, base.detach()) if base.requires_grad else base
    return torch.where(positive, steady, 1).log().mul(exponent).exp() * positive


@dataclass(frozen=True)
class EnergyBank:
    """Quadrature pairs of Gabor filters, on one grid that is centred on the image. Lengths are pixels.

    The filters keep their mean and are cut in a circle, as in the paper, so they do not separate like the pyramid's.
    """

    size: tuple[int, int]
    wavelengths: tuple[float, ...] = (PAPER_WAVELENGTH,)
    n_orientations: int = 8
    bandwidth: float = 1.0
    padding: float = PAPER_PADDING

    @property
    def stride(self) -> int:
        """The finest filter's sigma, rounded down."""
        return max(1, math.floor(self._sigma(min(self.wavelengths))))

    @property
    def grid(self) -> tuple[int, int]:
        margin = round(self.padding * max(self.size))
        rows, columns = (math.ceil((side + 2 * margin) / self.stride) for side in self.size)
        return rows, columns

    def __call__(self, contrast: Tensor) -> Tensor:
        """Filter images (n, height, width), with grey at 0, into amplitudes (n, scales, orientations, rows, columns).

        A filter gives 1 for its own grating between -0.5 and 0.5.
        """
        with full_precision(contrast.device), true_float32():
            scales = [self._amplitudes(contrast, wavelength) for wavelength in self.wavelengths]
        return scales[0][:, None] if len(scales) == 1 else torch.stack(scales, 1)

    def _amplitudes(self, contrast: Tensor, wavelength: float) -> Tensor:
        """Filter images (n, height, width) at one scale: e (n, orientations, rows, columns)."""
        filters, margins = self._filters(wavelength, contrast)
        # Rounding error must not count as contrast: the cascade's last power would raise 1e-16 to 0.01.
        floor = torch.finfo(contrast.dtype).eps ** 2

        def filtered(some: Tensor) -> Tensor:
            padded = functional.pad(some[:, None], margins)
            # each (n, orientations, rows, columns)
            even, odd = functional.conv2d(padded, filters, stride=self.stride).chunk(2, 1)
            energy = add_product(even * even, odd, odd)
            return energy.clamp_min(floor).sqrt() * (energy > floor)

        return by_rows(filtered, contrast, 4 * self.n_orientations * math.prod(self.grid) * contrast.element_size())

    def _sigma(self, wavelength: float) -> float:
        return envelope_sigma(wavelength, self.bandwidth)

    def _filters(self, wavelength: float, prototype: Tensor) -> tuple[Tensor, list[int]]:
        """Build even then odd filters (2 * orientations, 1, height, width), and the zeros to put around an image."""
        sigma = self._sigma(wavelength)
        offsets = []
        margins: list[int] = []
        radius = SUPPORT_SIGMAS * sigma
        # The pixels' distances from a filter's centre, along each axis.
        for side, count in zip(self.size, self.grid, strict=True):
            centre = (side - 1 - (count - 1) * self.stride) / 2  # of the first filter
            first = math.ceil(centre - radius)
            last = math.floor(centre + radius)
            offsets.append(torch.arange(first, last + 1, dtype=prototype.dtype, device=prototype.device) - centre)
            margins = [-first, -first, *margins]
        dy = -offsets[0]
        dx = offsets[1]
        steps = steps_like(self.n_orientations, prototype)
        angles = steps * math.pi / self.n_orientations
        # A Gabor is the product of a complex wavelet in y and one in x.
        a, ai, _ = wavelet_factors(dy[None], sigma, 2 * math.pi / wavelength * angles.cos())
        b, bi, _ = wavelet_factors(dx[None], sigma, -2 * math.pi / wavelength * angles.sin())
        distance = dy[:, None].square() + dx.square()
        even = a.mT * b - ai.mT * bi
        odd = a.mT * bi + ai.mT * b
        filters = torch.cat([even, odd]) * (distance <= radius**2)
        # Scale each filter so that its own grating, of amplitude 0.5, gives 1.
        gratings = 0.5 * filters * torch.exp(0.5 * distance / sigma**2)
        return (filters / (filters * gratings).sum((1, 2), keepdim=True))[:, None], margins


def normalisation_terms(amplitudes: Tensor, r: Tensor | float, pool_sigma: float = 0) -> tuple[Tensor, Tensor]:
    """Compute Σ aʳ and (mean a)ʳ over the orientations of amplitudes a (..., orientations, rows, columns).

    `pool_sigma`, in cells, smooths the mean first.
    """
    population = amplitudes.mean(-3)
    if pool_sigma:
        rows, columns = (_smoothing(side, pool_sigma, population) for side in population.shape[-2:])
        population = rows @ population @ columns
    if not isinstance(r, Tensor) and r == 1:
        return amplitudes.sum(-3), population
    bytes_each = 4 * math.prod(amplitudes.shape[1:]) * amplitudes.element_size()
    return by_rows(lambda some: power(some, r).sum(-3), amplitudes, bytes_each), power(population, r)


def normalised(terms: tuple[Tensor, Tensor], r: Tensor | float, s: Tensor | float) -> Tensor:
    """Compute the divisively normalised amplitudes, summed over orientations."""
    return terms[0] / (s**r + terms[1])


def _smoothing(side: int, sigma: float, prototype: Tensor) -> Tensor:
    """Build a Gaussian blur (side, side) that takes everything beyond the border as zero."""
    steps = steps_like(side, prototype)
    distance = (steps[:, None] - steps).abs() / sigma
    total = sum(math.exp(-0.5 * (step / sigma) ** 2) for step in range(-int(5 * sigma), int(5 * sigma) + 1))
    return torch.exp(-0.5 * distance.clamp_max(6).square()) * (distance <= 5) / total
