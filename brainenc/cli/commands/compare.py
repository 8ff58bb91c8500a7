"""brainenc compare"""

from brainenc.analysis.comparison import Comparison, compare
from brainenc.cli.job import Job
from brainenc.cli.shared import deliver
from brainenc.report.views import require_room


def run(job: Job) -> None:
    require_room(Comparison, job.out_folder, job.overwrite)
    deliver(job, compare(**job.keys_but()), "Comparison")
