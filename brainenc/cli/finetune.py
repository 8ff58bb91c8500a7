"""brainenc finetune"""

import re
from typing import Any

from brainenc.analysis import analyse_finetuning
from brainenc.cli.fitting import build_dataset, build_identification, build_model, deliver
from brainenc.cli.job import Job
from brainenc.cli.settings import build_within
from brainenc.core.errors import InputError
from brainenc.core.files import require_free
from brainenc.finetuning import FinetuneSettings
from brainenc.runs import RUN_FILES


def run(job: Job) -> None:
    nodes = _data_of_subjects(job.settings)
    require_free([job.out_folder / subject / name for subject in nodes for name in RUN_FILES], job.overwrite)
    settings, model = _finetune_settings(job), build_model(job)
    subjects = {name: build_dataset(job, model, f"subjects.{name}" if name else "data", nodes[name]) for name in nodes}
    for name, dataset in subjects.items():
        dataset.name = f"{dataset.name}, {name}" if name else dataset.name
    identification = build_identification(job, model, next(iter(subjects.values())))
    options = job.settings["evaluation"] | {"identification": identification, "seed": job.settings["seed"]}
    for name, results in analyse_finetuning(model, subjects, settings, **options).items():
        deliver(job, job.out_folder / name, results, subjects[name])


def _finetune_settings(job: Job) -> FinetuneSettings:
    if not isinstance(job.settings["trainer"], dict):
        raise InputError(f"trainer is a group of keys; got {job.settings['trainer']!r}")
    trainer = {"default_root_dir": job.out_folder} | build_within("trainer", job.settings["trainer"])
    trainer["logger"] = trainer.get("logger") or False
    own = {key: trainer.pop(key, None) for key in ("max_steps", "checkpoints")}
    return FinetuneSettings(**job.settings["finetune"], **own, seed=job.settings["seed"], trainer=trainer)


def _data_of_subjects(settings: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Each subject's data config. A run without subjects has one, whose name is empty."""
    subjects = settings["subjects"] or {}
    if not isinstance(subjects, dict) or not all(isinstance(own, dict) for own in subjects.values()):
        raise InputError("give each subject's keys of data, as in +subjects.s1.responses=s1.npy")
    taken = ["logs", "checkpoints"]
    for name in map(str, subjects):
        if not re.fullmatch(r"\w[\w-]*", name) or name.lower() in taken:
            raise InputError(f"a subject cannot be called {name!r}, which must name a folder of its own")
        taken.append(name.lower())
    return {str(name): settings["data"] | own for name, own in subjects.items()} or {"": settings["data"]}
