"""Sums of maps under isotropic Gaussians of unit volume.

A cell at distance d from the centre weighs w = exp(-d² / 2 sigma²) / 2π sigma² (Kay et al. 2013, spatial summation).

Lengths are cells from the centre of the map, x rightward and y upward. The work needs float64 and the Gaussians'
whole tails: a power of 0.1 follows, which turns a weight of 1e-10 into a tenth of the full response.
"""

import math

import torch
from torch import Tensor

from brainenc.core.arrays import centred_steps
from brainenc.core.memory import cache_chunks, chunks

FAINTEST_LOG_WEIGHT = -300.0  # of one axis; the product of two is still no slow subnormal number


def cell_centres(shape: tuple[int, ...], prototype: Tensor) -> tuple[Tensor, Tensor]:
    """Give the cells' y (rows,) and x (columns,), for maps whose shape ends in rows and columns."""
    return -centred_steps(shape[-2], prototype), centred_steps(shape[-1], prototype)


def gaussian_profiles(cells: Tensor, centres: Tensor, sigma: Tensor) -> Tensor:
    """Compute one axis's weights (n, n_cells) for centres (n,), and sigma (n,) or ()."""
    log_weights = -0.5 * ((cells - centres[:, None]) / sigma[..., None]).square()
    weights = log_weights.clamp_min(FAINTEST_LOG_WEIGHT).exp() * (log_weights > FAINTEST_LOG_WEIGHT)
    return weights / (math.sqrt(2 * math.pi) * sigma[..., None])


def pool_fields(maps: Tensor, x: Tensor, y: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Pool maps (..., rows, columns) under fields.

    Returns the weights' sums (n_fields,) and the maps' (..., n_fields).
    """
    rows, columns = cell_centres(maps.shape, maps)
    vertical = gaussian_profiles(rows, y, sigma)
    horizontal = gaussian_profiles(columns, x, sigma)
    sums = [
        maps.flatten(-2) @ (vertical[part, :, None] * horizontal[part, None]).flatten(1).T
        for part in chunks(len(x), 8 * len(rows) * len(columns))
    ]
    return vertical.sum(1) * horizontal.sum(1), torch.cat(sums, -1)


def pool_lattice(maps: Tensor, x: Tensor, y: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
    """Pool as `pool_fields` does, for one sigma and every pair of y and x, row by row.

    That takes two small products.
    """
    rows, columns = cell_centres(maps.shape, maps)
    vertical = gaussian_profiles(rows, y, sigma)
    horizontal = gaussian_profiles(columns, x, sigma)
    totals = torch.outer(vertical.sum(1), horizontal.sum(1))
    sums = vertical @ (maps @ horizontal.T)
    return totals.flatten(), sums.flatten(-2)


def occupied_box(maps: Tensor) -> tuple[slice, slice]:
    """Find the rows and columns outside which all maps (n, rows, columns) are zero."""
    used = (maps != 0).any(0)
    rows = used.any(1).nonzero()[:, 0].tolist() or [0]
    columns = used.any(0).nonzero()[:, 0].tolist() or [0]
    return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)


class SlopedPooling:
    """Sums over fixed maps (n_maps, rows, columns), each with its derivatives by x, y and log sigma.

    A Gaussian is g(x) g(y), so one pass along the rows leaves a profile that gives the sum and everything about y,
    and one along the columns gives everything about x. That is half the work of four 2-D weightings.

    Without `needs_tails`, as when no power follows, the passes take float32.
    """

    def __init__(self, maps: Tensor, needs_tails: bool = True) -> None:
        self._box = occupied_box(maps)
        self._cells = cell_centres(maps.shape, maps)
        cropped = maps[:, self._box[0], self._box[1]]
        self._peak = cropped.abs().max().clamp_min(1e-300)
        cropped = cropped / self._peak if needs_tails else _narrowed(cropped / self._peak)
        self._by_rows = cropped.contiguous()
        self._by_columns = cropped.mT.contiguous()

    def __call__(self, x: Tensor, y: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """Sum the weights (n_fields, 4, 1) and the maps (n_fields, 4, n_maps): value, then derivatives."""
        vertical = self._moments(self._cells[0], y, sigma)
        horizontal = self._moments(self._cells[1], x, sigma)
        down = vertical.sum(2, keepdim=True)
        across = horizontal.sum(2, keepdim=True)
        weights = self._combined(down * across[:, :1], across * down[:, :1])
        vertical = vertical[..., self._box[0]]
        horizontal = horizontal[..., self._box[1]]
        about_y = self._pass(self._by_rows, horizontal[:, 0], vertical)
        about_x = self._pass(self._by_columns, vertical[:, 0], horizontal)
        return weights, self._combined(about_y, about_x).to(weights.dtype) * self._peak

    @staticmethod
    def _moments(cells: Tensor, centres: Tensor, sigma: Tensor) -> Tensor:
        """Compute a profile and its derivatives by its centre and by log sigma, as (n_fields, 3, n_cells)."""
        weights = gaussian_profiles(cells, centres, sigma)
        z = (cells - centres[:, None]) / sigma[:, None]
        return torch.stack([weights, weights * z / sigma[:, None], weights * (z * z - 1)], 1)

    @staticmethod
    def _combined(about_y: Tensor, about_x: Tensor) -> Tensor:
        return torch.stack([about_y[:, 0], about_x[:, 1], about_y[:, 1], about_x[:, 2] + about_y[:, 2]], 1)

    @staticmethod
    def _pass(maps: Tensor, along: Tensor, moments: Tensor) -> Tensor:
        n_fields = len(along)
        length = maps.shape[1]
        if maps.dtype != along.dtype:
            along = _narrowed(along)
            moments = _narrowed(moments)
        along = along.contiguous()
        moments = moments.contiguous()
        tiles = cache_chunks(len(maps), 2 * maps.element_size() * n_fields * length, maps.device)
        profiles = ((along @ maps[tile].flatten(0, 1).T).view(n_fields, -1, length) for tile in tiles)
        return torch.cat([moments @ profile.mT for profile in profiles], 2)


def _narrowed(values: Tensor) -> Tensor:
    """Convert to float32, without the values whose products would be slow subnormal numbers."""
    return (values * (values.abs() > 1e-12)).float()
