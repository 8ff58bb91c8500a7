"""The sparse coder's sizes: the paper's for its images, and ones in proportion for others."""

import math

from brainenc.core.errors import InputError
from brainenc.solvers.images.sparse_coding import Pooling

PAPER_PATCH = 32
PAPER_GRID = 25
PAPER_POOL = 5


def default_patch_size(height: int, width: int) -> int:
    """Choose 32 px, or for images under 128 px about a quarter of the side, at a size that leaves the least over."""
    side = min(height, width)
    if side >= 4 * PAPER_PATCH:
        return PAPER_PATCH
    aim = min(max(side / 4, 4), side)
    sizes = range(math.ceil(0.75 * aim), min(math.floor(1.5 * aim), side, PAPER_PATCH) + 1)
    return min(sizes, key=lambda size: (height % size + width % size, abs(size - aim)))


def choose_grid(grid_size: int | None, patch_size: int, rank: int) -> int:
    """Choose the side of the grid of cells. There can be no more cells than dimensions in which the patches vary."""
    largest = math.isqrt(rank)
    if largest == 0:
        raise InputError("the patches do not vary, so there is nothing to learn; give images that are not blank")
    if grid_size is None:
        return min(max(1, round(patch_size * PAPER_GRID / PAPER_PATCH)), PAPER_GRID, largest)
    if grid_size > largest:
        raise InputError(
            f"grid_size {grid_size} needs {grid_size**2} dimensions, but the patches of {patch_size} x {patch_size} px "
            f"have only {rank}; use at most {largest}, or leave grid_size unset"
        )
    return grid_size


def choose_pooling(kind: str, grid_size: int, pool_size: int | None) -> Pooling:
    n_cells = grid_size**2
    if kind == "none":
        return Pooling(kind, grid_size, 1)
    if kind == "isa":
        preferred = (4, *range(3, grid_size + 1), 2, 1)
        divisors = [size for size in preferred if n_cells % size == 0 and size < max(n_cells, 2)]
        if pool_size is not None and n_cells % pool_size:
            raise InputError(f"{n_cells} cells do not split into subspaces of pool_size {pool_size}; use {divisors[0]}")
        return Pooling(kind, grid_size, pool_size or divisors[0])
    if pool_size is None:
        # A pool that covers the whole torus has the same energy under every W, so tiny grids get none.
        return Pooling(kind, grid_size, PAPER_POOL if grid_size >= 20 else 3 if grid_size > 3 else 1)
    if pool_size % 2 == 0 or pool_size >= max(grid_size, 2):
        raise InputError(f"a topographic pool_size must be odd and below the grid_size of {grid_size}; got {pool_size}")
    return Pooling(kind, grid_size, pool_size)
