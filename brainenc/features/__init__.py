"""Feature models: differentiable modules that turn stimuli into the features shared by all voxels."""

from brainenc.features.averaged import Averaged
from brainenc.features.backbone import Backbone
from brainenc.features.base import FeatureModel, ImageFeatures, ParameterRule
from brainenc.features.by_kind import ByKind
from brainenc.features.cache import FeatureCache
from brainenc.features.concatenate import Concatenate
from brainenc.features.contrast_energy import ContrastEnergy, OrientedEnergy
from brainenc.features.delayed import Delayed
from brainenc.features.film_features import FilmFeatures
from brainenc.features.gabor import GaborChannels, GaborPyramid
from brainenc.features.gist import Gist
from brainenc.features.labels import LabelFeatures
from brainenc.features.latent_semantics import LatentSemantics
from brainenc.features.local_colour import LocalColour
from brainenc.features.maps import Maps
from brainenc.features.motion_energy import MotionChannels, MotionEnergy
from brainenc.features.pixels import Pixels
from brainenc.features.precomputed import Precomputed
from brainenc.features.resampled import Resampled
from brainenc.features.scene_categories import DiagnosticObjects, SceneCategories
from brainenc.features.soc_cascade import SOCCascade
from brainenc.features.sparse_coder import SparseCoder, load_coder

__all__ = [
    "Averaged",
    "Backbone",
    "ByKind",
    "Concatenate",
    "ContrastEnergy",
    "Delayed",
    "DiagnosticObjects",
    "FeatureCache",
    "FeatureModel",
    "FilmFeatures",
    "GaborChannels",
    "GaborPyramid",
    "Gist",
    "ImageFeatures",
    "LabelFeatures",
    "LatentSemantics",
    "LocalColour",
    "Maps",
    "MotionChannels",
    "MotionEnergy",
    "OrientedEnergy",
    "ParameterRule",
    "Pixels",
    "Precomputed",
    "Resampled",
    "SOCCascade",
    "SceneCategories",
    "SparseCoder",
    "load_coder",
]
