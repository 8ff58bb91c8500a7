"""The preferences and tuning of a sparse coder's cells (Güçlü and van Gerven 2014, figures 2 to 4)."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import numpy_columns, to_float64, to_numpy
from brainenc.core.errors import one_of
from brainenc.evaluation.gabor_fits import GaborFits, fit_gabors
from brainenc.solvers.images.wavelets import envelope_sigma

UNITS = {"phase": "degrees", "location": "pixels", "orientation": "degrees", "frequency": "fraction of preferred"}
N_STEPS = 25  # odd, so that no change is one of them


@dataclass(frozen=True)
class Tuning:
    """The median responses of simple and complex cells as one property of their preferred wavelet changes.

    Attributes:
        changes: (n_steps,) in degrees, pixels, or for frequency a fraction of the preferred one.
        simple, complex: (n_steps,) as fractions of each cell's response to the unchanged wavelet.
    """

    changes: np.ndarray
    simple: np.ndarray
    complex: np.ndarray

    @property
    def simple_width(self) -> float:
        """The standard deviation of a Gaussian fitted to the curve, in the unit of the changes; inf if it is flat."""
        return gaussian_width(self.changes, self.simple)

    @property
    def complex_width(self) -> float:
        """As `simple_width`."""
        return gaussian_width(self.changes, self.complex)


@dataclass(frozen=True)
class CellProperties:
    """What a sparse coder has learned.

    Attributes:
        receptive_fields: (n_cells, size, size) in grid order.
        fits: the wavelet that fits each cell best.
        tuning: to "phase", "location", "orientation" and "frequency".
        losses: (n_steps,) during training.
    """

    receptive_fields: np.ndarray
    fits: GaborFits
    tuning: dict[str, Tuning]
    losses: np.ndarray

    def columns(self) -> dict[str, np.ndarray]:
        """Tabulate the cells.

        Returns:
            Their numbers and their `fits`, each (n_cells,).
        """
        return {"cell": np.arange(len(self.receptive_fields))} | numpy_columns(self.fits.columns())

    def summary(self) -> dict[str, Any]:
        """Summarise the cells.

        Returns:
            JSON values: the sizes, the median fit, and the tuning widths.
        """
        return {
            "n_cells": len(self.receptive_fields),
            "patch_size": self.receptive_fields.shape[1],
            "median_explained_by_gabor": float(np.nanmedian(to_numpy(self.fits.explained))),
            "tuning_widths": {
                name: {"simple": tuning.simple_width, "complex": tuning.complex_width, "unit": UNITS[name]}
                for name, tuning in self.tuning.items()
            },
        }


@torch.no_grad()
def describe_cells(coder: Any, envelope: str = "octave") -> CellProperties:
    """Fit a wavelet to each cell's `whitened_fields`, then vary its phase, location, orientation and frequency.

    A probe's contrast is what drives the simple cell to `|s|` = 1, and the complex cell around that one answers log(1 +
    c). Probes go straight to the filters, without any contrast normalisation.

    Args:
        coder: a fitted `SparseCoder`.
        envelope: of the probes: "octave", the pyramid's round one, or "fitted", the cell's own.

    Returns:
        The fits and the tuning curves.
    """
    filters = to_float64(coder.filters).flatten(1)
    pooling = coder.pooling
    size = (coder.patch_size, coder.patch_size)
    probes = fits = fit_gabors(coder.whitened_fields)
    if one_of("envelope", envelope, ("octave", "fitted")) == "octave":
        sigma = envelope_sigma(1 / fits.frequency, torch.ones_like(fits.frequency))
        probes = dataclasses.replace(fits, sigma_across=sigma, sigma_along=sigma)
    identity = torch.eye(len(filters), dtype=filters.dtype, device=filters.device)
    in_pool = pooling.spread(pooling(identity)) if pooling.kind == "isa" else pooling(identity)
    drive = (filters * probes.render(size).flatten(1)).sum(1)

    def responses(**changed: Tensor) -> Tensor:
        """Compute each cell's simple and complex response (2, n_cells) to its own probe."""
        wavelets = dataclasses.replace(probes, **changed).render(size).flatten(1)
        simple = filters @ wavelets.T / drive
        pooled = (simple.square() * in_pool).sum(0)
        return torch.stack([simple.diagonal().abs(), pooled.log1p()])

    preferred = responses()
    variations = {
        "phase": (90, lambda change: [{"phase": fits.phase + change}]),
        "location": (coder.patch_size * 3 / 8, lambda change: [{"x": fits.x + change}, {"y": fits.y + change}]),
        "orientation": (90, lambda change: [{"orientation": fits.orientation + change}]),
        "frequency": (1, lambda change: [{"frequency": fits.frequency * (1 + change)}]),
    }
    tuning = {}
    for name, (reach, vary) in variations.items():
        changes = np.linspace(-reach, reach, N_STEPS)
        relative = [torch.cat([responses(**way) / preferred for way in vary(change)], 1) for change in changes]
        simple_curve, complex_curve = np.nanmedian(to_numpy(torch.stack(relative)), axis=2).T
        tuning[name] = Tuning(changes, simple_curve, complex_curve)
    return CellProperties(to_numpy(coder.receptive_fields), fits, tuning, to_numpy(coder.losses))


def gaussian_width(changes: np.ndarray, responses: np.ndarray) -> float:
    """Fit a Gaussian with a free height and centre and no baseline, and return its standard deviation."""
    from scipy.optimize import least_squares  # slow to load

    reach = float(np.abs(changes).max())
    position = changes / reach

    def misfit(parameters: np.ndarray) -> np.ndarray:
        height, centre, precision = parameters
        return height * np.exp(-0.5 * precision * (position - centre) ** 2) - responses

    precision = least_squares(misfit, [1, 0, 4], bounds=([0, -1, 0], [np.inf, 1, np.inf])).x[2]
    return reach / math.sqrt(precision) if precision > 1e-3 else math.inf
