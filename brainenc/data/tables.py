"""Text files and delimited tables, as people save them."""

import codecs
import csv
import gzip
import io
import zlib
from pathlib import Path

from brainenc.core.errors import InputError

DELIMITERS = "\t;,"
MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))

Row = tuple[int, list[str]]


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark says; gzipped or not. A code page cannot be told from another."""
    raw = path.read_bytes()
    try:
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a damaged or truncated gzip file") from error
    try:
        text = raw.decode(next((name for mark, name in MARKS if raw.startswith(mark)), "utf-8")).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}: line {line} is not UTF-8 text; save the file as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text; save the file as UTF-8")
    return text.rstrip("\x1a")


def split_rows(path: Path, text: str, delimiter: str) -> list[Row]:
    """The rows, other than blank ones and comments, with line numbers, trimmed, and without empty cells at the end."""
    reader, rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True), []
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not cells[0].startswith(("# ", "```")):
                rows.append((reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num} cannot be read ({error}); check its quotes") from error
    return rows
