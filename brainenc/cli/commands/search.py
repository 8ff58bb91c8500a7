"""brainenc search"""

from brainenc.cli.fitting import build_model, build_subjects, data_of_subjects
from brainenc.cli.job import Job
from brainenc.cli.shared import choose_device, provenance
from brainenc.report.pages.search import search_line
from brainenc.report.runs import SEARCH_FILES, write_search
from brainenc.scenes import search_categories


def run(job: Job) -> None:
    settings = job.settings
    nodes = data_of_subjects(settings)
    job.folder.require_free(SEARCH_FILES)
    model = build_model(job)
    subjects = build_subjects(job, model, nodes)
    search = search_categories(
        model, subjects, **settings["search"], seed=settings["seed"], checkpoints=job.out_folder / "checkpoints"
    )
    peak = search.combined.argmax()
    metrics = {
        "simulated": any(dataset.simulated for dataset in subjects.values()),
        "credits": sorted({dataset.credit for dataset in subjects.values()} - {""}),
        "n_categories": search.n_categories,
        "vocabulary_sizes": search.vocabulary_sizes,
        "p_value": settings["search"]["p_value"],
        "best": search.best,
        "combined": search.combined.tolist(),
        "subjects": {
            name: {
                "n_voxels": subjects[name].n_voxels,
                "at_peak": int(counts.flat[peak]),
                "n_significant": counts.tolist(),
            }
            for name, counts in search.n_significant.items()
        },
        "seconds": job.seconds,
    }
    write_search(job.folder, search, metrics | provenance(job, choose_device(settings["device"])))
    print(search_line(metrics))
    if search.best is not None:
        print("To fit it, add:", *(f"features.{key}={value}" for key, value in search.best.items()))
    print(f"Report: {job.folder.report}")
