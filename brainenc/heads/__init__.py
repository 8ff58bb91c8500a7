"""Heads: modules that map features to the responses of all voxels at once."""

from brainenc.heads.banded_ridge import BandedRidge
from brainenc.heads.base import Head
from brainenc.heads.cascade_model import CascadeModel
from brainenc.heads.lasso import Lasso
from brainenc.heads.prf import PopulationReceptiveField
from brainenc.heads.prior_ridge import PriorRidge
from brainenc.heads.receptive_field_ridge import ReceptiveFieldRidge
from brainenc.heads.ridge import Ridge
from brainenc.heads.second_order_contrast import SecondOrderContrast
from brainenc.heads.sparse_additive import SparseAdditive
from brainenc.heads.stacked_ridge import StackedRidge

__all__ = [
    "BandedRidge",
    "CascadeModel",
    "Head",
    "Lasso",
    "PopulationReceptiveField",
    "PriorRidge",
    "ReceptiveFieldRidge",
    "Ridge",
    "SecondOrderContrast",
    "SparseAdditive",
    "StackedRidge",
]
