"""brainenc inspect"""

import time

from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import provenance
from brainenc.core.arrays import CPU
from brainenc.core.errors import InputError
from brainenc.core.files import require_free
from brainenc.inspection import inspect
from brainenc.report.terminal import print_inspection
from brainenc.runs import INSPECTION_FILES, write_inspection


def run(job: Job) -> None:
    folder, started = job.out_folder, time.perf_counter()
    require_free([folder / name for name in INSPECTION_FILES], job.overwrite)
    if (folder / "model.h5").exists():
        raise InputError(f"{folder} holds a fitted run, whose report would be lost; choose another out")
    dataset = build("data", job.settings["data"])
    found = inspect(dataset)
    made = {"seconds": time.perf_counter() - started} | provenance(job, CPU)
    write_inspection(folder, found, dataset, made, job.config_text, job.overwrite)
    print_inspection(found.summary)
    print(f"Contact sheet and report: {folder / 'report.html'}")
