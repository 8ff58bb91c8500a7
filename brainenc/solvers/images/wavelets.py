"""One scale of a Gabor pyramid as a strided, separable convolution (Vu et al. 2011, section 4).

A wavelet is exp(-(dx² + dy²) / 2 sigma²) exp(i k (dy cos θ - dx sin θ)), with the wavenumber k = 2π / wavelength.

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

from brainenc.core.arrays import add_product
from brainenc.core.memory import chunks
from brainenc.core.tracing import is_on_host

Number = TypeVar("Number", float, Tensor)

TILE_ROWS = 4  # of wavelets, on a CPU: fewer make the products too small, and more multiply too many zeros
TILE_COLUMNS = 8  # likewise, for the horizontal pass

SUPPORT_SIGMAS = math.sqrt(2 * math.log(100))
"""The envelope is cut where it falls to 0.01 of its peak, along each axis."""


def envelope_sigma(wavelength: Number, octaves: Number) -> Number:
    """Compute the Gaussian's sigma, in the wavelength's unit, for a bandwidth at half amplitude."""
    ratio = 2**octaves
    return wavelength * math.sqrt(2 * math.log(2)) / (2 * math.pi) * (ratio + 1) / (ratio - 1)


def wavelet_factors(offsets: Tensor, sigma: Tensor | float, wavenumbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Build real and imaginary kernels (orientations, positions, pixels), and their support (positions, pixels)."""
    support = (offsets.abs() <= SUPPORT_SIGMAS * sigma).to(offsets.dtype)
    distance = offsets * support  # the far tail would only yield slow subnormal numbers
    envelope = torch.exp(-0.5 * (distance / sigma).square()) * support
    phase = wavenumbers[:, None, None] * distance
    return envelope * phase.cos(), envelope * phase.sin(), support


def _outer_sum(horizontal: Tensor, vertical: Tensor) -> Tensor:
    """Compute the sum over all pixels of horizontal(x) * vertical(y), as (..., columns, rows)."""
    return horizontal.sum(-1)[..., :, None] * vertical.sum(-1)[..., None, :]


@dataclass(frozen=True)
class _Tile:
    """Some rows of wavelets, and the rows of pixels that they see."""

    pixels: slice
    vertical: Tensor  # (rows * kernels, pixels): for each row the real parts, the imaginary parts and the support
    factors: Tensor  # (orientations, 1, rows, 2, columns): the gain over each wavelet's length
    means: Tensor


class WaveletStage:
    """Quadrature pairs at one frequency, every wavelet zero-mean within its support and of length `gain`.

    Lengths are pixels. `dy` (rows, height) and `dx` (columns, width) run from each wavelet's centre to each pixel,
    upward and rightward. `angles` are radians of the stripes, anticlockwise from horizontal. If they are `mirrored`,
    evenly spaced from 0 and without gradients, then θ and π - θ share their products: a(y) is only conjugated.
    """

    def __init__(
        self, dy: Tensor, dx: Tensor, wavelength: Tensor, sigma: Tensor, angles: Tensor, gain: Tensor, mirrored: bool
    ) -> None:
        wavenumber = 2 * math.pi / wavelength
        a, ai, a_support = wavelet_factors(dy, sigma, wavenumber * angles.cos())  # (orientations, rows, height)
        b, bi, b_support = wavelet_factors(dx, sigma, -wavenumber * angles.sin())  # (orientations, columns, width)
        # even = a b - ai bi and odd = a bi + ai b, so their sums and squared lengths separate too.
        sums = torch.stack([_outer_sum(b, a) - _outer_sum(bi, ai), _outer_sum(bi, a) + _outer_sum(b, ai)], 1)
        cross = 2 * _outer_sum(b * bi, a * ai)
        even_square = _outer_sum(b * b, a * a) + _outer_sum(bi * bi, ai * ai) - cross
        odd_square = _outer_sum(bi * bi, a * a) + _outer_sum(b * b, ai * ai) + cross
        means = sums / _outer_sum(b_support, a_support).clamp_min(1)
        squares = torch.stack([even_square, odd_square], 1) - means * sums
        # Too few pixels can leave nothing of a wavelet; it then stays silent instead of amplifying rounding error.
        factors = gain * squares.clamp_min(1e-5).rsqrt() * (squares > 1e-5)

        # A mirrored orientation needs no kernel of its own: it is another sum of the same products.
        computed = slice(len(angles) // 2 + 1 if mirrored else len(angles))
        horizontal = torch.cat([torch.stack([b, bi], 1)[computed], torch.stack([-bi, b], 1)[computed]])
        self._n_kernels = len(horizontal) + 1
        self._strips = []  # the pixels under some columns of wavelets, and their kernels: even, then odd
        for columns in chunks(len(dx), 1, TILE_COLUMNS if dx.is_cpu else len(dx)):
            pixels = _occupied(b_support[columns])
            self._strips.append((pixels, horizontal[:, :, columns, pixels].flatten(1, 2).mT.contiguous()))
        self._support = b_support.T
        # The last vertical kernel is the support, which gives the local sums that remove each wavelet's mean.
        vertical = torch.cat([a[computed], ai[computed], a_support[None]]).transpose(0, 1)
        factors = factors.permute(0, 3, 1, 2)[:, None].contiguous()
        means = means.permute(0, 3, 1, 2)[:, None].contiguous()
        self._tiles = []
        for rows in chunks(len(dy), 1, TILE_ROWS if dy.is_cpu else len(dy)):
            pixels = _occupied(a_support[rows])
            kernels = vertical[rows, :, pixels].flatten(0, 1).contiguous()
            self._tiles.append(_Tile(pixels, kernels, factors[:, :, rows], means[:, :, rows]))

    def __call__(self, images: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Filter images (n, height, width).

        Yields even and odd responses (orientations, n, rows, columns), by some rows. Both passes are batches of small
        products, which CPU libraries share among cores better than a flat one.
        """
        n, _, width = images.shape
        for tile in self._tiles:
            filtered = torch.bmm(tile.vertical.expand(n, -1, -1), images[:, tile.pixels])
            parts, plain = filtered.view(-1, self._n_kernels, width).transpose(0, 1).tensor_split([-1])
            strips = [torch.bmm(parts[..., pixels], kernels).unflatten(2, (2, -1)) for pixels, kernels in self._strips]
            pairs = _combined(strips[0] if len(strips) == 1 else torch.cat(strips, 3), len(tile.means))
            local_sums = (plain[0] @ self._support).view(n, -1, 1, tile.means.shape[-1])
            pairs = pairs.view(len(pairs), n, *tile.means.shape[2:])
            even, odd = add_product(pairs, tile.means, local_sums, -1).mul_(tile.factors).unbind(3)
            yield even, odd


def _combined(products: Tensor, n_orientations: int) -> Tensor:
    """Compute the sums, and after them the differences for the orientations that mirror these."""
    from_real, from_imaginary = products.chunk(2)
    if len(from_real) == n_orientations:
        return from_real + from_imaginary
    pairs = from_real.new_empty(n_orientations, *from_real.shape[1:])
    torch.add(from_real, from_imaginary, out=pairs[: len(from_real)])
    for place in range(len(from_real), n_orientations):
        torch.sub(from_real[n_orientations - place], from_imaginary[n_orientations - place], out=pairs[place])
    return pairs


def _occupied(support: Tensor) -> slice:
    """Find the pixels under some rows' supports. Skipping the others pays on a CPU; a GPU would wait for the answer."""
    if not is_on_host(support):
        return slice(None)
    pixels = np.flatnonzero(support.numpy().any(0))
    return slice(pixels[0], pixels[-1] + 1) if len(pixels) else slice(None)
