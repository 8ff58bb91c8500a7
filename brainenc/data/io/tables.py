"""Text files and delimited tables, as people save them."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from brainenc.core import memory
from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import require_fetched

SUFFIXES = (".csv", ".tsv", ".txt")
DELIMITERS = "\t;,"
MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
MISSING = ("", "n/a", "na", "nan", "null", "none", "#n/a", "-")
ROWS_ABOVE_HEADER = 20
COPIES_OF_TEXT = 8  # as bytes, as text, and as numbers
NUMBER = re.compile(r"[+\-\u2212]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE | re.ASCII)
GROUPED = re.compile(r"[+\-\u2212]?[1-9]\d{0,2},\d{3}")

Row = tuple[int, list[str]]


def is_table(path: Path) -> bool:
    return path.is_file() and path.name.lower().removesuffix(".gz").endswith(SUFFIXES)


def read_text(path: Path, western: bool = False) -> str:
    """Read a text file, gzipped or not, as UTF-8 or as its byte-order mark says.

    One code page cannot be told from another. With `western`, other text is read as Windows-1252, with a warning.
    """
    raw = _read_bytes(path)
    try:
        text = raw.decode(next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        is_partly_utf8 = not raw[: error.start].isascii()
        if not western or error.encoding != "utf-8" or b"\0" in raw or is_partly_utf8:
            raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from error
        text = raw.decode("cp1252", "replace")
        sample = " ".join(text[max(0, error.start - 8) : error.start + 8].split())
        warn(f"{path}: line {line} is not UTF-8, and reads {sample!r} as Windows-1252; if that is wrong, save as UTF-8")
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text; save the file as UTF-8")
    return text.rstrip("\x1a")


def _read_bytes(path: Path) -> bytes:
    require_fetched(path)
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    memory.require_fits(COPIES_OF_TEXT * path.stat().st_size, f"the text of {path}")
    raw = path.read_bytes()
    if not raw.startswith(b"\x1f\x8b"):
        return raw
    parts: list[bytes] = []
    try:
        with gzip.open(io.BytesIO(raw)) as file:
            while part := file.read(1 << 22):
                memory.require_fits(COPIES_OF_TEXT * (len(parts) * (1 << 22) + len(part)), f"the text of {path}")
                parts.append(part)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or truncated gzip file") from error
    return b"".join(parts)


def each_row(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows other than blank ones and comments, with line numbers, and with their cells trimmed."""
    lines = (line[1] + "\n" for line in re.finditer(r"([^\r\n]*)(?:\r\n?|\n|$)", text))
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells) and not cells[0].startswith(("# ", "```")):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num} cannot be read ({error}); check its quotes") from error


def trimmed(cells: list[str]) -> list[str]:
    """Drop the empty cells at the end."""
    return cells[: next((place + 1 for place in reversed(range(len(cells))) if cells[place]), 0)]


def split_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    return [(line, trimmed(cells)) for line, cells in each_row(path, text, delimiter)]


def heading(cell: str) -> str:
    """Normalise a heading, so that letter case and spacing do not count."""
    return re.sub(r"[\s-]+", "_", cell.lower())


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def as_number(cell: str) -> float:
    return float(cell.replace(",", ".").replace("\u2212", "-"))


class NumberReader:
    """Reads one table's numbers, which have decimal points or decimal commas throughout. `finish` after the last."""

    def __init__(self, path: Path, delimiter: str) -> None:
        self._path = path
        self._delimiter = delimiter
        self._examples: dict[str, str] = {}
        self._commas_are_decimal = delimiter == ";"

    def read(self, line: int, cells: list[str]) -> np.ndarray:
        """Parse a row's cells as float64, with NaN for missing values."""
        joined = "\n".join(cells)
        for mark in ".,":
            if mark not in self._examples and mark in joined:
                self._examples[mark] = f"{next(cell for cell in cells if mark in cell)!r:.40} on line {line}"
        if "," in joined and not self._commas_are_decimal:
            self._commas_are_decimal = any("," in cell and not GROUPED.fullmatch(cell) for cell in cells)
        try:
            if "_" not in joined:  # Python would read 1_000
                return np.array(joined.replace(",", ".").split("\n"), np.float64).reshape(len(cells))
        except ValueError:
            pass
        return np.array([self._one(line, cell) for cell in cells])

    def finish(self) -> None:
        if len(self._examples) == 2:
            raise InputError(
                f"{self._path} has both {' and '.join(self._examples.values())}; use one decimal mark, and none for "
                "thousands"
            )
        if "," in self._examples and not self._commas_are_decimal:
            raise InputError(
                f"{self._path}: the comma in {self._examples[',']} could mark decimals or thousands; save the numbers "
                "with decimal points"
            )

    def _one(self, line: int, cell: str) -> float:
        if is_missing(cell):
            return np.nan
        if not NUMBER.fullmatch(cell):
            raise InputError(f"{self._path}: line {line}: {cell!r:.40} is not a plain number; mend it, or write n/a")
        return as_number(cell)


@dataclass(frozen=True)
class Table:
    """A table with a header. Every row has a cell for each of the `headings`."""

    path: Path
    delimiter: str
    headings: list[str]
    rows: list[Row]

    @classmethod
    def read(cls, path: Path, wanted: Collection[str]) -> "Table":
        """Read a table whose header is the first row with one of the `wanted` headings.

        Anything above it is a title.
        """
        text = read_text(path, western=True)
        found = []
        for delimiter in DELIMITERS:
            rows = list(each_row(path, text, delimiter))
            places = [
                k for k, (_, cells) in enumerate(rows[:ROWS_ABOVE_HEADER]) if set(map(heading, cells)) & set(wanted)
            ]
            found += [(len(trimmed(rows[place][1])), -place, delimiter, rows[place:]) for place in places]
        if not found:
            raise InputError(
                f"{path}: no header has a column called {' or '.join(wanted)}; separate columns by commas, "
                "semicolons or tabs"
            )
        width, _, delimiter, ((_, header), *body) = max(found, key=lambda candidate: candidate[:2])
        body = [(line, cells) for line, cells in body if trimmed(cells) != header[:width]]
        if width > 1 and len(body) > 1 and all(len(trimmed(cells)) == width + 1 for _, cells in body):
            counts = [cells[0] for _, cells in body] == [str(k + 1) for k in range(len(body))]
            body = [(line, cells[counts:]) for line, cells in body]  # R writes no heading above its row numbers
        for line, cells in body:
            if any("\n" in cell for cell in cells):
                raise InputError(f"{path}: a cell that ends on line {line} spans several lines; check its quotes")
            if len(trimmed(cells)) > width or len(cells) < width:
                raise InputError(f"{path}: line {line} has {len(cells)} cells but the header {width}; mend it")
        if not body:
            raise InputError(f"{path} has no rows below its header")
        return cls(path, delimiter, [heading(cell) for cell in header[:width]], body)

    def find(self, *names: str) -> str | None:
        """Find the first of these headings that the table has."""
        return next((heading(name) for name in names if heading(name) in self.headings), None)

    def text(self, name: str) -> list[str]:
        """Read a column, with "" for missing values."""
        if self.headings.count(heading(name)) != 1:
            problem = "two columns" if heading(name) in self.headings else "no column"
            raise InputError(f"{self.path} has {problem} called {name}; its header is {first_few(self.headings, 12)}")
        place = self.headings.index(heading(name))
        return ["" if is_missing(cells[place]) else cells[place] for _, cells in self.rows]

    def numbers(self, *names: str) -> np.ndarray:
        """Read columns as float64 (n_rows, len(names)), with NaN for missing values."""
        reader = NumberReader(self.path, self.delimiter)
        columns = zip(*map(self.text, names), strict=True)
        values = [reader.read(line, list(cells)) for (line, _), cells in zip(self.rows, columns, strict=True)]
        reader.finish()
        return np.stack(values)

    def refuse(self, wrong: np.ndarray | list[bool], problem: str) -> None:
        """Raise for the first row that is marked in `wrong`."""
        if np.any(wrong):
            raise InputError(f"{self.path}: line {self.rows[int(np.argmax(wrong))][0]} {problem}")
