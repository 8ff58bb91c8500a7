"""Heads: modules that map features to the responses of all voxels at once."""

from brainenc.heads.base import Head
from brainenc.heads.ridge import Ridge

__all__ = ["Head", "Ridge"]
