"""brainenc betas"""

from brainenc.bold import Betas, estimate_betas
from brainenc.cli.job import Job
from brainenc.cli.shared import deliver, device_of_job
from brainenc.cli.study import run_subjects, subjects_of
from brainenc.report.pages.study import study_summary
from brainenc.report.terminal import show
from brainenc.report.views import require_room


def run(job: Job) -> None:
    if subjects := subjects_of(job.settings):
        run_subjects(job, subjects, lambda own, _: _estimated(own))
        return
    require_room(Betas, job.out_folder, job.overwrite)
    deliver(job, _estimated(job))


def _estimated(job: Job) -> Betas:
    keys = job.keys_but("glm") | job.settings["glm"]
    return estimate_betas(**keys, device=device_of_job(job), on_study=lambda study: show(study_summary(study)))
