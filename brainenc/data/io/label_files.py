"""Object labels from COCO's JSON and from tables, and tables of synonyms."""

import json
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from brainenc.core.errors import BrainencWarning, InputError, first_few
from brainenc.core.files import PathLike
from brainenc.data.io.array_files import split_source
from brainenc.data.io.tables import (
    DELIMITERS,
    MISSING,
    NUMBER,
    ROWS_ABOVE_HEADER,
    Row,
    as_number,
    heading,
    is_table,
    read_text,
    split_rows,
)
from brainenc.data.object_counts import ObjectCounts, in_columns, tidy_label

SCENE = ("scene", "scene_id", "image", "image_id", "file", "file_name", "filename", "stimulus")
OBJECT = ("object", "label", "category", "category_id", "name")
OBJECTS = ("objects", "labels")
COUNT = ("count", "n")
SAMPLED_LINES = 200
SYNONYM_HEADINGS = (*OBJECT, "synonym", "counts_as", "from", "to")


def is_label_source(source: PathLike) -> bool:
    """Tell whether a file holds labels: JSON, or any table but a matrix of numbers without a column of scenes."""
    path, _ = split_source(source)
    if not is_table(path):
        return path.is_file() and path.name.lower().removesuffix(".gz").endswith(".json")
    with warnings.catch_warnings(action="ignore", category=BrainencWarning):
        text = read_text(path, western=True).strip()
    lines = re.split(r"\r\n?|\n", text, maxsplit=SAMPLED_LINES)[:SAMPLED_LINES]
    if _hold_measurements(lines[1:]):
        return False
    lines = lines[: ROWS_ABOVE_HEADER + 1]
    words = {heading(cell.strip(' "\r')) for line in lines for cell in re.split(f"[{DELIMITERS}]", line)}
    return (
        lines[0].startswith(("{", "["))
        or bool(words & set(SCENE))
        or not re.search(r"\d\W*$|n/?an?\W*$", lines[-1].lower())
    )


def _hold_measurements(lines: list[str]) -> bool:
    """Tell whether lines hold measurements: only numbers after their first cell, and many that cannot be counts."""
    body = lines[len(lines) // 2 :]  # below any title
    delimiter = next((mark for mark in DELIMITERS if body and mark in body[0]), ",")
    cells = [cell.strip(' "\r') for line in body for cell in line.split(delimiter)[1:]]
    cells = [cell for cell in cells if cell.lower() not in MISSING]
    if not cells or not all(NUMBER.fullmatch(cell) for cell in cells):
        return False
    values = [value for value in map(as_number, cells) if value]
    n_impossible = sum(value < 0 or not value.is_integer() for value in values)
    return n_impossible > max(1, len(values) / 10)


def read_labels(source: PathLike, scenes: PathLike | None = None) -> ObjectCounts:
    """Read which objects each scene holds.

    Args:
        source: COCO's instances JSON, or a table whose header has a `scene` column and either an `object` column (one
            row an object, with an optional `count`), an `objects` column (one row a scene), or a column of counts for
            each label.
        scenes: a file with a scene's name on each line, which picks the scenes and their order.

    Returns:
        The counts (n_scenes, n_objects), by default in the order in which the file first names the scenes.
    """
    path, _ = split_source(source)
    text = read_text(path)
    try:
        counts = _from_coco(text) if text.lstrip()[:1] in ("{", "[") else _from_table(path, text)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error
    return counts if scenes is None else counts.take(_rows_of(counts, path, split_source(scenes)[0]))


def read_synonyms(synonyms: Mapping[str, str] | PathLike | None) -> dict[str, str]:
    """Read each label's final name, from a mapping or from a table of two columns: a label, and what it counts as."""
    if synonyms is None or isinstance(synonyms, Mapping):
        pairs = list((synonyms or {}).items())
    else:
        path, _ = split_source(synonyms)
        text = read_text(path)
        readings = [split_rows(path, text, delimiter) for delimiter in DELIMITERS]
        rows = max(readings, key=lambda rows: sum(len(cells) == 2 for _, cells in rows))
        first = next((place for place, (_, cells) in enumerate(rows) if len(cells) > 1), 0)  # below any title
        if wrong := [line for line, cells in rows[first:] if len(cells) != 2 or not all(cells)]:
            raise InputError(f"{path}: line {wrong[0]} must hold two cells, a label and what it counts as")
        pairs = [(cells[0], cells[1]) for _, cells in rows[first:]]
        if pairs and set(map(heading, pairs[0])) <= set(SYNONYM_HEADINGS):
            pairs = pairs[1:]
        if not pairs:
            raise InputError(f"{path} holds no synonyms")
    steps: dict[str, str] = {}
    for label, name in ((tidy_label(a), tidy_label(b)) for a, b in pairs):
        if label != name and steps.setdefault(label, name) != name:
            raise InputError(f"the synonyms make {label!r} both {steps[label]!r} and {name!r}; keep one")
    final = {}
    for label, name in steps.items():
        for _ in steps:
            if name not in steps:
                break
            name = steps[name]
        else:
            raise InputError(f"the synonyms of {label!r} run in a circle; give each group one final name")
        final[label] = name
    return final


def _from_coco(text: str) -> ObjectCounts:
    try:
        content = json.loads(text)
        labels = {category["id"]: category["name"] for category in content["categories"]}
        scenes: dict[Any, list[str]] = {image["id"]: [] for image in content["images"]}
        if len(scenes) < len(content["images"]) or len(labels) < len(content["categories"]):
            raise InputError("two images or two categories have the same id")
        for annotation in content["annotations"]:
            if annotation["image_id"] not in scenes or annotation["category_id"] not in labels:
                raise InputError(
                    f"annotation {annotation.get('id')} names an image or a category that the file does not list"
                )
            scenes[annotation["image_id"]].append(labels[annotation["category_id"]])
        names = [image.get("file_name", image["id"]) for image in content["images"]]
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"it is not valid JSON ({error})") from error
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"it is not COCO's instances format, with images, categories and annotations ({error})"
        ) from error
    return ObjectCounts.from_lists(scenes.values(), names)


def _from_table(path: Path, text: str) -> ObjectCounts:
    for delimiter in DELIMITERS:
        rows = split_rows(path, text, delimiter)
        for place, (_, cells) in enumerate(rows[:ROWS_ABOVE_HEADER]):
            if len(cells) > 1 and set(map(heading, cells)) & set(SCENE):
                return _from_rows(cells, [row for row in rows[place + 1 :] if row[1] != cells])
    raise InputError(
        f"no header names a scene column ({', '.join(SCENE)}); give one, and beside it `object`, `objects`, or a "
        "column of counts for each label, separated by commas, semicolons or tabs"
    )


def _from_rows(header: list[str], rows: list[Row]) -> ObjectCounts:
    headings = [heading(cell) for cell in header]

    def column(names: tuple[str, ...]) -> int | None:
        name = next((name for name in names if name in headings), None)
        if name is not None and headings.count(name) > 1:
            raise InputError(f"two columns are called {name}; keep one")
        return None if name is None else headings.index(name)

    scene = column(SCENE)
    one = column(OBJECT)
    several = column(OBJECTS)
    count = column(COUNT)
    assert scene is not None
    spills = several == len(header) - 1  # an unquoted list runs on into further cells
    for line, cells in rows:
        if len(cells) > len(header) and not spills:
            raise InputError(f"line {line} has {len(cells)} cells but the header {len(header)}; check its quotes")
        if any("\n" in cell for cell in cells[scene : scene + 1] + cells[(several or one or 0) :][:1]):
            raise InputError(f"a cell that ends on line {line} spans several lines; check its quotes")
        cells += [""] * (len(header) - len(cells))
        if cells[scene].lower() in MISSING or cells[scene].lower() in ("total", "sum"):
            raise InputError(f"line {line} names no scene; give it one, or remove it")
    others = [k for k, name in enumerate(headings) if k != scene and name and not name.startswith("unnamed:")]
    if several is None and one is None:
        return _from_matrix(header, rows, scene, others)

    tallies: dict[str, dict[str, float]] = {}
    if several is not None:
        _require_distinct(rows, scene)
        for _, cells in rows:
            labels = re.split(r"[,;|]", ",".join(cells[several:]) if spills else cells[several])
            tallies[cells[scene]] = dict(Counter(label.strip(" []'\"") for label in labels))
    elif one is not None:
        if set(others) - {one, count} and all(re.fullmatch(r"[\d.,]*", cells[one]) for _, cells in rows):
            raise InputError(
                f"column {header[one]} holds numbers, which could be labels or counts; rename it if it counts an "
                "object, or else remove the columns beside it"
            )
        for line, cells in rows:
            tally = tallies.setdefault(cells[scene], {})
            is_label = cells[one].lower() not in MISSING
            n_objects = _count(cells[count], line) if is_label and count is not None else 1
            tally[cells[one]] = tally.get(cells[one], 0) + n_objects
    scenes = [
        {label: n for label, n in tally_of_scene.items() if label.lower() not in MISSING}
        for tally_of_scene in tallies.values()
    ]
    return ObjectCounts.from_lists(scenes, list(tallies))


def _from_matrix(header: list[str], rows: list[Row], scene: int, columns: list[int]) -> ObjectCounts:
    _require_distinct(rows, scene)
    if not rows or not columns:
        raise InputError("it holds no counts")
    hint = "; unless the columns count objects, name one `object` or `objects`"
    counts = [[_count(cells[k] or "0", line, hint) for k in columns] for line, cells in rows]
    table = ObjectCounts(counts, [header[k] for k in columns], [cells[scene] for _, cells in rows])
    return in_columns(table, sorted(table.labels))


def _require_distinct(rows: list[Row], scene: int) -> None:
    if twice := [name for name, count in Counter(cells[scene] for _, cells in rows).items() if count > 1]:
        raise InputError(
            f"scene {first_few(twice)} has several rows; list each once, and give the trials as data.scenes"
        )


def _count(cell: str, line: int, hint: str = "") -> float:
    is_number = re.fullmatch(r"\+?\d+([.,]\d*)?([eE][+-]?\d{1,2})?", cell)
    may_be_thousands = re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell)
    if not is_number or may_be_thousands or not (value := float(cell.replace(",", "."))).is_integer():
        raise InputError(f"line {line}: {cell!r:.40} is not a count, a plain whole number of at least 0{hint}")
    return value


def _rows_of(counts: ObjectCounts, path: Path, listing: Path) -> list[int]:
    names = counts.names or []
    row = {name: place for place, name in enumerate(names)}
    if len(row) < len(names):
        raise InputError(f"{path} gives two scenes one name, so {listing} cannot tell them apart")
    wanted = [cells[0] for _, cells in split_rows(listing, read_text(listing), "\t")]
    wanted = wanted[1:] if wanted and wanted[0] not in row and heading(wanted[0]) in SCENE else wanted
    if missing := [name for name in wanted if name not in row]:
        raise InputError(
            f"{listing} names scenes that {path} lacks: {first_few(missing)}; it has {first_few(names, 3)}"
        )
    if not wanted:
        raise InputError(f"{listing} is empty; give each trial's scene on a line")
    return [row[name] for name in wanted]
