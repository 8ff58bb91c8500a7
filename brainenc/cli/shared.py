"""Steps that several commands take."""

from dataclasses import replace
from typing import Any

import torch
import yaml

from brainenc.cli.job import OF_REPORTS, Job
from brainenc.core.devices import choose_device
from brainenc.core.presenting import Result
from brainenc.report.terminal import show
from brainenc.report.views import summary_of
from brainenc.saved import IdentifiedRun


def device_of_job(job: Job) -> torch.device:
    return choose_device(job.settings["device"])


def deliver(job: Job, result: Result, label: str = "Report", subfolder: str = "") -> Result:
    """Save a result with the command's own settings and warnings, and print its summary."""
    result = with_command(job, result)
    folder = result.save(job.out_folder / subfolder, **saving_of(job))
    if job.command_line is not None:
        show(summary_of(result))
        report = folder / "report.html"
        print(f"{label}: {folder if isinstance(result, IdentifiedRun) else report}")
    return result


def with_command(job: Job, result: Result) -> Result:
    """Note the command, its settings and its warnings in a result."""
    config = yaml.safe_dump(job.settings, sort_keys=False, allow_unicode=True)
    warnings = list(dict.fromkeys(job.warnings + result.provenance.warnings))
    made = replace(result.provenance, warnings=warnings, seconds=job.seconds, command=job.command_line, config=config)
    return replace(result, provenance=made)


def saving_of(job: Job) -> dict[str, Any]:
    """Pick the arguments of a result's `save`."""
    return {"overwrite": job.overwrite} | {key: job.settings[key] for key in OF_REPORTS if key in job.settings}
