"""brainenc group"""

from brainenc.analysis import Group, group
from brainenc.cli.job import Job
from brainenc.cli.shared import deliver
from brainenc.report.views import require_room


def run(job: Job) -> None:
    require_room(Group, job.out_folder, job.overwrite)
    deliver(job, group(**job.keys_but()))
