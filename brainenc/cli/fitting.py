"""Steps that the commands which write run folders share."""

import re
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.analysis import Results
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import choose_device, provenance
from brainenc.core.arrays import as_tensor
from brainenc.core.errors import InputError, one_of
from brainenc.data.dataset import Dataset
from brainenc.data.stimuli import StimulusView
from brainenc.data.stimulus_files import is_image_source, open_stimuli
from brainenc.decoding.identification import IdentificationSettings
from brainenc.features.delayed import Delayed
from brainenc.features.scene_categories import SceneCategories
from brainenc.model import EncodingModel
from brainenc.report.terminal import print_run
from brainenc.runs import write_run
from brainenc.scenes import CategorySettings, analyse_categories


def build_model(job: Job) -> EncodingModel:
    settings, device = job.settings, choose_device(job.settings["device"])
    one_of("dtype", settings["dtype"], ("float32", "float64"))
    features, delays = build("features", settings["features"]), settings["data"].get("delays")
    if delays is not None and not isinstance(features, Delayed):
        features = Delayed(features, delays)
    return EncodingModel(features, build("head", settings["head"])).to(device)


def build_dataset(job: Job, model: EncodingModel, name: str, node: dict[str, Any]) -> Dataset:
    if isinstance(model.features, Delayed) and np.ravel(node.get("delays", [])).tolist() != model.features.delays:
        raise InputError(f"{name}.delays must be those of the features, {model.features.delays}")
    dataset: Dataset = build(name, node)
    dataset.stimuli = StimulusView(dataset.stimuli, transform=partial(_as_type, getattr(torch, job.settings["dtype"])))
    model.check_stimuli(dataset.stimuli, for_training=True)
    return dataset


def data_of_subjects(settings: dict[str, Any]) -> dict[str, dict[str, Any]]:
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


def build_subjects(job: Job, model: EncodingModel, nodes: dict[str, dict[str, Any]]) -> dict[str, Dataset]:
    subjects = {name: build_dataset(job, model, f"subjects.{name}" if name else "data", nodes[name]) for name in nodes}
    for name, dataset in subjects.items():
        dataset.name = f"{dataset.name}, {name}" if name else dataset.name
    return subjects


def build_categories(job: Job, model: EncodingModel, datasets: Iterable[Dataset]) -> CategorySettings | None:
    """The settings for a model of scene categories, checked against the ROIs; None for any other model."""
    settings = CategorySettings(**job.settings["categories"])
    if not isinstance(model.features, SceneCategories):
        return None
    for dataset in datasets:
        settings.regions(dataset)
    return settings


def build_identification(job: Job, model: EncodingModel, dataset: Dataset) -> IdentificationSettings:
    options, data = dict(job.settings["identification"]), job.settings["data"]
    if (source := options["candidates"]) is not None:
        resizing = is_image_source(source) or data.get("image_size") is not None
        size = dataset.stimuli.shape[-2:] if resizing and model.takes_images else None
        flattened = {} if is_image_source(source) else {key: data.get(key) for key in ("image_shape", "image_order")}
        options["candidates"] = open_stimuli(source, size, data.get("stimulus_axis") or 0, **flattened)
    return IdentificationSettings(**options)


def deliver(job: Job, folder: Path, results: Results, dataset: Dataset, categories: CategorySettings | None) -> None:
    if categories is not None:
        results = analyse_categories(results, dataset, categories)
    made = provenance(job, choose_device(job.settings["device"]))
    write_run(folder, results, dataset, job.config_text, made, job.overwrite)
    print_run(results.metrics)
    print(f"Report: {folder / 'report.html'}\n")


def _as_type(dtype: torch.dtype, batch: Any) -> Tensor:
    return as_tensor(batch, "stimuli").to(dtype)
