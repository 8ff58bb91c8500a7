"""Seconds and peak memory of a call, and the machine that it ran on."""

import gc
import math
import platform
import re
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import torch

from brainenc.core.devices import processor_name
from brainenc.core.memory import installed, trim_heap
from brainenc.core.version import __version__


@dataclass(frozen=True)
class Timing:
    """`peak_gb` is the most by which a run raised the memory in use: a CUDA device's, if it used any, or the host's."""

    seconds: list[float]
    output: Any = None
    peak_gb: float = math.nan

    @property
    def best(self) -> float:
        return min(self.seconds)


def host_gb(field: str = "VmRSS", status: str | None = None) -> float:
    """Read a figure of memory from a process's status, by default this one's; NaN except on Linux."""
    with suppress(OSError):
        text = Path("/proc/self/status").read_text() if status is None else status
        if found := re.search(rf"{field}:\s*(\d+)", text):
            return int(found[1]) * 1024 / 1e9
    return math.nan


def synchronise(device: torch.device) -> None:
    if device.type != "cpu" and torch.get_device_module(device).is_available():
        torch.get_device_module(device).synchronize()


def measured(call: Callable[[], Any], device: torch.device) -> Timing:
    """Time one call, to the end of the device's work, and find its peak memory."""
    synchronise(device)
    gc.collect(1)
    trim_heap()  # or memory that earlier runs freed would hide this one's
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    host = host_gb()
    held = 0
    is_cuda = device.type == "cuda" and torch.cuda.is_available()
    if is_cuda:
        torch.cuda.reset_peak_memory_stats(device)
        held = torch.cuda.memory_allocated(device)
    start = time.perf_counter()
    output = call()
    synchronise(device)
    seconds = time.perf_counter() - start
    on_device = torch.cuda.max_memory_allocated(device) - held if is_cuda else 0
    return Timing([seconds], output, on_device / 1e9 or host_gb("VmHWM") - host)


def describe(device: torch.device, packages: Sequence[str]) -> dict[str, Any]:
    """Name the device, the processor and the packages' versions, as JSON values. An absent package has None."""
    is_cuda = device.type == "cuda" and torch.cuda.is_available()
    versions = {"python": platform.python_version(), "brainenc": __version__, "cuda": torch.version.cuda}
    return {
        "device": torch.cuda.get_device_name(device) if is_cuda else str(device),
        "device_gb": round(torch.cuda.get_device_properties(device).total_memory / 1e9, 1) if is_cuda else None,
        "processor": f"{processor_name()} ({torch.backends.cpu.get_cpu_capability()})",
        "threads": torch.get_num_threads(),
        "memory_gb": round(installed() / 1e9, 1),
        "system": platform.system(),
        "versions": versions | {name: _version_of(name) for name in packages},
    }


def _version_of(package: str) -> str | None:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return None
