"""Heads: modules that map features to the responses of all voxels at once."""

from brainenc.heads.base import Head
from brainenc.heads.cascade_model import CascadeModel
from brainenc.heads.prf import PopulationReceptiveField
from brainenc.heads.ridge import Ridge
from brainenc.heads.second_order_contrast import SecondOrderContrast

__all__ = ["CascadeModel", "Head", "PopulationReceptiveField", "Ridge", "SecondOrderContrast"]
