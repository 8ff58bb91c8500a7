"""Matrices of numbers and columns of labels in text files, with or without a title, a header and an index."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from brainenc.core.errors import InputError, first_few, warn
from brainenc.data.io.tables import (
    NUMBER,
    ROWS_ABOVE_HEADER,
    NumberReader,
    Row,
    Table,
    each_row,
    heading,
    is_missing,
    read_text,
    split_rows,
    trimmed,
)
from brainenc.data.names import are_same_names, rows_for

SAMPLED_ROWS = 2 * ROWS_ABOVE_HEADER + 1
INDEX = re.compile(r"|unnamed:_\d+|index|idx|id|row|#|no\.?|nr\.?")
ABOUT_THE_ROW = re.compile(
    r"(trial|time|onset|duration|volume|tr|run|session|subject|stimulus|stim|image|condition|events?|split|voxel|vertex)"
    r"(_?(id|index|number|no|nr|name|file|type)|_\(s\))?"
)
STIMULUS_HEADING = re.compile("stim|image")
TOTALS = ("total", "sum", "mean", "average")
WHOLE = re.compile(r"[+-]?\d+")


@dataclass(frozen=True)
class Matrix:
    """`values` (n_rows, n_columns) float64, and the names of both if the file has any."""

    values: np.ndarray
    column_names: list[str] | None
    row_names: list[str] | None


def read_matrix(path: Path) -> Matrix:
    """Read a table of numbers. Missing values become NaN, and columns that count or describe the rows are left out."""
    text = read_text(path, western=True)
    delimiter = _delimiter(path, text)
    rows = each_row(path, text.replace("\t", " ") if delimiter == " " else text, delimiter)
    rows = ((line, trimmed(cells)) for line, cells in rows) if delimiter == " " else rows
    sample = list(itertools.islice(rows, SAMPLED_ROWS))
    start, header = _first_data_row(path, sample)
    width = _usual([len(cells) for _, cells in sample[start:]])
    _refuse_split_decimals(path, delimiter, header, sample[start:])
    if header is not None and len(header) == width - 1 and any(cells[-1] for _, cells in sample[start:]):
        header = ["", *header]  # R writes no heading above the rows' names
    if header is not None and len(trimmed(header)) > width:
        raise InputError(f"{path}: its header has {len(header)} cells but its rows {width}; mend the header")
    described = _describing_columns(path, header, sample[start:])
    kept = [place for place in range(width) if place not in described]
    naming = sorted(described, key=lambda place: not (header and STIMULUS_HEADING.match(heading(header[place]))))

    reader = NumberReader(path, delimiter)
    values = []
    names = []
    for line, cells in itertools.chain(sample[start:], rows):
        if len(cells) < width or any(cells[width:]):
            raise InputError(f"{path}: line {line} has {len(cells)} cells but the others {width}; mend or remove it")
        if cells[0].lower() in TOTALS:
            raise InputError(f"{path}: line {line} is a {cells[0].lower()} of the others; remove it")
        if set(cells) == {"-"}:
            raise InputError(f"{path}: line {line} holds only dashes; remove it")
        if cells != header:
            values.append(reader.read(line, [cells[place] for place in kept] if described else cells[:width]))
            names.append([cells[place] for place in naming if not NUMBER.fullmatch(cells[place])][:1])
    reader.finish()
    headings = None if header is None else [(header + [""] * width)[place] for place in kept]
    row_names = [found[0] for found in names] if all(names) else None
    return _without_filler(path, np.stack(values), headings, row_names)


def read_column(path: Path, column: str | None, count: int) -> np.ndarray:
    """Read `count` labels as text, with "" for missing ones: the named column, or the only one beside any index."""
    if column is not None:
        return np.array(Table.read(path, [heading(column)]).text(column))
    rows = _rows_of_labels(path)
    if len(rows) in (1, 2) and len(rows[-1]) == count > 2:
        rows = [[cell] for cell in rows[-1]]
    above = rows[:-count]
    rows = rows[-count:]
    width = max(map(len, rows + above[-1:]))
    columns = [
        list(cells_of_column)
        for cells_of_column in zip(*(cells + [""] * (width - len(cells)) for cells in rows), strict=True)
    ]
    if len(columns) == 2 and columns[0] in ([str(first + k) for k in range(count)] for first in (0, 1)):
        columns = columns[1:]
    if len(columns) > 1:
        raise InputError(f"{path} has {len(columns)} columns; name the one to use, as in {path}:NAME")
    labels = set(columns[0]) if columns else set()
    looks_like_data = [cells[-1] in labels or bool(NUMBER.fullmatch(cells[-1])) for cells in above]
    if len(rows) != count or len(above) > ROWS_ABOVE_HEADER or any(looks_like_data):
        raise InputError(f"{path} has {len(above) + len(rows)} rows; it needs {count} labels, below any header")
    first = columns[0][0]
    if count > 1 and not above and not is_missing(first) and not NUMBER.fullmatch(first):
        names_a_column = heading(first) in ("roi", "rois", "region", "area", "label", "group", "run", "session")
        if names_a_column or all(NUMBER.fullmatch(cell) for cell in columns[0][1:]):
            raise InputError(f"{path} has {count - 1} labels below its header {first!r:.40}; it needs {count}")
    return np.array(["" if is_missing(cell) else cell for cell in columns[0]])


def read_named_column(path: Path, column: str | None, names: Sequence[str]) -> np.ndarray | None:
    """Read a column's labels for the rows that another column calls by these `names`. None if no column lists them."""
    if all(NUMBER.fullmatch(name) for name in names):
        return None
    rows = _rows_of_labels(path)
    width = max(map(len, rows))
    if width < 2:
        return None
    columns = [[cells[place] if place < len(cells) else "" for cells in rows] for place in range(width)]
    wanted = None if column is None else heading(column)
    chosen = [cells for cells in columns if wanted in (None, *map(heading, cells[:ROWS_ABOVE_HEADER]))]
    for key in columns:
        others = [cells for cells in chosen if cells is not key]
        if len(others) != 1:
            continue
        if are_same_names(names, key[-len(names) :]):
            labels = others[0][-len(names) :]
        elif (places := rows_for(names, key, f"the responses, to be matched with {path},")) is not None:
            labels = [others[0][place] for place in places]
        else:
            continue
        return np.array(["" if is_missing(cell) else cell for cell in labels])
    return None


def _rows_of_labels(path: Path) -> list[list[str]]:
    text = read_text(path, western=True)
    return [cells for _, cells in split_rows(path, text, _delimiter(path, text, spaces=False))]


def _usual(counts: list[int]) -> int:
    """Find the most frequent count, and of equally frequent ones the largest."""
    return max((times, count) for count, times in Counter(counts).items())[1]


def _delimiter(path: Path, text: str, spaces: bool = True) -> str:
    """Find the delimiter: the first kind that splits most rows. A title and decimal commas can hold the later kinds."""
    for delimiter in "\t;,|" + " " * spaces:
        sample = [cells for _, cells in itertools.islice(each_row(path, text, delimiter), SAMPLED_ROWS)]
        if not sample:
            raise InputError(f"{path} is empty")
        if _usual([len(cells) for cells in sample[len(sample) // 2 :]]) > 1:
            return delimiter
    return "\t"


def _is_value(cell: str) -> bool:
    return is_missing(cell) or bool(NUMBER.fullmatch(cell))


def _first_data_row(path: Path, sample: list[Row]) -> tuple[int, list[str] | None]:
    """Find the first row of numbers, and the header above it if there is one."""
    later = [cells for _, cells in sample[len(sample) // 2 :]]
    width = _usual([len(cells) for cells in later])
    full = [cells for cells in later if len(cells) == width]
    numeric = [k for k in range(width) if 2 * sum(_is_value(cells[k]) for cells in full) > len(full)]
    if not numeric:
        line, cells = sample[-1]
        raise InputError(f"{path}: line {line}: {cells[-1]!r:.40} is not a plain number, and no column holds numbers")
    header = None
    for place, (line, cells) in enumerate(sample):
        filled = [cells[k] for k in numeric if k < len(cells) and cells[k]]
        n_numbers = sum(map(_is_value, filled))
        is_title = len(trimmed(cells)) <= 2 < width and not _is_value(cells[0]) and 0 in numeric
        if filled and not is_title:
            if header is None and _names_columns(path, cells, [below for _, below in sample[place + 1 :]]):
                header = cells
                continue
            if 2 * n_numbers >= len(filled):  # a faulty cell in it is named when it is read
                above = trimmed(sample[place - 1][1]) if place and header is None else []
                if width == 2 * len(above) > 2:
                    raise InputError(f"{path}: its rows have twice the cells of its header; use decimal points")
                return place, header
        if len(trimmed(cells)) >= width - 1 and (width != 2 or len(trimmed(cells)) == 2):
            if header is not None and 1 < len(trimmed(cells)) <= len(trimmed(header)):
                raise InputError(f"{path}: line {line} is a second header; keep one")
            header = cells
    raise InputError(f"{path} has no rows of numbers")


def _names_columns(path: Path, cells: list[str], below: list[list[str]]) -> bool:
    """Tell whether a row of whole numbers is a header, as pandas writes for unnamed columns."""
    has_corner = bool(INDEX.fullmatch(heading(cells[0])) or ABOUT_THE_ROW.fullmatch(heading(cells[0])))
    headings = trimmed(cells)[has_corner:]
    if not below or len(headings) < 2 - has_corner or not all(WHOLE.fullmatch(cell) for cell in headings):
        return False
    numbers = np.array(headings, np.float64)
    counts = numbers[0] in (0, 1) and (np.diff(numbers) == 1).all()
    fractions = np.mean([not WHOLE.fullmatch(cell) for row in below for cell in row[has_corner:]] or [False]) > 0.5
    if (has_corner and cells[0]) or (counts and (has_corner or fractions or len(headings) > 4)):
        return True
    if counts:
        raise InputError(
            f"{path}: its first row, {first_few(headings)}, could be a header or data; add a header of names"
        )
    if fractions and len(headings) > 2 and (np.diff(numbers) > 0).all():
        warn(f"{path}: its first row ({first_few(headings, 3)}) is taken for a header")
        return True
    return False


def _refuse_split_decimals(path: Path, delimiter: str, header: list[str] | None, rows: list[Row]) -> None:
    if delimiter == "," and header is None and all(re.fullmatch(r"-?\d+,\d+", ",".join(cells)) for _, cells in rows):
        raise InputError(
            f"{path}: {','.join(rows[0][1])!r} on line {rows[0][0]} could be one number or two; use decimal points, or "
            "add a header with a name for each column"
        )


def _describing_columns(path: Path, header: list[str] | None, rows: list[Row]) -> list[int]:
    """Find the columns that hold the rows' names, or whose heading says that they are not measurements."""
    names_rows = len(rows[0][1]) > 1 and not any(_is_value(cells[0]) for _, cells in rows)
    headings = [heading(cell) for cell in header or []]
    about = [place for place, name in enumerate(headings) if ABOUT_THE_ROW.fullmatch(name)]
    if len(about) == len(trimmed(headings)):
        about = []
    if lost := [headings[place] for place in about if place or not names_rows]:
        warn(f"{path}: left out, for describing the rows: column {first_few(lost)}")
    is_index = names_rows or (len(headings) > 1 and bool(INDEX.fullmatch(headings[0])))
    return sorted({0, *about}) if is_index else about


def _without_filler(path: Path, values: np.ndarray, headings: list[str] | None, names: list[str] | None) -> Matrix:
    """Drop unnamed empty columns at the end, and a first column that only counts the rows."""
    stop = values.shape[1]
    while stop > 1 and np.isnan(values[:, stop - 1]).all() and not (headings and headings[stop - 1]):
        stop -= 1
    counts = stop > 1 and len(values) > 3 and values[0, 0] in (0, 1) and bool((np.diff(values[:, 0]) == 1).all())
    if counts:
        warn(f"{path}: its first column counts the rows, and is left out")
    if not stop:
        raise InputError(f"{path} has no column of measurements")
    return Matrix(values[:, counts:stop], headings and headings[counts:stop], names)
