"""Files of finished work, which a resumed run reads instead of computing them again."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.files import atomic


def write_checkpoint(path: Path, *arrays: Any, **named: Any) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, *arrays, **named)


def read_checkpoint(path: Path) -> dict[str, np.ndarray] | None:
    """Read a checkpoint's arrays by name, in order. Returns None if the file is absent or fails its checksums."""
    try:
        with path.open("rb") as file, np.load(file) as kept:
            return dict(kept)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None
