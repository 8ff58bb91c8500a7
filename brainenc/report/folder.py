"""A folder of results, with the files that every command writes."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from brainenc.analysis.methods import paragraph
from brainenc.core.archive import MODEL_FILE
from brainenc.core.citations import bibtex, with_authors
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
from brainenc.report.drawing import Figure
from brainenc.report.page import Report
from brainenc.report.printing import Printing


@dataclass(frozen=True)
class ResultFolder:
    """`config` is the run's YAML text. Each file says so if it is of `simulated` data.

    `printing` says how to write the figures, if they are wanted as files.
    """

    path: Path
    config: str
    overwrite: bool
    simulated: bool = False
    printing: Printing | None = None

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

    def finish(self, report: Report, made: dict[str, Any]) -> None:
        """Write config.yaml, the report with any figures and methods, and metrics.json."""
        metrics: dict[str, Any] = {"format_version": FORMAT_VERSION} | report.metrics | made | self._files()
        page, figures = report.page(metrics, self.config)
        write_text(self.path / "config.yaml", SIMULATED * self.simulated + self.config)
        write_text(self.report, page)
        if cited := paragraph(metrics.get("methods", {})):
            write_text(self.path / "methods.md", f"{with_authors(cited)}\n")
            write_text(self.path / "references.bib", bibtex(cited))
        self.write_figures(figures)
        write_json(self.path / "metrics.json", metrics | self._files())

    def write_figures(self, figures: dict[str, Figure]) -> None:
        if self.printing is not None:
            self.printing.write(figures, self.path / "figures", self.simulated)

    def _files(self) -> dict[str, list[str]]:
        return {"files": files_in(self.path, SUBFOLDERS)}
