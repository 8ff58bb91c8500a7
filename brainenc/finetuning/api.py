"""Fine-tuning whole models."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import nn

from brainenc.core.blocks import share_state
from brainenc.core.errors import InputError, warn
from brainenc.core.module import device_of
from brainenc.core.resources import current_resources
from brainenc.data.batches import fingerprints
from brainenc.data.dataset import Dataset, with_same_columns
from brainenc.data.splits import first_rows
from brainenc.data.stimuli import Readable, StimulusChain, StimulusView
from brainenc.features import FeatureModel
from brainenc.features.wrapping import for_stimuli
from brainenc.finetuning.parameters import tunable
from brainenc.finetuning.settings import FinetuneSettings
from brainenc.finetuning.tuning import tune
from brainenc.model import EncodingModel, fit_to


def finetune(
    model: EncodingModel,
    stimuli: Any,
    responses: Any,
    groups: Any = None,
    *,
    detect_repeats: bool = True,
    **settings: Any,
) -> EncodingModel:
    """Tune a model's features to predict the responses, then fit its head to all trials.

    If tuning does not clearly beat the start on a validation split of these trials, the new model has the starting
    features, and a warning says so.

    Args:
        model: the start, fitted or not. It stays as it is.
        stimuli: (n, ...).
        responses: (n, n_voxels), in any unit.
        groups, detect_repeats: as for `EncodingModel.fit`.
        **settings: those of `FinetuneSettings`.

    Returns:
        A new model. Its `info["finetuning"]` records what happened.

    Example:
        >>> wanted = GaborPyramid(bandwidth=2).fit(images)(images).detach()[:, ::20]  # simulated voxels
        >>> tuned = brainenc.finetune(EncodingModel(GaborPyramid(), Ridge()), images, wanted, max_steps=3)
        >>> tuned.info["finetuning"]["improved"]
        True
    """
    subject = Dataset(stimuli, responses, groups=groups, detect_repeats=detect_repeats)
    return finetune_shared(model, {"": subject}, **settings)[""]


def finetune_shared(model: EncodingModel, subjects: Mapping[str, Dataset], **settings: Any) -> dict[str, EncodingModel]:
    """Fine-tune one feature module that several subjects share, as `finetune` does for one.

    Args:
        model: the start, which stays as it is.
        subjects: each one's data, by name. They may have seen the same stimuli or different ones, of one size. Their
            test sets are not used.
        **settings: those of `FinetuneSettings`.

    Returns:
        Each subject's model, with a head of its own.
    """
    return Tuned.of(model, subjects, FinetuneSettings.of(settings)).models()


@dataclass(frozen=True)
class Tuned:
    """A feature model before and after fine-tuning. They are one object if nothing was gained."""

    template: EncodingModel
    subjects: Mapping[str, Dataset]
    before: nn.Module
    after: nn.Module
    record: dict[str, Any]

    @classmethod
    def of(cls, model: EncodingModel, subjects: Mapping[str, Dataset], settings: FinetuneSettings) -> "Tuned":
        subjects = check_subjects(model, subjects, settings)
        datasets = list(subjects.values())
        start = for_stimuli(copy.deepcopy(model.features), datasets[0].training.stimuli)
        if (device := device_of(model, datasets[0].stimuli)).type != "cpu":
            start.to(device)
        if isinstance(start, FeatureModel) and not start.is_fitted:
            start.fit(_pooled_stimuli(datasets))
        share_state(start)
        after, record = tune(start, model.head, datasets, settings)
        if not record["improved"]:
            warn(f"fine-tuning kept the starting model: {record['reason']}")
        elif record["ending"] == "diverged":
            warn(f"fine-tuning ran into NaN or inf, and kept step {record['best_step']}; try a lower learning_rate")
        return cls(model, subjects, start, after, record)

    def models(self) -> dict[str, EncodingModel]:
        """Build a model for each subject from the tuned features."""
        models = self._with_heads(self.after)
        for model in models.values():
            model.info["finetuning"] = copy.deepcopy(self.record)
        return models

    def pairs(self) -> dict[str, tuple[EncodingModel, EncodingModel]]:
        """Build each subject's model before and after tuning."""
        after = self.models()
        before = after if self.before is self.after else self._with_heads(self.before)
        return {name: (before[name], after[name]) for name in after}

    def _with_heads(self, features: nn.Module) -> dict[str, EncodingModel]:
        models = {}
        for name, subject in self.subjects.items():
            model = EncodingModel(features, copy.deepcopy(self.template.head))
            model.info = copy.deepcopy(self.template.info)
            models[name] = fit_to(model, subject)
        return models


def check_subjects(
    model: EncodingModel, subjects: Mapping[str, Dataset], settings: FinetuneSettings
) -> dict[str, Dataset]:
    """Check that the subjects can be tuned together, and return them with their named columns in one order."""
    if not isinstance(model, EncodingModel):
        raise InputError(f"give an EncodingModel, as in EncodingModel(features, Ridge()); got {type(model).__name__}")
    if not isinstance(subjects, Mapping) or {type(subject) for subject in subjects.values()} != {Dataset}:
        raise InputError("subjects must be a dictionary of one or more brainenc.data.Dataset, by name")
    if current_resources().processes.size > 1 and settings.n_processes > 1:
        raise InputError("this run has several processes already; leave out trainer.devices and trainer.strategy")
    subjects = with_same_columns(subjects)
    shapes = {name: tuple(subject.stimuli.shape[1:]) for name, subject in subjects.items()}
    if len(set(shapes.values())) > 1:
        raise InputError(f"the subjects' stimuli differ in shape, {shapes}; bring them to one size and colour format")
    if len({tuple(subject.training.stimuli.labels or ()) for subject in subjects.values()}) > 1:
        raise InputError("the subjects' stimuli have different labels; read them from one file, with data.scenes")
    model.check_stimuli(next(iter(subjects.values())).stimuli, for_training=True)
    tunable(model.features, settings.freeze)
    return subjects


def _pooled_stimuli(subjects: list[Dataset]) -> Readable:
    """Take one subject's stimuli as `fit` would get them; of several subjects, take each distinct stimulus once."""
    if len(subjects) == 1:
        return subjects[0].stimuli
    identities = np.concatenate([fingerprints(subject.training.stimuli) for subject in subjects])
    return StimulusView(StimulusChain([subject.training.stimuli for subject in subjects]), first_rows(identities))
