"""brainenc fit"""

from brainenc.analysis import Results
from brainenc.cli import experiment
from brainenc.cli.fitting import build_dataset, build_model, fit_and_deliver, give_cache, prepared
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.report.views import require_room


def run(job: Job) -> None:
    if job.settings["experiment"] is not None:
        experiment.run(job)
        return
    require_room(Results, job.out_folder, job.overwrite)
    model = build_model(job)
    node = job.settings["data"]
    if "apertures" in node and job.settings["head"].get("tr", 0) is None:  # then only the files know it
        data = build("data", node)
        job.settings["head"]["tr"] = data.tr
        model = build_model(job)
        dataset = prepared(job, model, data)
    else:
        dataset = build_dataset(job, model, "data", node)
    give_cache(job, model, has_siblings=job.sweep_label is not None)
    fit_and_deliver(job, model, dataset)
