"""brainenc search"""

from brainenc.cli.fitting import build_model, build_subjects, data_of_subjects
from brainenc.cli.job import Job
from brainenc.cli.shared import deliver
from brainenc.report.views import require_room
from brainenc.scenes import CategorySearch, search_categories


def run(job: Job) -> None:
    settings = job.settings
    nodes = data_of_subjects(settings)
    require_room(CategorySearch, job.out_folder, job.overwrite)
    model = build_model(job)
    subjects = build_subjects(job, model, nodes)
    search = search_categories(
        model, subjects, **settings["search"], seed=settings["seed"], checkpoints=job.out_folder / "checkpoints"
    )
    deliver(job, search)
    if search.best is not None:
        print("To fit it, add:", *(f"features.{key}={value}" for key, value in search.best.items()))
