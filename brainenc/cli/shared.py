"""Steps that several commands take."""

from dataclasses import replace

import torch
import yaml

from brainenc.cli.job import Job
from brainenc.core.devices import cuda_failure
from brainenc.core.errors import InputError, warn
from brainenc.core.presenting import Result
from brainenc.core.resources import current_resources
from brainenc.report.terminal import show
from brainenc.report.views import summary_of
from brainenc.saved import IdentifiedRun


def choose_device(name: object) -> torch.device:
    """Find the named device, or for "auto" the best one that works."""
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available()), "cpu": 1}
    if counts["cuda"] and str(name).startswith(("auto", "cuda")) and (failure := cuda_failure()):
        if name != "auto":
            raise InputError(f"device={name} cannot start ({failure}); update its driver, or set device=cpu")
        warn(
            f"the CUDA device cannot start ({failure}), so the CPU does the work; update its driver, or set device=cpu"
        )
        counts["cuda"] = 0

    present = [
        kind for kind, count in counts.items() if count and (kind != "mps" or current_resources().processes.size == 1)
    ]
    if name == "auto":
        return torch.device(present[0])
    kind, colon, index = str(name).partition(":")
    if kind not in present or (colon and not (index.isdecimal() and int(index) < counts[kind])):
        raise InputError(f"device={name} is not available here; choose from auto, {', '.join(present)}")
    return torch.device(kind, int(index)) if colon and kind == "cuda" else torch.device(kind)


def device_of_job(job: Job) -> torch.device:
    return choose_device(job.settings["device"])


def deliver(job: Job, result: Result, label: str = "Report", subfolder: str = "") -> Result:
    """Save a result with the command's own settings and warnings, and print its summary."""
    config = yaml.safe_dump(job.settings, sort_keys=False, allow_unicode=True)
    warnings = list(dict.fromkeys(job.warnings + result.provenance.warnings))
    made = replace(result.provenance, warnings=warnings, seconds=job.seconds, command=job.command_line, config=config)
    result = replace(result, provenance=made)
    folder = result.save(job.out_folder / subfolder, overwrite=job.overwrite)
    if job.command_line is not None:
        show(summary_of(result))
        report = folder / "report.html"
        print(f"{label}: {folder if isinstance(result, IdentifiedRun) else report}")
    return result
