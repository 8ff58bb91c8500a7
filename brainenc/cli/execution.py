"""Running a job in this process, alone or as one of several."""

import io
import os
import shutil
from contextlib import ExitStack, redirect_stdout, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path

from brainenc.cli.job import Job
from brainenc.cli.messages import one_line_warnings
from brainenc.core.errors import InputError, optional, whole_number
from brainenc.core.launching import run_in_processes


def execute(command: str, job: Job) -> None:
    devices = job.settings.get("devices")
    started = _started_processes(optional(whole_number, "devices", devices))
    if started is None and (devices or 1) > 1:
        run_in_processes(partial(execute, command, replace(job, shared={})), devices or 1)
    elif started is not None and "devices" not in job.settings:
        raise InputError(f"brainenc {command} runs in one process; start it without torchrun")
    else:
        _run(command, job, started)


def _started_processes(devices: int | None) -> tuple[str, int, int] | None:
    """Find the launcher of this job's processes, if there is one, and how many it started on each machine and in all.

    The tasks of an srun may be jobs of their own, so they join only if `devices` is given.
    """
    variables = os.environ
    if "LOCAL_WORLD_SIZE" in variables and int(variables.get("WORLD_SIZE", 1)) > 1:
        launcher = "torchrun"
        size = int(variables["WORLD_SIZE"])
        each = int(variables["LOCAL_WORLD_SIZE"])
    elif devices is not None and (size := int(variables.get("SLURM_STEP_NUM_TASKS", 1))) > 1:
        launcher = "srun"
        each = size // int(variables.get("SLURM_STEP_NUM_NODES", 1))
    else:
        return None
    if devices not in (None, each) or size % each:
        raise InputError(
            f"devices={devices or each}, but {launcher} started {size} processes, {each} on this machine; start one "
            "for each device, and as many on every machine"
        )
    return launcher, each, size


def _run(command: str, job: Job, started: tuple[str, int, int] | None) -> None:
    # These load torch, which --help does without.
    from brainenc.core.blocks import on_first_process
    from brainenc.core.devices import is_out_of_memory
    from brainenc.core.resources import current_resources, resources, using

    if "figures" in job.settings:  # before the work, not after it
        import_module("brainenc.report.printing").Printing.of(job.settings["figures"], job.settings["figure_width"])
    fabric = None
    if started is not None:
        from brainenc.training.joining import joined_fabric

        fabric = joined_fabric(str(job.settings["device"]), *started)
    with resources(memory=job.settings["memory"], fabric=fabric), ExitStack() as stack:
        job.settings = on_first_process(lambda: job.settings)  # each process has its own time in the default out
        is_first = current_resources().processes.is_first
        kept = job.out_folder / "checkpoints" / (job.only_subject or "voxels")
        stack.enter_context(one_line_warnings(job.warnings, shown=is_first))
        if not is_first:
            stack.enter_context(redirect_stdout(io.StringIO()))
        if resumes := command in ("fit", "finetune"):
            stack.enter_context(using(checkpoints=kept))
        try:
            import_module(f"brainenc.cli.commands.{command}").run(job)
        except RuntimeError as error:
            if is_out_of_memory(error):
                raise MemoryError(str(error).partition(". ")[0]) from error
            raise
        if resumes and is_first:
            _discard(kept)


def _discard(folder: Path) -> None:
    if folder.is_dir():
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):  # unless it holds other checkpoints
            folder.parent.rmdir()
