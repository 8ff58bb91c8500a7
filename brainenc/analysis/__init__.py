"""Whole analyses: fitting under validation, comparing runs, and inspecting data."""

from brainenc.analysis.fitting import analyse, analyse_finetuning
from brainenc.analysis.groups.group import Group, group
from brainenc.analysis.groups.maps import GroupMaps
from brainenc.analysis.learning import LearnedCoder, learn_coder
from brainenc.analysis.opening import open_result
from brainenc.analysis.results import Results
from brainenc.analysis.saved import open_run
from brainenc.analysis.subjects import SubjectRuns, analyse_subjects, betas_of_subjects, for_subjects

__all__ = [
    "Group",
    "GroupMaps",
    "LearnedCoder",
    "Results",
    "SubjectRuns",
    "analyse",
    "analyse_finetuning",
    "analyse_subjects",
    "betas_of_subjects",
    "for_subjects",
    "group",
    "learn_coder",
    "open_result",
    "open_run",
]
