"""Running each job on a device and on the CPU, and keeping the record."""

import json
import math
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from brainenc.check.jobs import JOBS, Job
from brainenc.check.measures import describe, measured
from brainenc.core.arrays import CPU, float64_array
from brainenc.core.devices import choose_device
from brainenc.core.errors import InputError, flag, one_of, without_warnings
from brainenc.core.files import PathLike, write_json

PACKAGES = ("torch", "numpy", "scipy", "lightning", "timm")


@dataclass(frozen=True)
class JobCheck:
    """How one job went. A figure that was not reached is NaN.

    Attributes:
        name: the job's.
        agrees: whether it ran, and its `difference` is within its `tolerance`.
        tolerance, difference: the root mean square of the device's result less the CPU's, over the CPU's spread.
        seconds, cpu_seconds: on the device and on the CPU, after a warm-up.
        peak_gb: the most memory that it added: a CUDA device's, or else the host's.
        error: the traceback, if it failed.
    """

    name: str
    agrees: bool
    tolerance: float
    difference: float = math.nan
    seconds: float = math.nan
    cpu_seconds: float = math.nan
    peak_gb: float = math.nan
    error: str | None = None


def check_device(
    device: torch.device | str = "auto",
    *,
    quick: bool = False,
    only: Sequence[str] | None = None,
    out: PathLike | None = None,
    on_result: Callable[[JobCheck], object] | None = None,
) -> list[JobCheck]:
    """Run every main job on a device and on the CPU, on simulated data. A job that fails does not stop the others.

    Args:
        device: "cuda", "cuda:1", "mps" or "cpu"; by default the best at hand.
        quick: whether to take small sizes, whose times say little.
        only: the names of some jobs.
        out: a JSON file, which holds a list of checks. This one is added, and written again after every job.
        on_result: is called with each job's result as it comes.

    Returns:
        Each job's result.

    Example:
        >>> from brainenc.check import check_device
        >>> check_device("cpu", quick=True, only=["ridge"])[0].agrees
        True
    """
    chosen = device if isinstance(device, torch.device) else choose_device(device)
    names = [one_of("a job", name, JOBS) for name in ([only] if isinstance(only, str) else only or JOBS)]
    record: dict[str, Any] = {"date": time.strftime("%Y-%m-%d %H:%M"), "quick": flag("quick", quick), "simulated": True}
    record |= describe(chosen, PACKAGES)
    path = None if out is None else Path(out).expanduser()
    earlier = [] if path is None else _earlier_checks(path)
    found: list[JobCheck] = []

    def keep() -> None:
        if path is not None:
            progress = {"finished": len(found) == len(names), "jobs": list(map(asdict, found))}
            write_json(path, [*earlier, record | progress])

    keep()  # a file that cannot be written shows before the work
    for name in names:
        found.append(_check(name, JOBS[name], chosen, quick))
        keep()
        if on_result is not None:
            on_result(found[-1])
    return found


def _check(name: str, job: Job, device: torch.device, quick: bool) -> JobCheck:
    try:
        with without_warnings():  # they would speak of the simulated data
            small = job.prepare(True)
            work = small if quick else job.prepare(False)
            small(device)
            on_device = measured(partial(work, device), device)
            small(CPU)
            on_cpu = measured(partial(work, CPU), CPU)
        difference = _difference(float64_array(on_device.output), float64_array(on_cpu.output))
    except Exception:  # whatever goes wrong is the result
        return JobCheck(name, False, job.tolerance, error=traceback.format_exc())
    figures = difference, on_device.best, on_cpu.best, on_device.peak_gb
    return JobCheck(name, difference <= job.tolerance, job.tolerance, *figures)


def _difference(found: np.ndarray, expected: np.ndarray) -> float:
    """Measure the root mean square difference, over the spread of the expected values; NaN if any value is."""
    if found.shape != expected.shape:
        raise ValueError(f"the device's result has shape {found.shape}, and the CPU's {expected.shape}")
    with np.errstate(invalid="ignore", divide="ignore"):
        return float(np.sqrt(np.mean((found - expected) ** 2)) / expected.std())


def _earlier_checks(path: Path) -> list[Any]:
    if not path.exists():
        return []
    try:
        checks = json.loads(path.read_text(encoding="utf-8"))
    except ValueError:
        checks = None
    if not isinstance(checks, list) or not all(isinstance(check, dict) and "jobs" in check for check in checks):
        raise InputError(f"{path} holds something other than earlier checks; choose another out")
    return checks
