"""The training residuals at a neighbouring penalty, from those at one's own, without another product with all of U.

Over the weak components, which are most, the neighbour's unfitted shares are all but a straight line of one's own:
g' = a g + b. With the remainder r = g' - a g - b on the m leading components, in the notation of `validation`,

    R'y  ≈  a Ry + b y + (1 - a - b) y_out + U_m (r Z_m).

What this leaves out depends on the eigenvalues alone. So it is known beforehand where the line is good enough.
A very strong penalty needs no neighbour: its weak components all have the same share b, but for rounding.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from brainenc.core.arrays import cast_like, to_float64
from brainenc.core.products import product
from brainenc.solvers.ridge.spectrum import Spectrum
from brainenc.solvers.ridge.validation import unfitted_share

FEWEST_COMPONENTS = 2000  # with fewer, the product with U takes no longer than these further passes over the residuals
LEADING_SHARES = (1 / 16, 1 / 4)  # of the rank: the values of m to try
TOLERANCE = 1e-3  # of the line, as the root mean square of its relative errors
ROUNDING = 100  # the most by which a product with U is off, in units of its type's precision
STEEPEST = 100  # beyond this slope, a Ry and b y would cancel


@dataclass(frozen=True)
class Neighbour:
    """The `slope` a, the `offset` b, the `remainder` r (m,), and the `leading` components U_m (n, m)."""

    slope: float
    offset: float
    remainder: Tensor
    leading: Tensor

    @classmethod
    def fitted(cls, own: Tensor, wanted: Tensor, leading: Tensor) -> Self | None:
        """Fit the line from float64 shares g to g' (rank,), by their relative errors. None if it is not good enough."""
        n_weak = len(own) - leading.shape[1]
        weights = wanted[:n_weak] ** -2
        own_mean, wanted_mean = (weights @ shares[:n_weak] / weights.sum() for shares in (own, wanted))
        deviations = own[:n_weak] - own_mean
        slope = (
            (weights * deviations) @ (wanted[:n_weak] - wanted_mean) / (weights @ deviations.square())
        ).nan_to_num()
        offset = wanted_mean - slope * own_mean
        remainder = wanted - slope * own - offset
        error = (weights @ remainder[:n_weak].square() / len(own)).sqrt()
        if not (error <= TOLERANCE and slope.abs() <= STEEPEST):
            return None
        return cls(float(slope), float(offset), cast_like(remainder[n_weak:], leading), leading)

    @classmethod
    def level(cls, wanted: Tensor, leading: Tensor) -> Self | None:
        """Give a line of the slope 0 for float64 shares g' (rank,). None unless it is exact but for rounding."""
        n_weak = len(wanted) - leading.shape[1]
        offset = wanted[:n_weak].mean()
        remainder = wanted - offset
        if remainder[:n_weak].abs().max() > ROUNDING * torch.finfo(leading.dtype).eps * offset:
            return None
        return cls(0.0, float(offset), cast_like(remainder[n_weak:], leading), leading)

    def residuals(self, own: Tensor | None, responses: Tensor, inside: Tensor, outside: Tensor | None) -> Tensor:
        """Compute R'y (n, k) from one's `own` Ry, which a `level` does not need; y; Z (k, m or more); and y_out."""
        of_leading = inside[:, inside.shape[1] - len(self.remainder) :] * self.remainder
        residuals = product(self.leading, of_leading.T, recurring=True)
        residuals.add_(responses, alpha=self.offset)
        if own is not None:
            residuals.add_(own, alpha=self.slope)
        return residuals if outside is None else residuals.add_(outside, alpha=1 - self.slope - self.offset)


class Neighbours:
    """The neighbours on a `grid` (n_alphas,) of penalties, each found when it is first needed."""

    def __init__(self, spectrum: Spectrum, grid: Tensor) -> None:
        rank = len(spectrum.eigenvalues)
        self._shares = unfitted_share(to_float64(spectrum.eigenvalues), to_float64(grid)).T
        self._sizes = [size for size in (round(share * rank) for share in LEADING_SHARES) if size]
        self._left = spectrum.left
        self._leading: dict[int, Tensor] = {}
        self._found: dict[tuple[int, int], Neighbour | None] = {}

    def between(self, place: int, other: int) -> Neighbour | None:
        """Find the cheapest way from one place on the grid to an `other`. None if there is none, or no such place."""
        if 0 <= other < len(self._shares) and (place, other) not in self._found:
            fits = (
                Neighbour.fitted(self._shares[place], self._shares[other], self._last(size)) for size in self._sizes
            )
            self._found[place, other] = next(filter(None, fits), None)
        return self._found.get((place, other))

    def alone(self, place: int) -> Neighbour | None:
        """Find the cheapest way to a place that needs no neighbour, if there is one."""
        if (place, place) not in self._found:
            levels = (Neighbour.level(self._shares[place], self._last(size)) for size in self._sizes)
            self._found[place, place] = next(filter(None, levels), None)
        return self._found[place, place]

    def _last(self, size: int) -> Tensor:
        if size not in self._leading:
            self._leading[size] = self._left[:, -size:].contiguous()
        return self._leading[size]
