"""Run folders, reports, figures for print and pictures of brains. A model's own `Diagnostic` can have a section."""

from brainenc.report.brains import Brain
from brainenc.report.colours import BrainMap, TwoColourMap
from brainenc.report.figure_tables import figure_table
from brainenc.report.maps import brain_maps
from brainenc.report.printing import save_figure
from brainenc.report.saved_figures import save_figures
from brainenc.report.sections import Section, add_section

__all__ = [
    "Brain",
    "BrainMap",
    "Section",
    "TwoColourMap",
    "add_section",
    "brain_maps",
    "figure_table",
    "save_figure",
    "save_figures",
]
