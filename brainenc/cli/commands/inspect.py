"""brainenc inspect"""

from brainenc.analysis.inspection import inspect
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import provenance
from brainenc.core.arrays import CPU
from brainenc.data.selection import with_chosen_voxels
from brainenc.report.pages.inspection import print_inspection
from brainenc.report.runs import TABLE_FILES, write_inspection


def run(job: Job) -> None:
    job.folder.require_no_run(TABLE_FILES)
    dataset = with_chosen_voxels(build("data", job.settings["data"]), **job.settings["voxels"])
    found = inspect(dataset)
    write_inspection(job.folder, found, dataset, {"seconds": job.seconds} | provenance(job, CPU))
    print_inspection(found.summary)
    print(f"Contact sheet and report: {job.folder.report}")
