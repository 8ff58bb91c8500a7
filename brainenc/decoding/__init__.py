"""From voxel responses back to stimuli."""

from brainenc.decoding.categories import CategoryDecoder, Roc, likelihood_ratios, roc
from brainenc.decoding.identification import Identification, IdentificationSettings, identify
from brainenc.decoding.matching import identification_error, match_patterns

__all__ = [
    "CategoryDecoder",
    "Identification",
    "IdentificationSettings",
    "Roc",
    "identification_error",
    "identify",
    "likelihood_ratios",
    "match_patterns",
    "roc",
]
