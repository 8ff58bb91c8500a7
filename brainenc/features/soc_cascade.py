"""The whole cascade of Kay et al. (2013) as a bank of units."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from brainenc.core.arrays import cast_like, to_float64
from brainenc.core.errors import InputError, number_between, positive_number, positive_numbers, whole_number
from brainenc.data.images import frame_size_of
from brainenc.features.base import ParameterRule
from brainenc.features.contrast_energy import NormalisedEnergy
from brainenc.solvers.fields.cascade import C_MARGIN, Cascade
from brainenc.solvers.fields.gaussian_pooling import cell_centres, pool_lattice
from brainenc.solvers.images.contrast import power
from brainenc.solvers.map_stack import MapStack

CASCADE = Cascade()
TUNED_N = (0.03, 2.0)
TUNED_SIGMA = (0.1, 2.0)
SMALLEST_SIGMA = 0.5  # cells; a grid that starts there may still be tuned down to half of it


class SOCCascade(NormalisedEnergy):
    """Second-order contrast units that tile the image, each giving (Σw(a - cΣwa)²)^n, averaged over frames.

    Outputs are ordered by grid, scale, row (from the top) and column.

    Args:
        image_size: pixels, one side or (height, width). By default it is taken from the images.
        grids: units along the longer side, one entry a grid. Each grid has its own c, n and sigma.
        c, n: starting values; the defaults are typical of V1.
        sigma: the Gaussian's starting width, in spacings of its grid, and at least half a cell of the map.
        energy: the settings of `ContrastEnergy`. Each of its scales has units of its own.

    `c_offset`, `n_offset` and `sigma_offset` (n_grids,) start at zero. They are logarithms of factors on 1.001 - c, n
    and sigma, and the properties `c`, `n` and `sigma` give the values in force.
    """

    gives = "vectors"

    def __init__(
        self,
        image_size: int | tuple[int, int] | None = None,
        *,
        grids: Sequence[int] = (4, 8, 16),
        c: float = 0.93,
        n: float = 0.18,
        sigma: float = 0.3,
        **energy: Any,
    ) -> None:
        super().__init__(image_size, **energy)
        positive_numbers("grids", grids)
        self.grids = [whole_number("each of grids", count) for count in torch.atleast_1d(torch.tensor(grids)).tolist()]
        self._c = number_between("c", c, 0, 1)
        self._n = positive_number("n", n)
        self._sigma = positive_number("sigma", sigma)
        self.c_offset = nn.Parameter(torch.zeros(len(self.grids), dtype=torch.float32))
        self.n_offset = nn.Parameter(torch.zeros_like(self.c_offset))
        self.sigma_offset = nn.Parameter(torch.zeros_like(self.c_offset))

    def methods_text(self, voxel: str) -> str:
        return f"{super().methods_text(voxel)} Features were the second-order contrasts of units that tiled the image."

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"grids": self.grids, "c": self._c, "n": self._n, "sigma": self._sigma}

    @property
    def c(self) -> Tensor:
        """(n_grids,) the strength of the second-order stage, from 0 to 1."""
        return self._values(self.c_offset)[0]

    @property
    def n(self) -> Tensor:
        """(n_grids,) the exponent."""
        return self._values(self.n_offset)[1]

    @property
    def sigma(self) -> Tensor:
        """(n_grids,) the Gaussian's width, in spacings of its grid."""
        if self.image_size is None:
            return self._sigma * self.sigma_offset.exp()
        return self._sigmas(self.map_grid((1, *self.image_size)).cell, self.sigma_offset)

    def parameter_rules(self) -> dict[str, ParameterRule]:
        return super().parameter_rules() | {
            "c_offset": ParameterRule.of_log_factor(0.2, (C_MARGIN, 1 + C_MARGIN), 1 + C_MARGIN - self._c),
            "n_offset": ParameterRule.of_log_factor(0.1, TUNED_N, self._n),
            "sigma_offset": self._sigma_rule(),
        }

    def readable_parameters(self) -> dict[str, tuple[str, Tensor]]:
        of_units = {
            "c_offset": ("c", self.c),
            "n_offset": ("n", self.n),
            "sigma_offset": ("sigma (spacings)", self.sigma),
        }
        return super().readable_parameters() | of_units

    def centres(self) -> Tensor:
        """Say where the units lie.

        Returns:
            x and y (n_features, 2), in degrees if the field of view is known, or else in longer sides.
        """
        if self.image_size is None:
            raise InputError("this SOCCascade has no image size yet; give image_size, or call fit")
        places = [torch.cartesian_prod(*self._lattice(count, self.image_size, self.c_offset)) for count in self.grids]
        n_scales = len(self.frequencies or [None])
        return torch.cat([lattice.flip(1).repeat(n_scales, 1) for lattice in places]) * (self.field_of_view or 1)

    def map_stacks(self, shape: tuple[int, ...]) -> list[MapStack]:
        lattices = [(self._lattice(count, frame_size_of(shape), self.c_offset), count) for count in self.grids]
        return [MapStack(len(self.frequencies or [None]), len(y), len(x), 1 / count) for (y, x), count in lattices]

    def forward(self, stimuli: Tensor) -> Tensor:
        """Compute the units' responses.

        Args:
            stimuli: images, or frames (n, n_frames, height, width), on the scale of `pixel_range`.

        Returns:
            (n, n_features).
        """
        shape = tuple(self._images(stimuli).shape)
        size = frame_size_of(shape)
        cell = self.map_grid(shape).cell

        def units(amplitudes: Tensor) -> Tensor:
            layers = CASCADE.layers(to_float64(self._scale_maps(amplitudes)))
            outputs = []
            for count, c, n, sigma in zip(self.grids, *self._values(layers), self._sigmas(cell, layers), strict=True):
                y, x = self._lattice(count, size, layers)
                pooled = pool_lattice(layers, x / cell, y / cell, sigma / count / cell)
                outputs.append(power(CASCADE.energy(*pooled, c), n).flatten(1))
            return cast_like(torch.cat(outputs, 1), amplitudes)

        by_frame, present = self._of_each_frame(stimuli, units)
        total = torch.where(present[:, :, None], by_frame, 0).sum(1)
        return total / present.sum(1, keepdim=True)

    def _sigma_limits(self, cell: float, prototype: Tensor) -> tuple[Tensor, Tensor]:
        """Give each grid's starting and least sigma (n_grids,) in spacings, for cells `cell` sides wide."""
        smallest = SMALLEST_SIGMA * cell * prototype.new_tensor(self.grids)
        return smallest.clamp_min(self._sigma), torch.where(smallest < self._sigma, smallest, smallest / 2)

    def _sigmas(self, cell: float, prototype: Tensor) -> Tensor:
        start, least = self._sigma_limits(cell, prototype)
        unbounded = start * cast_like(self.sigma_offset, prototype).exp()
        # The gradient passes the bound, as it does for c.
        return unbounded + (unbounded.maximum(least) - unbounded).detach()

    def _sigma_rule(self) -> ParameterRule:
        rule = ParameterRule.of_log_factor(0.1, TUNED_SIGMA, self._sigma)
        if self.image_size is None:
            return rule
        start, least = self._sigma_limits(self.map_grid((1, *self.image_size)).cell, self.sigma_offset.detach())
        return replace(rule, lower=(least / start).log().clamp_min(rule.lower))

    def _values(self, prototype: Tensor) -> tuple[Tensor, Tensor]:
        c = cast_like(self.c_offset, prototype)
        n = cast_like(self.n_offset, prototype)
        unbounded = self._c - (1 + C_MARGIN - self._c) * c.expm1()
        # The gradient passes the clamp, or a c that rounding put beyond its bound could never return.
        bounded = unbounded + (unbounded.clamp(0, 1) - unbounded).detach()
        return bounded, self._n * n.exp()

    @staticmethod
    def _lattice(count: int, size: tuple[int, int], prototype: Tensor) -> tuple[Tensor, Tensor]:
        """Give y and x of a grid, in fractions of the longer side."""
        y, x = cell_centres(tuple(max(1, math.floor(count * side / max(size) + 0.5)) for side in size), prototype)
        return y / count, x / count
