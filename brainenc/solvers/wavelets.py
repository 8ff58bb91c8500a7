"""One scale of a Gabor pyramid as a strided, separable convolution.

A Gabor wavelet with an isotropic envelope is a product a(y) b(x) of two complex 1-D wavelets, so a scale is a
vertical pass followed by a horizontal one. Each pass is written as a product with a banded matrix that holds the
kernel once for each position. Unlike `conv2d`, that allows strides that are no whole number of pixels, and lets each
wavelet that the border cuts keep its own mean and length.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from brainenc.core.memory import cache_chunks

Number = TypeVar("Number", float, Tensor)

SUPPORT_SIGMAS = math.sqrt(2 * math.log(100))
"""The envelope is cut where it falls to 0.01 of its peak, along each axis."""


def envelope_sigma(wavelength: Number, octaves: Number) -> Number:
    """The Gaussian's sigma, in the wavelength's unit, for a bandwidth at half amplitude."""
    ratio = 2**octaves
    return wavelength * math.sqrt(2 * math.log(2)) / (2 * math.pi) * (ratio + 1) / (ratio - 1)


def wavelet_factors(offsets: Tensor, sigma: Tensor | float, wavenumbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Real and imaginary kernels (orientations, positions, pixels), and their support (positions, pixels)."""
    support = (offsets.abs() <= SUPPORT_SIGMAS * sigma).to(offsets.dtype)
    distance = offsets * support  # the far tail would only yield slow subnormal numbers
    envelope = torch.exp(-0.5 * (distance / sigma).square()) * support
    phase = wavenumbers[:, None, None] * distance
    return envelope * phase.cos(), envelope * phase.sin(), support


def _outer_sum(horizontal: Tensor, vertical: Tensor) -> Tensor:
    """The sum over all pixels of horizontal(x) * vertical(y), as (..., columns, rows)."""
    return horizontal.sum(-1)[..., :, None] * vertical.sum(-1)[..., None, :]


@dataclass(frozen=True)
class _Tile:
    """Some rows of wavelets, and the rows of pixels that they see."""

    pixels: slice
    vertical: Tensor  # ((2 * orientations + 1) * rows, pixels): real parts, imaginary parts, supports
    factors: Tensor  # (orientations, 2, columns, rows, 1): the gain over each wavelet's length
    means: Tensor


class WaveletStage:
    """Quadrature pairs at one frequency, every wavelet zero-mean within its support and of length `gain`.

    Lengths are pixels. `dy` (rows, height) and `dx` (columns, width) run from each wavelet's centre to each pixel,
    upward and rightward. `angles` are radians of the stripes, anticlockwise from horizontal. `batch_size` is the
    number of images that each call will get; it only affects speed.
    """

    def __init__(
        self, dy: Tensor, dx: Tensor, wavelength: Tensor, sigma: Tensor, angles: Tensor, gain: Tensor, batch_size: int
    ) -> None:
        wavenumber = 2 * math.pi / wavelength
        a, ai, a_support = wavelet_factors(dy, sigma, wavenumber * angles.cos())
        b, bi, self._support = wavelet_factors(dx, sigma, -wavenumber * angles.sin())
        # even = a b - ai bi and odd = a bi + ai b, so their sums and squared lengths separate too.
        self._from_real, self._from_imaginary = torch.cat([b, bi], 1), torch.cat([-bi, b], 1)
        sums = torch.stack([_outer_sum(b, a) - _outer_sum(bi, ai), _outer_sum(bi, a) + _outer_sum(b, ai)], 1)
        cross = 2 * _outer_sum(b * bi, a * ai)
        even_square = _outer_sum(b * b, a * a) + _outer_sum(bi * bi, ai * ai) - cross
        odd_square = _outer_sum(bi * bi, a * a) + _outer_sum(b * b, ai * ai) + cross
        means = sums / _outer_sum(self._support, a_support).clamp_min(1)
        squares = torch.stack([even_square, odd_square], 1) - means * sums
        # Too few pixels can leave nothing of a wavelet; it then stays silent instead of amplifying rounding error.
        factors = gain * squares.clamp_min(1e-5).rsqrt() * (squares > 1e-5)

        vertical = torch.cat([a, ai, a_support[None]])
        row_bytes = 4 * len(vertical) * batch_size * dx.shape[1] * dx.element_size()  # with later temporaries
        self._tiles = []
        for rows in cache_chunks(len(dy), row_bytes, dy.device):
            pixels = _occupied(a_support[rows])
            kernels = vertical[:, rows, pixels].flatten(0, 1).contiguous()
            self._tiles.append(_Tile(pixels, kernels, factors[..., rows, None], means[..., rows, None]))

    def __call__(self, images: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Contiguous images (height, n, width) -> even and odd responses (orientations, rows, columns, n), a few
        rows at a time. Images come last so that every elementwise step runs along them, at any scale."""
        _, n, width = images.shape
        orientations = len(self._from_real)
        for tile in self._tiles:
            filtered = (tile.vertical @ images[tile.pixels].flatten(1)).view(2 * orientations + 1, -1, width).mT
            real, imaginary, plain = filtered.split(orientations)
            pairs = torch.bmm(self._from_real, real).baddbmm_(self._from_imaginary, imaginary)
            local_sums = (self._support @ plain[0]).unflatten(1, (-1, n))
            pairs = pairs.view(orientations, 2, *local_sums.shape)
            even, odd = pairs.addcmul_(tile.means, local_sums, value=-1).mul_(tile.factors).transpose(2, 3).unbind(1)
            yield even, odd


def _occupied(support: Tensor) -> slice:
    """The pixels under some rows' supports. Skipping the others pays on a CPU; a GPU would wait for the answer."""
    if support.device.type != "cpu" or type(support) is not Tensor:
        return slice(None)
    pixels = np.flatnonzero(support.numpy().any(0))
    return slice(pixels[0], pixels[-1] + 1) if len(pixels) else slice(None)
