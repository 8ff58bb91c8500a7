"""A result in a few lines."""

from collections.abc import Iterable

from rich import box, table
from rich.console import Console

from brainenc.report.units import reworded
from brainenc.report.wording import Table

MOST_ROWS = 16


def show(title: str | None, items: Iterable[str | Table], unit: str = "voxel") -> None:
    """Print lines of text and tables."""
    console = Console(markup=False, highlight=False, emoji=False)
    if title is not None:
        console.print(reworded(title, unit), style="bold")
    for item in items:
        if isinstance(item, str):
            console.print(reworded(item, unit), soft_wrap=True)
            continue
        headings, *rows = ([reworded(cell, unit) for cell in row] for row in (item[0], *item[1]))
        laid_out = table.Table(box=box.SIMPLE_HEAD, pad_edge=False, padding=(0, 1), collapse_padding=True)
        laid_out.add_column(headings[0], overflow="fold")  # a name that is cut short could not be told from the next
        for heading in headings[1:]:
            laid_out.add_column(heading, justify="right", overflow="fold")
        for row in rows:
            laid_out.add_row(*row)
        console.print(laid_out)


def last_rows(content: Table) -> Table:
    headings, rows = content
    return headings, rows[-MOST_ROWS:]


def indented(lines: list[str]) -> str:
    """All but the first."""
    return "\n  ".join(lines)
