"""Whole analyses: fitting under validation, comparing runs, and inspecting data."""

from brainenc.analysis.fitting import analyse, analyse_finetuning
from brainenc.analysis.results import Results

__all__ = ["Results", "analyse", "analyse_finetuning"]
