"""Work with a fitted model or its run folder: predicting, identifying, probing, and exporting features."""

from brainenc.saved.fitted_run import Reading
from brainenc.saved.identifying import IdentifiedRun, identify_run
from brainenc.saved.outputs import Outputs, export_features, predict_run
from brainenc.saved.probing import ProbedRun, probe_run

__all__ = [
    "IdentifiedRun",
    "Outputs",
    "ProbedRun",
    "Reading",
    "export_features",
    "identify_run",
    "predict_run",
    "probe_run",
]
