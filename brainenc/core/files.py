"""Writing outputs so that a failure never damages what was there."""

import json
import math
import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from brainenc.core.errors import InputError

PathLike = str | os.PathLike[str]

LONGEST_POINTER = 1024  # bytes
POINTER = re.compile(rb"(\.\./)*(/|\.git/)annex/objects/|version https://git-lfs\.")


def require_fetched(path: Path) -> None:
    """Refuse a file whose content DataLad, git-annex or Git LFS has not fetched: a broken link, or a pointer."""
    if os.path.islink(path) and not os.path.exists(path):
        raise InputError(f"{path} is a link to content that is not here; fetch it, as with datalad get")
    if os.path.isfile(path) and path.stat().st_size <= LONGEST_POINTER and POINTER.match(path.read_bytes()):
        raise InputError(f"{path} is only a pointer to its content; fetch that, as with datalad get or git lfs pull")


def temporary_name(path: Path) -> Path:
    """Make an unused hidden name beside `path`, so on the same file system."""
    return path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex[:8]}.partial")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which is renamed to `path` if the block succeeds and removed if not."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder; give a file name")
    target.parent.mkdir(parents=True, exist_ok=True)
    temporary = temporary_name(target)
    try:
        yield temporary
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def require_free(paths: list[Path], overwrite: bool) -> None:
    """Raise unless the files can be written without replacing anything unasked."""
    for path in paths:
        if path.is_dir():
            raise InputError(f"{path} is a folder; choose another out")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists; choose another out, or pass overwrite=true to replace it")
        parent = next(folder for folder in path.absolute().parents if folder.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise InputError(f"cannot write {path}: {parent} is not a writable folder; choose another out")


def write_json(path: PathLike, content: object) -> None:
    """Write strict JSON, in which NaN and inf become null."""
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(_finite(content), indent=2, allow_nan=False) + "\n", encoding="utf-8")


def _finite(value: object) -> object:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
