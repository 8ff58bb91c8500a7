"""One run of a command."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from brainenc.core.errors import flag
from brainenc.report.folder import ResultFolder


@dataclass
class Job:
    """`settings` is the resolved config as plain values; `sweep_label` names the job within a sweep."""

    settings: dict[str, Any]
    command_line: str
    sweep_label: str | None
    scratch: Path
    """A folder that lasts as long as the command, and `shared`, what its jobs keep for each other."""
    shared: dict[Any, Any]
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)

    @property
    def overwrite(self) -> bool:
        return flag("overwrite", self.settings["overwrite"])

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def folder(self) -> ResultFolder:
        config = yaml.safe_dump(self.settings, sort_keys=False, allow_unicode=True)
        return ResultFolder(self.out_folder, config, self.overwrite)

    @property
    def out_folder(self) -> Path:
        return Path(self.settings["out"]).expanduser() / (self.sweep_label or "")

    @property
    def out_file(self) -> Path:
        path = Path(self.settings["out"]).expanduser()
        return path.with_stem(f"{path.stem}_{self.sweep_label}") if self.sweep_label else path
