"""What a model's units respond to."""

from brainenc.evaluation.cells import CellProperties, Tuning, describe_cells
from brainenc.evaluation.gabor_fits import GaborFits, fit_gabors
from brainenc.probing.motion import MotionTuning, motion_tuning
from brainenc.probing.shifts import HeldOutSet, ShiftTolerance, shift_tolerance
from brainenc.probing.spatial import SpatialFields, map_fields
from brainenc.probing.survey import Probes, probe
from brainenc.probing.synthesis import ReconstructionScores, most_exciting_images, reconstruct, score_reconstructions
from brainenc.probing.tuning import (
    ContrastResponse,
    GratingTuning,
    SizeTuning,
    contrast_response,
    grating_tuning,
    size_tuning,
)

__all__ = [
    "CellProperties",
    "ContrastResponse",
    "GaborFits",
    "GratingTuning",
    "HeldOutSet",
    "MotionTuning",
    "Probes",
    "ReconstructionScores",
    "ShiftTolerance",
    "SizeTuning",
    "SpatialFields",
    "Tuning",
    "contrast_response",
    "describe_cells",
    "fit_gabors",
    "grating_tuning",
    "map_fields",
    "most_exciting_images",
    "motion_tuning",
    "probe",
    "reconstruct",
    "score_reconstructions",
    "shift_tolerance",
    "size_tuning",
]
