"""Rows and columns that have names, and the matching of one file's names to another's."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, first_few, warn

FILE_SUFFIX = re.compile(r"\.(png|jpe?g|tiff?|bmp|gif|webp|pgm|ppm)$")


class NamedMatrix(np.ndarray):
    """An array (n_rows, n_columns) with the `column_names` and the rows' `names` of its table, if that had any.

    Taking rows keeps the names. Any other operation drops them.
    """

    column_names: list[str] | None = None
    names: list[str] | None = None

    @classmethod
    def of(cls, values: np.ndarray, column_names: Sequence[str] | None, names: Sequence[str] | None) -> np.ndarray:
        """Attach names to a matrix. It stays a plain array if nothing is named."""
        has_columns = column_names is not None and all(column_names)
        if not has_columns and names is None:
            return np.asarray(values)
        matrix = np.asarray(values).view(cls)
        matrix.column_names = list(column_names or ()) if has_columns else None
        matrix.names = None if names is None else list(names)
        return matrix

    def __getitem__(self, index: Any) -> Any:
        values = np.asarray(self)[index]
        if isinstance(index, tuple) or np.ndim(values) != 2 or self.ndim != 2:
            return values
        names = None if self.names is None else np.array(self.names)[index].tolist()
        return NamedMatrix.of(values, self.column_names, names)

    def __array_wrap__(self, array: Any, *_: object) -> Any:
        return np.asarray(array)[()]


def column_names_of(table: object) -> list[str] | None:
    """Give the column names of a `NamedMatrix`, a view of one, or a data frame."""
    if hasattr(table, "to_numpy") and hasattr(table, "columns"):
        return [str(name) for name in table.columns]
    return getattr(table, "column_names", None)


def row_names_of(table: object) -> list[str] | None:
    """Give the row names of an image folder, of scenes, of a `NamedMatrix`, or of a data frame indexed by text."""
    if hasattr(table, "to_numpy") and hasattr(table, "index"):
        return list(table.index) if all(isinstance(name, str) for name in table.index) else None
    names = getattr(table, "names", None)
    return names if isinstance(names, list) else None


def column_order(
    given: Sequence[str] | None, wanted: Sequence[str] | None, subject: str, expects_more: bool = False
) -> np.ndarray | None:
    """Find where each `wanted` name stands among the `given` ones. None means that the columns are taken by position.

    `subject` says whose columns the given ones are, for messages.
    """
    if given is None or wanted is None or not all(given) or not all(wanted) or list(given) == list(wanted):
        return None
    have, need = _comparable(given, wanted)
    if have == need:
        return None
    are_numbered = only_count(have), only_count(need)
    if not set(have) & set(need) or all(are_numbered):
        if not any(are_numbered) and len(have) == len(need):
            warn(
                f"{subject} name their columns {first_few(given, 3)} instead of {first_few(wanted, 3)}, so those are "
                "taken in the order given; use the same names to be sure"
            )
        return None
    present = Counter(have)
    if missing := [name for name, key in zip(wanted, need, strict=True) if key not in present]:
        raise InputError(f"{subject} have no column named {first_few(missing)}; they have {first_few(given)}")
    if len(set(need)) < len(need) or any(present[key] > 1 for key in need):
        raise InputError(f"{subject} have their columns in another order, and some share a name; name each once")
    if len(have) > len(need) and not expects_more:
        needed = set(need)
        further = [name for name, key in zip(given, have, strict=True) if key not in needed]
        warn(f"{subject} have {len(further)} further named columns, which are ignored: {first_few(further)}")
    place = {key: column for column, key in enumerate(have)}
    return np.array([place[key] for key in need])


def with_voxel_names(responses: object, names: Sequence[str] | None, subject: str) -> Any:
    """Put the columns of responses in the order of `names`. If either side has no names, they stay as they are."""
    order = column_order(column_names_of(responses), names, subject)
    return responses if order is None else np.asarray(responses)[:, order]


def find_names(names: Sequence[str], among: Sequence[str]) -> np.ndarray:
    """Find the row of each name `among` others, or -1. Letter case, folders and an image's suffix are forgiven."""
    rows = np.full(len(names), -1)
    for simplified in (str, _plain, _without_suffix, _without_folders):
        keys = [simplified(name) for name in among]
        counts = Counter(keys)
        row_of = {key: row for row, key in enumerate(keys) if counts[key] == 1}
        for place in np.flatnonzero(rows < 0).tolist():
            rows[place] = row_of.get(simplified(names[place]), -1)
    # cats/1.png is not dogs/1.png.
    for place, (name, row) in enumerate(zip(names, rows.tolist(), strict=True)):
        if row >= 0 and not _is_same_path(name, among[row]):
            rows[place] = -1
    return rows


def rows_for(names: Sequence[str] | None, among: Sequence[str] | None, subject: str) -> np.ndarray | None:
    """Find the stimulus for each named row of responses. None means that they are paired by position."""
    if names is None or among is None or are_same_names(names, among):
        return None
    rows = find_names(names, among)
    if (rows < 0).all():
        if not set(names) & set(among):
            return None
        raise InputError(f"{subject} list their names in another order, and some names repeat; put both in one order")
    if unknown := [name for name, row in zip(names, rows, strict=True) if row < 0]:
        raise InputError(f"{subject} are matched by name, but {first_few(unknown, 3)} has no single match")
    return rows


def are_same_names(first: Sequence[str], second: Sequence[str]) -> bool:
    """Tell whether both name the same things in the same order."""
    return len(first) == len(second) and (list(first) == list(second) or all(map(_is_same_path, first, second)))


def warn_of_case_twins(labels: Iterable[object], what: str) -> None:
    spellings: dict[str, list[str]] = {}
    for label in sorted({label for label in labels if isinstance(label, str)}):
        spellings.setdefault(_plain(label), []).append(label)
    if twins := [" and ".join(names) for names in spellings.values() if len(names) > 1]:
        warn(f"some {what} differ only in letter case, and are kept apart ({first_few(twins, 3)}); spell each one way")


def _comparable(*lists: Sequence[str]) -> list[list[str]]:
    """Normalise the letter case of names, unless that alone tells two columns apart."""
    plain = [[_plain(name) for name in names] for names in lists]
    is_clear = all(len(set(keys)) == len(set(names)) for keys, names in zip(plain, lists, strict=True))
    return plain if is_clear else [list(names) for names in lists]


def only_count(names: Sequence[str]) -> bool:
    return any(list(names) == [str(first + k) for k in range(len(names))] for first in (0, 1))


def _plain(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold().replace("\\", "/")


def _without_suffix(name: str) -> str:
    return FILE_SUFFIX.sub("", _plain(name))


def _without_folders(name: str) -> str:
    return _without_suffix(name).rpartition("/")[2]


def _is_same_path(first: str, second: str) -> bool:
    shorter, longer = sorted((_without_suffix(first), _without_suffix(second)), key=len)
    return longer == shorter or longer.endswith(f"/{shorter}")
