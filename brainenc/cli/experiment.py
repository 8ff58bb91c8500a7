"""brainenc fit experiment=NAME: a paper's models on one data set, and their comparison."""

import re
from dataclasses import replace
from functools import partial
from typing import Any

from brainenc.analysis.comparison import SavedRun, compare
from brainenc.analysis.published import beside
from brainenc.cli.commands import compare as compare_command
from brainenc.cli.fitting import build_model, fit_and_deliver, give_cache, prepared
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import choose_device, provenance
from brainenc.core.blocks import on_first_process
from brainenc.core.errors import InputError, warn
from brainenc.data import Dataset
from brainenc.data.io.stimulus_files import named_stimuli
from brainenc.report.runs import RUN_FILES, TABLE_FILES

IMAGE_SIZE = 128


def run(job: Job) -> None:
    plan = job.settings["experiment"]
    models = {name: model for name, model in plan["models"].items() if model is not None}
    if skipped := [name for name, model in models.items() if model.get("takes_images") and plan.get("images") is None]:
        warn(f"{' and '.join(skipped)} are left out; they need the scenes' pictures, as experiment.images=FOLDER")
    jobs = {name: _job_of(job, name, model) for name, model in models.items() if name not in skipped}
    if len(jobs) < 2:
        raise InputError("an experiment needs two or more models")
    job.folder.require_no_run(TABLE_FILES)
    job.folder.require_free(f"{name}/{file}" for name in jobs for file in RUN_FILES)
    data: Dataset = build("data", job.settings["data"])
    pictured = _with_images(data, plan["images"]) if plan.get("images") else data
    built = {name: build_model(part) for name, part in jobs.items()}
    sets = {
        name: prepared(part, built[name], pictured if models[name].get("takes_images") else data)
        for name, part in jobs.items()
    }

    for number, (name, part) in enumerate(jobs.items(), 1):
        print(f"[{number} of {len(jobs)}] {name}")
        give_cache(part, built[name], has_siblings=True)
        fit_and_deliver(part, built.pop(name), sets[name])
    # Within `on_first_process` this process would count as alone.
    made = provenance(job, choose_device(job.settings["device"]))
    on_first_process(partial(_compare, job, jobs, data, made))


def _compare(job: Job, jobs: dict[str, Job], data: Dataset, made: dict[str, Any]) -> None:
    plan = job.settings["experiment"]
    runs = {name: SavedRun.read(part.out_folder) for name, part in jobs.items()}
    options = plan["comparison"] | {
        "pairs": [pair for pair in plan["comparison"]["pairs"] if set(pair) <= set(runs)] or None
    }
    found = compare(runs, **options, seed=job.settings["seed"], papers_tests=True)
    published = plan["published"]
    applies = not data.simulated and (
        published["data"] is None or job.settings["data"]["_target_"] in published["data"]
    )
    figures = [beside(figure, found.summary, runs) for figure in published["figures"]] if applies else []
    record = {
        "paper": plan["paper"],
        "figures": [figure for figure in figures if figure],
        "caveat": published["caveat"],
    }
    compare_command.deliver(job, found, {"experiment": record} | made)


def _job_of(job: Job, name: str, model: dict[str, Any]) -> Job:
    """The run of one model. Its groups of keys change the run's own, or with a _target_ replace them."""
    if not re.fullmatch(r"\w+", name) or name == "checkpoints":
        raise InputError(f"a model cannot be called {name!r}, which must name a folder of its own")
    settings: dict[str, Any] = job.settings | {"experiment": None, "out": str(job.out_folder / name)}
    for role in ("features", "head", "categories"):
        changes = model.get(role, {})
        settings[role] = changes if "_target_" in changes else settings[role] | changes
    if settings["identification"]["candidates"] is None:  # then only the other targets are there to choose from
        settings["identification"] = settings["identification"] | {"among_targets": True}
    return replace(job, settings=settings, sweep_label=None)


def _with_images(data: Dataset, folder: str) -> Dataset:
    if data.stimulus_names is None:
        raise InputError("experiment.images needs scenes that are named after their pictures")
    training, test = (
        names and named_stimuli(folder, names, IMAGE_SIZE) for names in (data.stimulus_names, data.test_stimulus_names)
    )
    return replace(data, stimuli=training, test_stimuli=test)
