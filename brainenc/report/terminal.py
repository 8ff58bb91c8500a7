"""A result in a few lines."""

from collections.abc import Sequence
from typing import NamedTuple, TextIO

from brainenc.report.wording import Table

MOST_ROWS = 16


class Summary(NamedTuple):
    """Lines of text and tables, under a title."""

    title: str | None
    items: Sequence[str | Table]


def show(summary: Summary, file: TextIO | None = None) -> None:
    """Print a summary, by default to the terminal."""
    from rich import box, table  # slow to load
    from rich.console import Console

    title, items = summary
    console = Console(file=file, markup=False, highlight=False, emoji=False, force_jupyter=False)
    if title is not None:
        console.print(title, style="bold")
    for item in items:
        if isinstance(item, str):
            console.print(item, soft_wrap=True)
            continue
        headings, rows = item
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
    """Join lines, and indent all but the first."""
    return "\n  ".join(lines)
