"""brainenc inspect"""

from brainenc.analysis.inspection import Inspection, inspect
from brainenc.bold import RunFiles, inspect_study
from brainenc.bold.files import OF_BIDS, find_study
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import deliver
from brainenc.core.errors import InputError
from brainenc.data import with_tables
from brainenc.data.brain.anatomy import with_anatomy
from brainenc.data.selection import with_chosen_voxels
from brainenc.report.views import require_room


def run(job: Job) -> None:
    require_room(Inspection, job.out_folder, job.overwrite)
    if job.settings["bids"] is not None:
        keys = job.keys("bids", *OF_BIDS, "max_displacement", "column", "anatomy")
        deliver(job, inspect_study(**keys), "Head motion and files")
        return
    if job.settings["subjects"]:
        raise InputError("inspect takes one subject; give its keys under data")
    find_study(RunFiles(**job.keys(*OF_BIDS)))  # it refuses the keys that need a study
    dataset = with_chosen_voxels(build("data", job.settings["data"]), **job.settings["voxels"])
    dataset.geometry = with_anatomy(dataset.geometry, job.settings["anatomy"])
    if job.settings["tables"]:
        with_tables(dataset, job.settings["tables"])  # it refuses those that lack a stimulus
    deliver(job, inspect(dataset), "Contact sheet and report")
