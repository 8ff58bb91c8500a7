"""brainenc fit"""

from brainenc.analysis import analyse
from brainenc.cli.fitting import build_categories, build_dataset, build_identification, build_model, deliver
from brainenc.cli.job import Job
from brainenc.core.files import require_free
from brainenc.runs import RUN_FILES


def run(job: Job) -> None:
    settings, folder = job.settings, job.out_folder
    require_free([folder / name for name in RUN_FILES], job.overwrite)
    model = build_model(job)
    dataset = build_dataset(job, model, "data", settings["data"])
    identification, categories = build_identification(job, model, dataset), build_categories(job, model, [dataset])
    results = analyse(model, dataset, **settings["evaluation"], identification=identification, seed=settings["seed"])
    deliver(job, folder, results, dataset, categories)
