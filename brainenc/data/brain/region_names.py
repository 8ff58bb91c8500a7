"""The names of an atlas's codes."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.files import PathLike
from brainenc.data.brain.files import BACKGROUND
from brainenc.data.dataset import label_text
from brainenc.data.io.array_files import split_source
from brainenc.data.io.tables import Table, read_text

RoiNames = Mapping[Any, str] | Sequence[str] | PathLike | None
LOOKUP_LINE = re.compile(r"(\d+)\s+(\S*[^\d\s]\S*|\d+(?=(?:\s+\d+){4}))(?:\s+\d+){0,4}")  # code, name, colour


def name_rois(codes: np.ndarray, names: RoiNames, all_codes: np.ndarray, prefix: str) -> np.ndarray:
    """Name each of the `codes`. `all_codes` are those of the whole atlas, before any mask."""
    if isinstance(names, str | os.PathLike) and os.path.isfile(os.path.expanduser(names)):
        names = _read_names(split_source(names)[0])
    if isinstance(names, str) or not isinstance(names, Mapping | Sequence):
        raise InputError(f"{prefix}roi_names must be a list such as [other,V1,V2], or a table's file; got {names!r}")
    pairs = names.items() if isinstance(names, Mapping) else enumerate(names)
    lookup = {"unlabelled": "unlabelled"} | {label_text(code): str(name) for code, name in pairs}
    labels = [label_text(code) for code in codes.ravel().tolist()]
    if unnamed := sorted(set(labels) - set(lookup)):
        raise InputError(
            f"{prefix}roi_names has no name for ROI code {first_few(unnamed)}; a list's first entry names code 0"
        )
    if not isinstance(names, Mapping) and all_codes.dtype.kind in "biuf":
        _check_alignment([str(name) for name in names], all_codes[np.isfinite(all_codes)], f"{prefix}roi_names")
    return np.array([lookup[label] for label in labels]).reshape(codes.shape)


def _check_alignment(names: list[str], codes: np.ndarray, key: str) -> None:
    """Check that the names line up with the codes. One name too few or too many gives each region its neighbour's."""
    if not len(codes) or not names:
        return
    starts_with_background = bool(BACKGROUND.fullmatch(names[0].replace(" ", "_").replace("-", "_")))
    remedy = f"name each code, as in {key}={{1:V1,2:V2}}"
    if not starts_with_background and codes.max() == len(names):
        raise InputError(
            f"{key} starts with {names[0]}, which names code 0, and has no name for the atlas's code {len(names)}; "
            f"put a name such as background first, or {remedy}"
        )
    if not starts_with_background and codes.min() > 0:
        warn(f"{key}: the first name, {names[0]}, is that of code 0, which is no region here; if it is one, {remedy}")
    elif starts_with_background and codes.min() == 0 and codes.max() == len(names) - 2:
        warn(f"{key}: code 0 is called {names[0]}, and no code is left for {names[-1]}; if 0 is a region, {remedy}")


def _read_names(path: Path) -> dict[Any, str]:
    """Read the regions' names from a FreeSurfer colour table, or from a table with a header."""
    lines = [line.partition("#")[0].strip() for line in read_text(path, western=True).splitlines()]
    entries = [LOOKUP_LINE.fullmatch(line) for line in lines if line]
    if len(entries) > 1 and entries[0] is None and next(filter(None, lines)).isdecimal():
        entries = entries[1:]  # some colour tables begin with their length
    pairs: list[tuple[float, str]] = [(int(entry[1]), entry[2]) for entry in entries if entry]
    if not pairs or len(pairs) < len(entries):
        table = Table.read(path, ("name", "roi", "label"))
        codes = table.numbers(table.find("index", "code", "id") or "index")[:, 0].tolist()
        pairs = list(zip(codes, table.text(table.find("name", "roi", "label") or "name"), strict=True))
    names = dict(pairs)
    if twice := [code for code, name in pairs if names.get(code, name) != name]:
        raise InputError(f"{path} gives code {twice[0]:g} two names; keep one")
    return names
