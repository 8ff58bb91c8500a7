"""Feature models: differentiable modules that turn stimuli into the features shared by all voxels."""

from brainenc.features.base import FeatureModel, ImageFeatures
from brainenc.features.gabor import GaborChannels, GaborPyramid
from brainenc.features.pixels import Pixels
from brainenc.features.precomputed import Precomputed
from brainenc.features.sparse_coder import SparseCoder, load_coder

__all__ = [
    "FeatureModel",
    "GaborChannels",
    "GaborPyramid",
    "ImageFeatures",
    "Pixels",
    "Precomputed",
    "SparseCoder",
    "load_coder",
]
