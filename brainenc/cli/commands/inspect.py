"""brainenc inspect"""

import time

from brainenc.analysis.inspection import inspect
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import provenance, require_no_run
from brainenc.core.arrays import CPU
from brainenc.data.selection import with_chosen_voxels
from brainenc.report.pages.inspection import print_inspection
from brainenc.report.runs import TABLE_FILES, write_inspection


def run(job: Job) -> None:
    folder = job.out_folder
    started = time.perf_counter()
    require_no_run(job, folder, TABLE_FILES)
    dataset = with_chosen_voxels(build("data", job.settings["data"]), **job.settings["voxels"])
    found = inspect(dataset)
    made = {"seconds": time.perf_counter() - started} | provenance(job, CPU)
    write_inspection(folder, found, dataset, made, job.config_text, job.overwrite)
    print_inspection(found.summary)
    print(f"Contact sheet and report: {folder / 'report.html'}")
