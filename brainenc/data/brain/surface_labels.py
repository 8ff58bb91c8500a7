"""FreeSurfer's .label files, each of which lists the vertices of one region."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from brainenc.core.errors import InputError, first_few, warn
from brainenc.data.brain.files import hemisphere_of
from brainenc.data.io.damage import reading
from brainenc.data.io.tables import read_text


def read_surface_labels(
    paths: Sequence[Path], hemispheres: Sequence[str], widths: Sequence[int], is_mask: bool
) -> tuple[np.ndarray, dict[int, str]]:
    """Read a code for each vertex of surfaces end to end, and the codes' names.

    A vertex in several gets the smallest.
    """
    starts = np.cumsum([0, *widths])
    members: dict[str, list[int]] = {}
    for path in paths:
        side = hemisphere_of(path)
        fitting = [number for number, name in enumerate(hemispheres) if name == side or "" in (name, side)]
        if len(fitting) != 1:
            raise InputError(f"{path} must be named after one hemisphere of the responses ({first_few(hemispheres)})")
        vertices = _vertices(path)
        if vertices.min() < 0 or vertices.max() >= widths[fitting[0]]:
            raise InputError(
                f"{path} lists vertices {vertices.min():,} to {vertices.max():,}, but the responses' surface has "
                f"{widths[fitting[0]]:,}; bring it to that surface"
            )
        name = re.sub(r"^[lr]h[._]|[._][lr]h$", "", path.stem)
        members.setdefault(name, []).extend((starts[fitting[0]] + vertices).tolist())

    codes = np.zeros(starts[-1], np.float32)
    names = dict(enumerate(members, 1))
    for code in sorted(names, key=lambda code: -len(members[names[code]])):
        codes[members[names[code]]] = code
    n_shared = sum(len(set(places)) for places in members.values()) - np.count_nonzero(codes)
    if n_shared and not is_mask:
        warn(f"the labels {first_few(members)} overlap in {n_shared} vertices, which go to the smaller region")
    return codes, names


def _vertices(path: Path) -> np.ndarray:
    with reading(path):
        _, count, *rows = read_text(path).strip().splitlines()
        if int(count) != len(rows) or not rows:
            raise ValueError(f"it announces {count} vertices and lists {len(rows)}")
        return np.array([int(row.split()[0]) for row in rows])
