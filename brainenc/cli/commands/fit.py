"""brainenc fit"""

import copy

from brainenc.analysis import Results
from brainenc.cli import experiment
from brainenc.cli.fitting import build_dataset, build_model, fitted, give_cache, prepared
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import deliver
from brainenc.cli.study import run_subjects, subjects_of
from brainenc.core.errors import InputError
from brainenc.model import EncodingModel
from brainenc.report.views import require_room


def run(job: Job) -> None:
    subjects = subjects_of(job.settings)
    if job.settings["experiment"] is not None:
        if subjects:
            raise InputError("an experiment takes one subject; run it for each, and then brainenc group")
        experiment.run(job)
    elif subjects:
        start = build_model(job)
        with start.reusing_features():
            run_subjects(job, subjects, lambda own, name: _analysed(own, copy.deepcopy(start), name))
    else:
        require_room(Results, job.out_folder, job.overwrite)
        deliver(job, _analysed(job, build_model(job)))


def _analysed(job: Job, model: EncodingModel, subject: str | None = None) -> Results:
    node = job.settings["data"]
    if "apertures" in node and job.settings["head"].get("tr", 0) is None:  # then only the files know it
        data = build("data", node)
        job.settings["head"] = job.settings["head"] | {"tr": data.tr}
        model = build_model(job)
        dataset = prepared(job, model, data)
    else:
        dataset = build_dataset(job, model, "data", node)
    dataset.subject = subject or dataset.subject
    give_cache(job, model, has_siblings=job.sweep_label is not None or subject is not None)
    return fitted(job, model, dataset)
