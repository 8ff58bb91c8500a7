"""brainenc learn"""

from brainenc.analysis import LearnedCoder, learn_coder
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import deliver, device_of_job
from brainenc.report.views import require_room


def run(job: Job) -> None:
    require_room(LearnedCoder, job.out_folder, job.overwrite)
    coder = build("features", job.settings["features"]).to(device_of_job(job))
    deliver(job, learn_coder(job.settings["images"], coder, **job.keys("stimulus_axis")))
