"""What every result offers: a summary for a terminal or a notebook, its tables, and its folder with the report."""

import platform
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial, wraps
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import numpy as np
import torch

from brainenc.core.blocks import on_first_process
from brainenc.core.errors import flag, hearing, one_of
from brainenc.core.files import PathLike
from brainenc.core.resources import current_resources
from brainenc.core.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


@dataclass(frozen=True)
class Provenance:
    """How a result was made, for its report and its metrics.json.

    Attributes:
        warnings: brainenc's, that were given meanwhile.
        seconds: that the work took.
        device: that did it.
        command: the command line, if there was one.
        config: the text of config.yaml.
        settings: for a subject of a study, JSON text by which a later call knows that it is done.
    """

    warnings: list[str] = field(default_factory=list)
    seconds: float = 0.0
    device: str = "cpu"
    command: str | None = None
    config: str = "# This was made in Python, so there is no config to run again.\n{}\n"
    settings: str | None = None

    def record(self) -> dict[str, Any]:
        """Return the provenance as JSON values, with the number of processes and the versions."""
        versions = {
            "brainenc": __version__,
            "torch": str(torch.__version__),
            "numpy": np.__version__,
            "python": platform.python_version(),
        }
        where = {"device": self.device, "n_processes": current_resources().processes.size}
        of_study = {} if self.settings is None else {"settings": self.settings}
        return {"warnings": self.warnings, "command": self.command, **where, "versions": versions, **of_study}


class Shown:
    """It prints as a short summary, and shows as a table with its main figure in a notebook."""

    def to_pandas(self, table: str | None = None) -> "DataFrame":
        """Convert one of its tables.

        Args:
            table: its name, such as "voxels" or "rois"; by default the main one. A wrong name gets the list.

        Returns:
            A data frame.
        """
        from pandas import DataFrame  # slow to load

        tables = _views().tables_of(self)
        return DataFrame(tables[next(iter(tables)) if table is None else one_of("table", table, tables)])

    def __repr__(self) -> str:
        return str(_views().as_text(self))

    def _repr_html_(self) -> str:
        return str(_views().as_html(self))


@dataclass(frozen=True, repr=False)
class Saveable(Shown):
    """A result that writes the folder which its command writes.

    Attributes:
        provenance: how it was made.
    """

    provenance: Provenance = field(default_factory=Provenance, kw_only=True, compare=False)

    def figures(self) -> dict[str, "Figure"]:
        """Draw all figures of the report, to change them or to save them with `brainenc.report.save_figure`.

        Returns:
            Matplotlib figures, by name.
        """
        return dict(_views().figures_of(self))

    def save(
        self,
        folder: PathLike,
        *,
        overwrite: bool = False,
        figures: str | None = None,
        figure_width: str | float = "double",
    ) -> Path:
        """Write the tables, arrays, maps and report.html. A failure leaves any earlier files whole.

        Args:
            folder: which is made if need be.
            overwrite: whether files of the same names may be replaced.
            figures: "pdf", "svg" or "png", to write each figure of the report with its table into `figures/`.
            figure_width: "single" or "double" for a journal's columns, or millimetres.

        Returns:
            The folder.
        """
        path = Path(folder).expanduser()
        record = self.provenance.record()  # within `on_first_process` this process would count as alone
        on_first_process(
            partial(_views().save, self, path, flag("overwrite", overwrite), record, figures, figure_width)
        )
        return path


Arguments = ParamSpec("Arguments")
Result = TypeVar("Result", bound=Saveable)


def with_provenance(job: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a function note in its result how long it took and what it warned of."""

    @wraps(job)
    def noted(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        started = time.perf_counter()
        with hearing() as heard:
            result = job(*arguments, **keywords)
        earlier = result.provenance
        warnings = list(dict.fromkeys(earlier.warnings + heard))
        return replace(result, provenance=replace(earlier, warnings=warnings, seconds=time.perf_counter() - started))

    return noted


def _views() -> ModuleType:
    """Load the one link from a lower layer to a higher: results are drawn by the report, which is slow to load."""
    return import_module("brainenc.report.views")
