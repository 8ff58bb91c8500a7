"""What the work within a `with` block may use: memory, a folder for its progress, and other processes."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.core.processes import SINGLE_PROCESS, Processes

SMALLEST_MEMORY = 10**6


@dataclass(frozen=True)
class Resources:
    """`memory` shrinks for a block that ran out of it, while `largest_array` stays what the user gave.

    `is_gpu` says that `memory` is that of a GPU.
    """

    memory: int | None = None
    largest_array: int | None = None
    is_gpu: bool = False
    checkpoints: Path | None = None
    processes: Processes = SINGLE_PROCESS


_DEFAULT = Resources()
_IN_FORCE = ContextVar("resources", default=_DEFAULT)


def current_resources() -> Resources:
    return _IN_FORCE.get()


@contextmanager
def using(**changes: Any) -> Iterator[None]:
    token = _IN_FORCE.set(replace(current_resources(), **changes))
    try:
        yield
    finally:
        _IN_FORCE.reset(token)


@contextmanager
def resources(
    *, memory: int | str | None = None, checkpoints: PathLike | None = None, fabric: Any = None
) -> Iterator[None]:
    """Set the resources that brainenc works with, within a `with` block. None leaves a setting as it is.

    Args:
        memory: the temporaries that one chunk of work may take, in bytes or as in "2GB". By default 256 MiB, or
            on a GPU a sixteenth of its free memory. If it is given, features that are larger stay on disk; otherwise
            those over a quarter of the machine's memory.
        checkpoints: a folder in which long per-voxel fits keep their finished blocks, and from which they resume.
        fabric: a launched `lightning.Fabric`. Its processes must all make the same calls on the same data; they
            share the work, and each gets the whole result.

    Returns:
        A context manager.

    Example:
        >>> with brainenc.resources(memory="64MB"):
        ...     model = EncodingModel(GaborPyramid(), Ridge()).fit(images, responses)
    """
    changes: dict[str, Any] = {}
    if memory is not None:
        changes["memory"] = changes["largest_array"] = memory_bytes(memory)
    if checkpoints is not None:
        changes["checkpoints"] = Path(checkpoints).expanduser()
    if fabric is not None:
        changes["processes"] = _processes_of(fabric)
    with using(**changes):
        yield


def memory_bytes(value: object) -> int:
    size = math.nan
    if isinstance(value, Real):
        size = float(value)
    elif isinstance(value, str) and (match := re.fullmatch(r"(\d*\.?\d+)\s*([KMGT])(I?)B?", value.strip().upper())):
        size = float(match[1]) * (1024 if match[3] else 1000) ** (1 + "KMGT".index(match[2]))
    if not SMALLEST_MEMORY <= size < math.inf:
        raise InputError(f"memory must be 1MB or more, with its unit, as in 500MB or 2GiB; got {value!r}")
    return int(size)


def _processes_of(fabric: Any) -> Processes:
    if not hasattr(fabric, "world_size"):
        raise InputError(f"fabric must be a lightning.Fabric; got {fabric!r:.60}")
    if "_brainenc_team" not in vars(fabric):  # each new group would hold connections of its own
        if getattr(fabric.strategy, "num_processes", 1) * getattr(fabric.strategy, "num_nodes", 1) == 1:
            return SINGLE_PROCESS
        if (processes := Processes.of_process_group()).size == 1:
            raise InputError("this Fabric has not started its processes; call fabric.launch() first")
        vars(fabric)["_brainenc_team"] = processes
    return vars(fabric)["_brainenc_team"]
