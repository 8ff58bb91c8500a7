"""The page of `brainenc learn`."""

from typing import Any

from brainenc.core.errors import counted
from brainenc.evaluation.cells import CellProperties
from brainenc.report.page import render, render_page
from brainenc.report.sections import cells
from brainenc.report.terminal import Summary


def render_coder_report(properties: CellProperties, metrics: dict[str, Any], config: str) -> str:
    section = render(cells.template, cells.cell_figures(properties), metrics, words=cells)
    return render_page("coder", {}, metrics, title="Sparse coder", config=config, section=section)


def cells_summary(summary: dict[str, Any]) -> Summary:
    headings = ["tuning width", "simple", "complex", "paper,\nsimple", "paper,\ncomplex"]
    title = f"{counted(summary['n_cells'], 'cell')} on patches of {summary['patch_size']} px"
    return Summary(title, [(headings, cells.width_rows(summary))])
