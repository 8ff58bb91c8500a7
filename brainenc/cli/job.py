"""One run of a command."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from brainenc.core.errors import flag

OF_REPORTS = ("figures", "figure_width")
OF_EVERY_COMMAND = ("out", "overwrite", "memory", "device", "devices", *OF_REPORTS)


@dataclass
class Job:
    """`settings` is the resolved config as plain values; `sweep_label` names the job within a sweep."""

    settings: dict[str, Any]
    command_line: str | None
    sweep_label: str | None
    scratch: Path
    """A folder that lasts as long as the command, and `shared`, what its jobs keep for each other."""
    shared: dict[Any, Any]
    warnings: list[str] = field(default_factory=list)
    started: float = field(default_factory=time.perf_counter)
    only_subject: str | None = None
    """Under a launcher, each subject of a study has a job of its own."""

    @property
    def overwrite(self) -> bool:
        return flag("overwrite", self.settings["overwrite"])

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def keys(self, *names: str) -> dict[str, Any]:
        """Pick some of the settings."""
        return {name: self.settings[name] for name in names}

    def keys_but(self, *names: str) -> dict[str, Any]:
        """Pick the settings for the command's call: all but these, and but those that every command has."""
        return {name: value for name, value in self.settings.items() if name not in (*OF_EVERY_COMMAND, *names)}

    @property
    def out_folder(self) -> Path:
        return Path(self.settings["out"]).expanduser() / (self.sweep_label or "")

    @property
    def out_file(self) -> Path:
        path = Path(self.settings["out"]).expanduser()
        return path.with_stem(f"{path.stem}_{self.sweep_label}") if self.sweep_label else path
