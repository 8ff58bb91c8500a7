"""Whole analyses: fitting under validation, comparing runs, and inspecting data."""

from brainenc.analysis.fitting import analyse, analyse_finetuning
from brainenc.analysis.learning import LearnedCoder, learn_coder
from brainenc.analysis.results import Results
from brainenc.analysis.saved import open_run

__all__ = ["LearnedCoder", "Results", "analyse", "analyse_finetuning", "learn_coder", "open_run"]
