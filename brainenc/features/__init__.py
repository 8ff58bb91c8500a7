"""Feature models: differentiable modules that turn stimuli into the features shared by all voxels."""

from brainenc.features.backbone import Backbone
from brainenc.features.base import FeatureModel, ImageFeatures, ParameterRule
from brainenc.features.concatenate import Concatenate
from brainenc.features.gabor import GaborChannels, GaborPyramid
from brainenc.features.pixels import Pixels
from brainenc.features.precomputed import Precomputed
from brainenc.features.sparse_coder import SparseCoder, load_coder

__all__ = [
    "Backbone",
    "Concatenate",
    "FeatureModel",
    "GaborChannels",
    "GaborPyramid",
    "ImageFeatures",
    "ParameterRule",
    "Pixels",
    "Precomputed",
    "SparseCoder",
    "load_coder",
]
