"""Steps that the commands which write run folders share."""

import copy
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from brainenc.analysis import Results, analyse
from brainenc.cli.job import Job
from brainenc.cli.settings import build
from brainenc.cli.shared import device_of_job
from brainenc.cli.study import subjects_of
from brainenc.core.errors import InputError, flag, one_of, whole_number
from brainenc.data import Dataset, with_tables
from brainenc.data.brain.anatomy import with_anatomy
from brainenc.data.io.image_folder import ImageFolder, nested_images
from brainenc.data.io.stimulus_files import is_image_source, open_stimuli
from brainenc.data.pixel_survey import made_alike
from brainenc.data.selection import with_chosen_voxels
from brainenc.data.stimuli import StimuliAs
from brainenc.decoding import IdentificationSettings
from brainenc.features import Delayed, FeatureCache, SceneCategories
from brainenc.model import EncodingModel
from brainenc.scenes import CategorySettings, analyse_categories


def build_features(job: Job) -> nn.Module:
    with torch.random.fork_rng(devices=[]):  # a user's module draws its starting weights
        torch.default_generator.manual_seed(whole_number("seed", job.settings["seed"], minimum=0))
        return build("features", job.settings["features"])


def build_model(job: Job) -> EncodingModel:
    settings = job.settings
    device = device_of_job(job)
    one_of("dtype", settings["dtype"], ("float32", "float64"))
    features = build_features(job)
    delays = settings["data"].get("delays")
    if delays is not None and not isinstance(features, Delayed):
        features = Delayed(features, delays)
    model = EncodingModel(features, build("head", settings["head"]))
    if settings.get("start_from"):
        model.start_from(settings["start_from"])
    return model.to(device)


def give_cache(job: Job, model: EncodingModel, has_siblings: bool) -> None:
    """Give the model a cache of features.

    By default only one command's models share one, and it goes when that ends.
    """
    folder = job.settings["cache"] or (job.scratch / "features" if has_siblings else None)
    if folder is not None:
        recipe = [job.settings[key] for key in ("features", "dtype", "device")] + [job.settings["data"].get("delays")]
        model.cache = job.shared.setdefault(folder, FeatureCache(folder)).for_recipe(recipe)


def build_dataset(job: Job, model: EncodingModel, name: str, node: dict[str, Any]) -> Dataset:
    if isinstance(model.features, Delayed) and np.ravel(node.get("delays", [])).tolist() != model.features.delays:
        raise InputError(f"{name}.delays must be those of the features, {model.features.delays}")
    return prepared(job, model, build(name, node))


def prepared(job: Job, model: EncodingModel, dataset: Dataset) -> Dataset:
    """Give a data set the run's tables, voxels and type, and check it against the model."""
    if job.settings.get("tables"):
        dataset = with_tables(dataset, job.settings["tables"])
    stimuli = StimuliAs(dataset.stimuli, getattr(torch, job.settings["dtype"]))
    model.check_stimuli(stimuli, for_training=True)
    chosen = copy.copy(with_chosen_voxels(dataset, **job.settings.get("voxels", {})))
    chosen.stimuli = stimuli
    chosen.geometry = with_anatomy(chosen.geometry, job.settings.get("anatomy"))
    return chosen


def data_of_subjects(settings: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Build each subject's data config. A run without subjects has one, whose name is empty."""
    subjects = subjects_of(settings)
    return {name: own["data"] for name, own in subjects.items()} or {"": settings["data"]}


def build_subjects(job: Job, model: EncodingModel, nodes: dict[str, dict[str, Any]]) -> dict[str, Dataset]:
    subjects = {name: build_dataset(job, model, f"subjects.{name}" if name else "data", nodes[name]) for name in nodes}
    for name, dataset in subjects.items():
        dataset.name = f"{dataset.name}, {name}" if name else dataset.name
        dataset.subject = name or dataset.subject
    return subjects


def build_categories(job: Job, model: EncodingModel, datasets: Iterable[Dataset]) -> CategorySettings | None:
    """Build the settings for a model of scene categories, checked against the ROIs; None for any other model."""
    settings = CategorySettings(**job.settings["categories"])
    if not isinstance(model.features, SceneCategories):
        return None
    for dataset in datasets:
        settings.regions(dataset)
    return settings


def build_identification(job: Job, model: EncodingModel, dataset: Dataset) -> IdentificationSettings:
    options = dict(job.settings["identification"])
    data = job.settings["data"]
    matches = flag("match_training", options.pop("match_training"))
    if (source := options["candidates"]) is not None:
        are_files = is_image_source(source)
        is_resized = model.takes_images and (are_files or data.get("image_size"))
        size = dataset.stimuli.shape[-2:] if is_resized else None
        if are_files:
            images = ImageFolder(source, size, nested_images(Path(source).expanduser()))
            options["candidates"] = made_alike(images, dataset.training.stimuli) if matches else images
        else:
            flattened = {key: data.get(key) for key in ("image_shape", "image_order")}
            options["candidates"] = open_stimuli(source, size, data.get("stimulus_axis") or 0, **flattened)
    return IdentificationSettings(**options)


def fitted(job: Job, model: EncodingModel, dataset: Dataset) -> Results:
    identification = build_identification(job, model, dataset)
    categories = build_categories(job, model, [dataset])
    options = job.settings["evaluation"] | {"identification": identification, "seed": job.settings["seed"]}
    return with_categories(analyse(model, dataset, **options), dataset, categories)


def with_categories(results: Results, dataset: Dataset, categories: CategorySettings | None) -> Results:
    return results if categories is None else analyse_categories(results, dataset, categories)
