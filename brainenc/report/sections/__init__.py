"""The sections of a run's report, each found by the kind of its diagnostic: its key in the metrics."""

from typing import Any, Protocol

from brainenc.analysis.results import Results
from brainenc.core.errors import first_few, warn
from brainenc.data.dataset import Dataset
from brainenc.report.drawing import Figure
from brainenc.report.sections import (
    bands,
    categories,
    cells,
    delays,
    fields,
    finetuning,
    labels,
    prior,
    sparsity,
    stacking,
)
from brainenc.report.wording import Table


class Section(Protocol):
    """How one kind of `Diagnostic` is shown. A module or an object with these three members is one.

    It may also have `maps(voxels, metrics)`, which returns a `BrainMap` for each picture of the brain, by name,
    and `draw_saved(results)`, which does `draw` for a run that was opened from its folder.

    Attributes:
        template: Jinja text. It sees `metrics`, the section itself as `words`, the data set's `unit` as `voxel` and
            with its article as `a_voxel`, and the macros `table(headings, rows)` and `figure(name, description)`,
            whose caller is the caption.
    """

    template: str

    def draw(self, results: Results, dataset: Dataset) -> dict[str, Figure]:
        """Draw the section's figures.

        Args:
            results: of the analysis, with its `diagnostics`.
            dataset: that was analysed.

        Returns:
            Matplotlib figures, by the names that the template uses.
        """

    def terminal(self, metrics: dict[str, Any]) -> list[str | Table]:
        """Sum the section up for the terminal.

        Args:
            metrics: the run's, with the diagnostic's summary under its kind.

        Returns:
            Lines of text, and tables as (headings, rows).
        """


SECTIONS: dict[str, Section] = {
    "fields": fields,
    "labels": labels,
    "categories": categories,
    "bands": bands,
    "delays": delays,
    "prior": prior,
    "stacking": stacking,
    "sparsity": sparsity,
    "cells": cells,
    "finetuning": finetuning,
}


def add_section(kind: str, section: Section) -> None:
    """Give a kind of diagnostic its section, in every later report. Without one, its summary is shown as a table.

    Args:
        kind: that of the `Diagnostic`.
        section: how to show it.
    """
    SECTIONS[kind] = section


def saved_figures(results: Results) -> dict[str, Figure]:
    """Draw the sections of a run that was opened, as far as its folder holds what they need."""
    sections = sections_of(results.metrics)
    drawn: dict[str, Figure] = {}
    for section in sections.values():
        drawn |= section.draw_saved(results) if hasattr(section, "draw_saved") else {}
    if lacking := [kind for kind, section in sections.items() if not hasattr(section, "draw_saved")]:
        warn(f"the figures of {first_few(lacking)} need more than the folder holds; for those, fit with figures=pdf")
    return drawn


def sections_of(metrics: dict[str, Any]) -> dict[str, Section]:
    return {kind: section for kind, section in SECTIONS.items() if metrics.get(kind)}
