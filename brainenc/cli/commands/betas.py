"""brainenc betas"""

from brainenc.bold import Betas, estimate_betas
from brainenc.cli.job import Job
from brainenc.cli.shared import deliver, device_of_job
from brainenc.report.pages.study import study_summary
from brainenc.report.terminal import show
from brainenc.report.views import require_room


def run(job: Job) -> None:
    require_room(Betas, job.out_folder, job.overwrite)
    keys = job.keys_but("glm") | job.settings["glm"]
    deliver(job, estimate_betas(**keys, device=device_of_job(job), on_study=lambda study: show(study_summary(study))))
