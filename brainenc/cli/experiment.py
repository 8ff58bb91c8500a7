"""brainenc fit experiment=NAME: a paper's models on one data set, and their comparison."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from brainenc.analysis.comparison import Comparison, compare
from brainenc.analysis.published import beside
from brainenc.analysis.results import Results
from brainenc.analysis.saved import SavedRun
from brainenc.cli.fitting import build_identification, build_model, fitted, give_cache, prepared
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import deliver, device_of_job
from brainenc.core.blocks import on_first_process
from brainenc.core.errors import InputError, warn
from brainenc.data import Dataset
from brainenc.data.io.image_folder import ImageFolder, image_size_in
from brainenc.data.io.stimulus_files import named_stimuli
from brainenc.data.selection import with_chosen_voxels
from brainenc.decoding import IdentificationSettings
from brainenc.model import EncodingModel
from brainenc.papers.analyses import checked_analyses, run_analyses
from brainenc.papers.experiment import Experiment
from brainenc.report.views import require_room
from brainenc.saved.fitted_run import FittedRun

IMAGE_SIZE = 128


def run(job: Job, dataset: Dataset | None = None) -> Comparison:
    plan = job.settings["experiment"]
    models = {name: model for name, model in plan["models"].items() if model is not None}
    if skipped := [name for name, model in models.items() if model.get("takes_images") and plan.get("images") is None]:
        warn(f"{' and '.join(skipped)} are left out; they need the scenes' pictures, as experiment.images=FOLDER")
    jobs = {name: _job_of(job, name, model) for name, model in models.items() if name not in skipped}
    if len(jobs) < 2:
        raise InputError("an experiment needs two or more models")
    require_room(Comparison, job.out_folder, job.overwrite)
    for part in jobs.values():
        require_room(Results, part.out_folder, job.overwrite)
    data: Dataset = build("data", job.settings["data"]) if dataset is None else dataset
    analyses = checked_analyses(plan.get("analyses"))
    sizes = {name: models[name].get("image_size", IMAGE_SIZE) for name in jobs if models[name].get("takes_images")}
    pictured = {name: _with_images(data, plan["images"], size) for name, size in sizes.items()}
    built = {name: build_model(part) for name, part in jobs.items()}
    sets = {name: prepared(part, built[name], pictured.get(name, data)) for name, part in jobs.items()}

    for number, (name, part) in enumerate(jobs.items(), 1):
        if job.command_line is not None:
            print(f"[{number} of {len(jobs)}] {name}")
        give_cache(part, built[name], has_siblings=True)
        deliver(part, fitted(part, built.pop(name), sets[name]))
    return deliver(job, on_first_process(partial(_compare, job, jobs, sets, analyses)), "Comparison")


def _compare(job: Job, jobs: dict[str, Job], sets: dict[str, Dataset], analyses: dict[str, Any]) -> Comparison:
    plan = job.settings["experiment"]
    runs = {name: SavedRun.read(part.out_folder) for name, part in jobs.items()}
    options = plan["comparison"] | {
        "pairs": [pair for pair in plan["comparison"]["pairs"] if set(pair) <= set(runs)] or None
    }
    found = compare(runs, **options, seed=job.settings["seed"], papers_tests=True)
    published = plan["published"]
    applies = not found.summary["simulated"] and (
        published["data"] is None or job.settings["data"].get("_target_") in published["data"]
    )
    figures = [beside(figure, found.summary, runs) for figure in published["figures"]] if applies else []

    def model_of(name: str) -> EncodingModel:
        return FittedRun.open(jobs[name].out_folder, device_of_job(job), {}).model

    def identification_of(name: str, model: EncodingModel) -> IdentificationSettings:
        return build_identification(jobs[name], model, sets[name])

    def objects() -> Dataset:
        if "objects" not in job.settings["data"]:
            raise InputError("only data=kay2013 and data=soc_simulated have responses to objects")
        return with_chosen_voxels(build("data", job.settings["data"] | {"objects": True}), **job.settings["voxels"])

    experiment = Experiment(runs, found, sets, model_of, identification_of, objects, job.settings["seed"], applies)
    findings = run_analyses(experiment, analyses)
    record = {
        "analyses": {name: finding.summary for name, finding in findings.items()},
        "paper": plan["paper"],
        "figures": [figure for figure in figures if figure],
        "caveat": published["caveat"],
    }
    made = replace(found.provenance, device=str(device_of_job(job)))
    return replace(found, experiment=record, findings=findings, provenance=made)


def _job_of(job: Job, name: str, model: dict[str, Any]) -> Job:
    """Make the job of one model of an experiment. Its keys change the run's own, or with a _target_ replace them."""
    if not re.fullmatch(r"\w+", name) or name == "checkpoints":
        raise InputError(f"a model cannot be called {name!r}, which must name a folder of its own")
    settings: dict[str, Any] = job.settings | {"experiment": None, "out": str(job.out_folder / name)}
    for role in ("features", "head", "categories"):
        changes = model.get(role, {})
        settings[role] = changes if "_target_" in changes else settings[role] | changes
    if settings["identification"]["candidates"] is None:  # then only the other targets are there to choose from
        settings["identification"] = settings["identification"] | {"among_targets": True}
    return replace(job, settings=settings, sweep_label=None)


def _with_images(data: Dataset, folder: str, size: int) -> Dataset:
    if data.stimulus_names is None:
        raise InputError("experiment.images needs scenes that are named after their pictures")
    training, test = (
        names and named_stimuli(folder, names, size) for names in (data.stimulus_names, data.test_stimulus_names)
    )
    smallest = (
        min(min(image_size_in(path)) for path in set(training.paths)) if isinstance(training, ImageFolder) else size
    )
    if smallest < size:
        warn(f"pictures in {folder} of only {smallest} px are enlarged to {size}, so the finest filters see no detail")
    return replace(data, stimuli=training, test_stimuli=test)
