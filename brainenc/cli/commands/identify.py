"""brainenc identify"""

from brainenc.cli.job import Job
from brainenc.cli.shared import deliver, device_of_job
from brainenc.report.views import require_room
from brainenc.saved import IdentifiedRun, identify_run


def run(job: Job) -> None:
    require_room(IdentifiedRun, job.out_folder, job.overwrite)
    deliver(job, identify_run(job.settings["model"], **job.keys_but("model"), device=device_of_job(job)), "Results")
