"""brainenc finetune"""

from typing import Any

from brainenc.analysis import Results, analyse_finetuning
from brainenc.cli.fitting import (
    build_categories,
    build_identification,
    build_model,
    build_subjects,
    data_of_subjects,
    with_categories,
)
from brainenc.cli.job import Job
from brainenc.cli.settings import build_later, build_within
from brainenc.cli.shared import deliver
from brainenc.core.errors import InputError
from brainenc.finetuning import FinetuneSettings
from brainenc.report.views import require_room


def run(job: Job) -> None:
    if job.settings["experiment"] is not None or job.settings["cache"] is not None:
        raise InputError("experiment and cache are for brainenc fit")
    nodes = data_of_subjects(job.settings)
    for subject in nodes:
        require_room(Results, job.out_folder / subject, job.overwrite)
    settings = _finetune_settings(job)
    model = build_model(job)
    subjects = build_subjects(job, model, nodes)
    categories = build_categories(job, model, subjects.values())
    identification = build_identification(job, model, next(iter(subjects.values())))
    options = job.settings["evaluation"] | {"identification": identification, "seed": job.settings["seed"]}
    for name, results in analyse_finetuning(model, subjects, settings, **options).items():
        deliver(job, with_categories(results, subjects[name], categories), subfolder=name)


def _finetune_settings(job: Job) -> FinetuneSettings:
    if not isinstance(job.settings["trainer"], dict):
        raise InputError(f"trainer is a group of keys; got {job.settings['trainer']!r}")
    trainer = {"default_root_dir": job.out_folder} | build_within("trainer", job.settings["trainer"])
    trainer["logger"] = trainer.get("logger") or False
    outside_trainer = {key: trainer.pop(key, None) for key in ("max_steps", "checkpoints")}
    makers: dict[str, Any] = {
        argument: None if job.settings[key] is None else build_later(key, job.settings[key])
        for argument, key in (("optimizer", "optimizer"), ("lr_scheduler", "scheduler"))
    }
    return FinetuneSettings(
        **job.settings["finetune"], **outside_trainer, **makers, seed=job.settings["seed"], trainer=trainer
    )
