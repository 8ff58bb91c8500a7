"""A prior on ridge weights, and the marginal likelihood by which it is learned.

The features are stacks of maps F_l (n, channels, cells). A prior pools each stack under a few Gaussian spots A_l
(spots, cells), and gives each channel a gain g_l and each stack a share w_l:

    Z_l = g_l · (F_l A_lᵀ),    K = Σ_l w_l Z_l Z_lᵀ / mean(diag(Z_l Z_lᵀ)),    Σ_l w_l = 1.

A centred voxel y_v is taken to be Normal(0, s_v C_v), with C_v = K + alpha_v I. At its best scale s_v, and with
m = n - 1 and b_v = C_v⁻¹ y_v, twice its negative log likelihood is, up to a constant,

    L_v = log det C_v + m log(y_vᵀ b_v),    dL_v/dK = C_v⁻¹ - m b_v b_vᵀ / (y_vᵀ b_v).

Each voxel takes the alpha_v of a grid with the least L_v. One eigendecomposition of K serves all voxels.
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from brainenc.core.devices import eigh
from brainenc.core.disk import is_on_disk, steps_through
from brainenc.solvers.map_stack import MapStack, gaussians
from brainenc.solvers.ridge.spectrum import gram

MOST_OUTPUTS = 8192  # channels times spots. It bounds the cost of a step, and the size of a model file
SPOTS_A_SIDE = (2, 6)
WIDEST_WITH_LATTICE = 1024  # channels
# A window's spots at the start, in shares of its extent.
LATTICE = 0.66
SPOT_WIDTH = 0.42  # over the number of spots a side
ENVELOPE = 0.3
MOVE = 0.15  # for one unit of a spot's offset
LOG_PENALTIES = (math.log(0.01), math.log(10**3.5))  # for a kernel whose mean diagonal is 1
N_PENALTIES = 23
TINY = 1e-18  # a variance


@dataclass(frozen=True)
class Window:
    """Where a prior starts: its centre and its extent, as fractions of the image's longer side."""

    x: float = 0.0
    y: float = 0.0
    extent: float = 1.0


def spots_a_side(stacks: Sequence[MapStack], widest: float = WIDEST_WITH_LATTICE) -> list[int]:
    """Choose each stack's lattice: as many spots as `MOST_OUTPUTS` allows, and no more than it has cells.

    A stack of more than `widest` channels on a coarse grid, as a network's last layers are, gets a single spot.
    """
    fewest, most = SPOTS_A_SIDE
    affordable = math.isqrt(MOST_OUTPUTS // sum(stack.channels for stack in stacks))
    counts = []
    for stack in stacks:
        cells = max(stack.rows, stack.columns)
        is_wide_and_coarse = stack.channels > widest and cells < 2 * fewest
        counts.append(1 if is_wide_and_coarse else min(max(affordable, fewest), most, cells))
    return counts


def window_table(windows: Sequence[Window], prototype: Tensor) -> Tensor:
    """List the windows' x, y and extent, (3, n_windows, 1)."""
    return prototype.new_tensor([[window.x, window.y, window.extent] for window in windows]).T[..., None]


def spot_patterns(stacks: Sequence[MapStack], windows: Tensor, offsets: Tensor) -> list[Tensor]:
    """Build each stack's A_l (n_windows, k², cells), for a lattice of k x k spots in each window of a `window_table`.

    `offsets` (4, n_windows or 1, n_spots) move the x, y, log width and log weight of all stacks' spots.
    """
    sides = spots_a_side(stacks)
    counts = [k * k for k in sides]
    # For each spot: its place and width in units of the window, and the grid of its stack.
    table = [
        ((column - (k - 1) / 2) * LATTICE / k, (row - (k - 1) / 2) * LATTICE / k, SPOT_WIDTH / k, *astuple(stack)[1:])
        for stack, k in zip(stacks, sides, strict=True)
        for row in range(k)
        for column in range(k)
    ]
    across, up, width, n_rows, n_columns, cell, middle_x, middle_y = offsets.new_tensor(table).T
    centre_x, centre_y, extent = windows
    move_x, move_y, log_width, log_weight = offsets
    x = centre_x + extent * across.add(move_x, alpha=MOVE)
    y = centre_y + extent * up.add(move_y, alpha=MOVE)
    sigma = torch.hypot(extent * width * log_width.exp(), cell / 4)  # a narrower spot could not move from cell to cell
    # Spots fade towards the window's edge.
    weight = (log_weight - (across.square() + up.square()) / (2 * ENVELOPE**2)).exp()

    longest = max(max(stack.rows, stack.columns) for stack in stacks)
    of_rows = weight[..., None] * gaussians(middle_y - y, sigma, n_rows[:, None], cell[:, None], longest)
    of_columns = gaussians(x - middle_x, sigma, n_columns[:, None], cell[:, None], longest)
    by_stack = zip(stacks, of_rows.split(counts, 1), of_columns.split(counts, 1), strict=True)
    return [
        (rows[:, :, : stack.rows, None] * columns[:, :, None, : stack.columns]).flatten(2)
        for stack, rows, columns in by_stack
    ]


def n_spots(stacks: Sequence[MapStack]) -> int:
    return sum(k * k for k in spots_a_side(stacks))


def as_maps(features: Tensor, stacks: Sequence[MapStack]) -> list[Tensor]:
    """View features (n, n_features) as each stack's F_l (n, channels, cells), without a copy."""
    parts = features.split([stack.width for stack in stacks], 1)
    return [part.unflatten(1, (stack.channels, -1)) for part, stack in zip(parts, stacks, strict=True)]


def pooled_by(spots: Tensor, stack: Tensor) -> Tensor:
    """Pool maps F_l (n, channels, cells) under spots A_l (spots, cells): F_l A_lᵀ (n, channels, spots)."""
    return _PooledFromDisk.apply(spots, stack) if is_on_disk(stack) else stack @ spots.T


class _PooledFromDisk(torch.autograd.Function):
    """F_l A_lᵀ and its gradient to A_l, a few trials at a time. torch's own gradient would read all of F_l at once."""

    @staticmethod
    def forward(context: Any, spots: Tensor, stack: Tensor) -> Tensor:
        context.save_for_backward(stack)
        pooled = stack.new_empty(*stack.shape[:2], len(spots))  # (n, channels, spots)
        for rows in steps_through(stack):
            pooled[rows] = stack[rows] @ spots.T
        return pooled

    @staticmethod
    def backward(context: Any, by_pooled: Tensor) -> tuple[Tensor, None]:
        (stack,) = context.saved_tensors
        by_spots = stack.new_zeros(by_pooled.shape[2], stack.shape[2])  # (spots, cells)
        for rows in steps_through(stack):
            by_spots += by_pooled[rows].flatten(0, 1).T @ stack[rows].flatten(0, 1)
        return by_spots, None


@dataclass(frozen=True)
class Prior:
    """Each stack's `patterns` A_l (spots, cells) and `gains` (channels,), which hold its share and its scale too.

    A stack without spots is left out.
    """

    patterns: list[Tensor]
    gains: list[Tensor]

    @property
    def n_outputs(self) -> int:
        return sum(len(spots) * len(gains) for spots, gains in zip(self.patterns, self.gains, strict=True))

    def orthogonalised(self) -> "Prior":
        """Make the patterns orthogonal, with the same K. The weakest then carry little of it."""
        return Prior(
            [eigh(spots @ spots.T)[1].T @ spots if len(spots) else spots for spots in self.patterns], self.gains
        )

    def outputs(self, maps: Sequence[Tensor]) -> Tensor:
        """Compute Z (n, n_outputs), whose inner products are K."""
        parts = zip(maps, self.patterns, self.gains, strict=True)
        return torch.cat([(pooled_by(spots, stack) * gains[:, None]).flatten(1) for stack, spots, gains in parts], 1)

    @classmethod
    def normalised(
        cls, maps: Sequence[Tensor], patterns: list[Tensor], gains: Tensor, shares: Tensor
    ) -> tuple[Self, Tensor]:
        """Build the prior that gives each stack of centred `maps` its share of a variance of 1, and its Z.

        `gains` (n_channels,) are those of all stacks.
        """
        pooled = [pooled_by(spots, stack) if len(spots) else None for stack, spots in zip(maps, patterns, strict=True)]
        widths = [stack.shape[1] for stack in maps]
        # Each channel's length (n_channels,), and which stack it belongs to (n_stacks, n_channels).
        lengths = [
            gains.new_zeros(width) if part is None else torch.linalg.vector_norm(part, dim=(0, 2))
            for part, width in zip(pooled, widths, strict=True)
        ]
        belongs = torch.block_diag(*gains.new_ones(len(gains)).split(widths))
        variances = belongs @ (torch.cat(lengths) * gains).square() / len(maps[0])
        factors = (variances > 0) * shares.clamp_min(TINY).sqrt() * variances.clamp_min(TINY).rsqrt()
        scaled_gains = (gains * (factors @ belongs)).split(widths)
        parts = zip(pooled, scaled_gains, strict=True)
        outputs = [(part * gain[:, None]).flatten(1) for part, gain in parts if part is not None]
        return cls(patterns, list(scaled_gains)), torch.cat(outputs, 1)


@dataclass(frozen=True)
class Evidence:
    """Voxels under one kernel, each at its best penalty.

    Attributes:
        vectors: (n, m) the eigenvectors of K, without the constant one.
        inverse: (m, n_voxels) the eigenvalues of each C_v⁻¹.
        projected: (m, n_voxels) the responses along those vectors.
        loss: (n_voxels,) L_v.
    """

    vectors: Tensor
    inverse: Tensor
    projected: Tensor
    loss: Tensor

    @classmethod
    def of(cls, spectrum: tuple[Tensor, Tensor], responses: Tensor) -> Self:
        """Score responses (n, n_voxels) of a variance near 1, or of 0, under one or more `kernel_spectrum`s."""
        eigenvalues, vectors = spectrum
        alphas = torch.linspace(*LOG_PENALTIES, N_PENALTIES, dtype=vectors.dtype, device=vectors.device).exp_()
        inverses = (eigenvalues[..., None] + alphas).reciprocal_()
        projected = vectors.mT @ responses
        fit = inverses.mT @ projected.square()
        losses = torch.xlogy(eigenvalues.shape[-1], fit.clamp_min(1e-20)) - inverses.log().sum(-2)[..., None]
        loss, best = losses.min(-2)
        return cls(vectors, inverses.gather(-1, best[..., None, :].expand_as(projected)), projected, loss)

    @cached_property
    def dual_weights(self) -> Tensor:
        """b_v, (n, n_voxels)."""
        return self.vectors @ (self.inverse * self.projected)

    def kernel_gradient(self, weights: Tensor | float = 1.0) -> Tensor:
        """Compute Σ_v dL_v/dK, (n, n), with each voxel's term times its weight. A constant voxel adds nothing."""
        along_vectors = self.inverse * self.projected
        fit = (along_vectors * self.projected).sum(0)
        weights = weights * (fit > 1e-10)
        b = self.vectors @ along_vectors
        data_term = (b * (weights * len(self.inverse) / fit.clamp_min(1e-10))) @ b.T
        return (self.vectors * (self.inverse * weights).sum(1)) @ self.vectors.T - data_term

    def gcv_errors(self) -> Tensor:
        """Compute each voxel's error (n_voxels,) by generalised cross-validation, as if the prior had been given."""
        residual_squares = (self.inverse * self.projected).square().sum(0)
        return len(self.vectors) * residual_squares / self.inverse.sum(0).square()


def kernel_spectrum(outputs: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the eigenvalues (m,) and eigenvectors (n, m) of K, for centred Z (n, n_outputs)."""
    return spectrum_of(gram(outputs))


def spectrum_of(kernel: Tensor) -> tuple[Tensor, Tensor]:
    """Compute the `kernel_spectrum` from the lower triangle of K (..., n, n)."""
    # The constant vector gets the eigenvalue -1, so that it comes first and mixes with no other.
    eigenvalues, vectors = eigh(kernel - 1 / kernel.shape[-1])
    return eigenvalues[..., 1:].clamp_min(0), vectors[..., 1:]
