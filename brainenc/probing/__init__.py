"""What a model's units respond to."""

from brainenc.probing.cells import CellProperties, Tuning, describe_cells
from brainenc.probing.gabor_fits import GaborFits, fit_gabors

__all__ = ["CellProperties", "GaborFits", "Tuning", "describe_cells", "fit_gabors"]
