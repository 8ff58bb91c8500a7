"""One run of a command."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from brainenc.core.errors import flag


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

    @property
    def overwrite(self) -> bool:
        return flag("overwrite", self.settings["overwrite"])

    @property
    def config_text(self) -> str:
        return yaml.safe_dump(self.settings, sort_keys=False, allow_unicode=True)

    @property
    def out_folder(self) -> Path:
        return Path(self.settings["out"]).expanduser() / (self.sweep_label or "")

    @property
    def out_file(self) -> Path:
        path = Path(self.settings["out"]).expanduser()
        return path.with_stem(f"{path.stem}_{self.sweep_label}") if self.sweep_label else path
