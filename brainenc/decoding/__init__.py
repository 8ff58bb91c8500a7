"""From voxel responses back to stimuli."""

from brainenc.decoding.identification import Identification, IdentificationSettings, identify
from brainenc.decoding.matching import identification_error, match_patterns

__all__ = ["Identification", "IdentificationSettings", "identification_error", "identify", "match_patterns"]
