"""A folder of results, with the files that every command writes."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.core.archive import MODEL_FILE
from brainenc.core.errors import InputError
from brainenc.core.files import require_free, write_json
from brainenc.core.outputs import (
    FORMAT_VERSION,
    SIMULATED,
    SUBFOLDERS,
    files_in,
    staged,
    write_arrays,
    write_table,
    write_text,
)
from brainenc.data import Geometry


@dataclass(frozen=True)
class ResultFolder:
    """`config` is the run's YAML text. Each file says so if it is of `simulated` data."""

    path: Path
    config: str
    overwrite: bool
    simulated: bool = False

    @property
    def report(self) -> Path:
        return self.path / "report.html"

    def require_free(self, names: Iterable[str]) -> None:
        require_free([self.path / name for name in names], self.overwrite)

    def require_no_run(self, names: Iterable[str]) -> None:
        """Refuse to write files that exist, or that would replace a part of a fitted run."""
        if (self.path / MODEL_FILE).exists():
            raise InputError(f"{self.path} holds a fitted run, whose report would be lost; choose another out")
        self.require_free(names)

    @contextmanager
    def staged(self, simulated: bool) -> Iterator[Self]:
        """Yield a hidden folder to write to, whose files move here once all are written."""
        with staged(self.path, self.overwrite) as stage:
            yield replace(self, path=stage, simulated=simulated)

    def write_table(self, name: str, columns: dict[str, Any]) -> None:
        write_table(self.path / f"{name}.tsv", columns, self.simulated)

    def write_arrays(self, name: str, arrays: dict[str, Any]) -> None:
        write_arrays(self.path / f"{name}.h5", name, arrays, self.simulated)

    def write_maps(self, geometry: Geometry | None, columns: dict[str, np.ndarray]) -> None:
        """Write a map for each column of real numbers, if the voxels' places are known."""
        if geometry is None:
            return
        if "x" in columns and "y" in columns:
            columns = columns | {"polar_angle": np.degrees(np.arctan2(columns["y"], columns["x"]))}
        for name, values in columns.items():
            if values.dtype.kind == "f":
                file_name = re.sub(r"[^\w+-]", "_", name)
                geometry.write_map(self.path / "maps", file_name, values, "(simulated)" * self.simulated)

    def finish(self, metrics: dict[str, Any], render: Callable[..., str], *shown: object) -> None:
        """Write config.yaml, metrics.json and the report, which `render` makes of what is `shown` and those two."""
        metrics = {"format_version": FORMAT_VERSION} | metrics | {"files": files_in(self.path, SUBFOLDERS)}
        write_text(self.path / "config.yaml", SIMULATED * self.simulated + self.config)
        write_json(self.path / "metrics.json", metrics)
        write_text(self.report, render(*shown, metrics, self.config))
