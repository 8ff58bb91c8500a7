"""brainenc fit"""

from brainenc.cli import experiment
from brainenc.cli.fitting import build_dataset, build_model, fit_and_deliver, give_cache
from brainenc.cli.job import Job
from brainenc.report.runs import RUN_FILES


def run(job: Job) -> None:
    if job.settings["experiment"] is not None:
        experiment.run(job)
        return
    job.folder.require_free(RUN_FILES)
    model = build_model(job)
    give_cache(job, model, has_siblings=job.sweep_label is not None)
    fit_and_deliver(job, model, build_dataset(job, model, "data", job.settings["data"]))
