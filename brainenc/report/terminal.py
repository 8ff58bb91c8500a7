"""A run's result in a few lines."""

from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from brainenc.report import wording

MOST_ROWS = 16


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False)


def print_run(metrics: dict[str, Any]) -> None:
    console = _console()
    console.print(wording.title(metrics), style="bold")
    console.print(wording.design(metrics))
    scores = {"pearson_r": "mean\nPearson r", "coefficient_of_determination": "mean coeff. of\ndetermination"}
    has_ceiling = "noise_ceiling" in metrics["overall"]
    table = Table("ROI", box=box.SIMPLE_HEAD, pad_edge=False)
    headings = ["voxels\nscored", *scores.values(), *["noise\nceiling"] * has_ceiling]
    for heading in [*headings, f"significant\n(FDR {metrics['evaluation']['fdr']:g})"]:
        table.add_column(heading, justify="right")
    rows = wording.regions(metrics)
    hidden = len(rows) - MOST_ROWS
    for name, summary in rows if hidden <= 0 else [*rows[: MOST_ROWS - 1], rows[-1]]:
        ceiling = [wording.number(summary["noise_ceiling"]["mean"])] if has_ceiling else []
        means = [wording.with_error(summary[score]) for score in scores]
        table.add_row(name, f"{summary['n_scored']:,}", *means, *ceiling, f"{summary['n_significant']:,}")
    console.print(table)
    if hidden > 0:
        console.print(f"The report has {wording.counted(hidden, 'more ROI')}.")
    print_identification(metrics["identification"])
    if "finetuning" in metrics:
        console.print(wording.finetuning_verdict(metrics["finetuning"]), soft_wrap=True)
        name, *changes = wording.before_and_after_rows(metrics)[-1]
        for heading, change in zip(wording.BEFORE_AND_AFTER, changes, strict=True):
            console.print(f"  {change} {heading} ({name})", soft_wrap=True)


def print_identification(summary: dict[str, Any] | None) -> None:
    _console().print("\n  ".join(wording.identification_lines(summary)), soft_wrap=True)


def print_cells(cells: dict[str, Any]) -> None:
    table = Table("tuning width", box=box.SIMPLE_HEAD, pad_edge=False)
    for heading in ("simple", "complex", "paper,\nsimple", "paper,\ncomplex"):
        table.add_column(heading, justify="right")
    for row in wording.tuning_rows(cells):
        table.add_row(*row)
    console = _console()
    console.print(f"{wording.counted(cells['n_cells'], 'cell')} on patches of {cells['patch_size']} px", style="bold")
    console.print(table)
