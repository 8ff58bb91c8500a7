"""From a fitted feature model and some subjects' trials to a tuned copy, and a record of how that went."""

import copy
import math
import time
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from brainenc import storage
from brainenc.core import memory
from brainenc.core.arrays import require_finite
from brainenc.core.blocks import on_first_process
from brainenc.core.digests import digest
from brainenc.core.errors import BrainencWarning, without_warnings
from brainenc.core.launching import run_in_processes
from brainenc.core.memory import suited_to
from brainenc.core.module import device_of, mark_tuned
from brainenc.core.resources import resources
from brainenc.core.version import __version__
from brainenc.data import Dataset
from brainenc.data.stimuli import as_stimuli
from brainenc.features import ParameterRule
from brainenc.finetuning import parameters
from brainenc.finetuning.objectives import ClosedForm, Joint, of_trials
from brainenc.finetuning.passes import FeaturePasses
from brainenc.finetuning.settings import FinetuneSettings
from brainenc.finetuning.small_sets import beats_chance, safe_steps, uses_all_stimuli
from brainenc.finetuning.split import Split, TooFewStimuliError, split_trials
from brainenc.finetuning.validation import Judge
from brainenc.heads import Head, Ridge

# A transformer resizes these to the image, and CUDA has no deterministic gradient for that.
POSITION_EMBEDDINGS = ("pos_embed", "position_embeddings", "position_embedding.weight")


def tune(
    start: nn.Module, head: Head, subjects: Sequence[Dataset], settings: FinetuneSettings
) -> tuple[nn.Module, dict[str, Any]]:
    """Tune a copy of `start`.

    Returns it, or `start` itself if nothing better was found, and the record as JSON values.
    """
    started = time.perf_counter()
    record: dict[str, Any] = {"improved": False, "reason": None, "settings": settings.deciding()}
    record |= {"n_subjects": len(subjects), "best_step": 0, "curves": None, "parameters": []}
    names = parameters.tunable(start, settings.freeze)
    if settings.trainer.get("deterministic") is True:
        names = [name for name in names if not name.endswith(POSITION_EMBEDDINGS)]
    rules = parameters.rules_for(start, names)
    if not rules:
        return start, record | {"reason": "the feature model has no parameter that is free to move"}
    n_parameters = sum(start.get_parameter(name).numel() for name in rules)
    fraction = 0 if uses_all_stimuli(subjects, head, n_parameters, settings) else settings.validation_fraction
    try:
        split = split_trials(subjects, fraction, settings.seed)
    except TooFewStimuliError as error:
        return start, record | {"reason": f"there are too few stimuli to tell whether it helps: {error}"}
    if not split.validation and settings.max_steps is None:
        settings = replace(settings, max_steps=safe_steps(split.n_training))
        record["settings"] = settings.deciding()

    with torch.enable_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore", BrainencWarning)  # the final fit says the same, once
        if settings.n_processes > 1:
            tuned, outcome = _train_in_processes(start, rules, head, split, settings)
        else:
            tuned, outcome = _train(start, rules, head, split, settings)
    record |= outcome | {"n_training_stimuli": split.n_training, "n_validation_stimuli": len(split.validation_rows)}
    if record["improved"]:
        mark_tuned(tuned, split.identities)
        record["parameters"] = parameters.movements(start, tuned, rules)
    return tuned if record["improved"] else start, record | {"seconds": time.perf_counter() - started}


def _train_in_processes(
    start: nn.Module, rules: Mapping[str, ParameterRule], head: Head, split: Split, settings: FinetuneSettings
) -> tuple[nn.Module, dict[str, Any]]:
    device = device_of(start)
    count = settings.n_processes
    budget = memory.budget()
    on_cpu = copy.deepcopy(start).cpu()
    names = list(rules)
    split = replace(split, stimuli=as_stimuli(np.asarray(split.stimuli)))  # open files cannot be handed over

    def work() -> tuple[dict[str, Any], dict[str, Any]]:
        from brainenc.training.joining import joined_fabric

        fabric = joined_fabric(device.type, "torchrun", count, count, device.index or 0)
        with resources(memory=budget, fabric=fabric), without_warnings():
            here = on_cpu.to(fabric.device)
            tuned, outcome = _train(here, parameters.rules_for(here, names), head, split, settings)
        return tuned.cpu().state_dict(), outcome

    state, outcome = run_in_processes(work, count)
    tuned = copy.deepcopy(start)
    tuned.load_state_dict(state)
    return tuned, outcome


def _train(
    start: nn.Module, rules: Mapping[str, ParameterRule], head: Head, split: Split, settings: FinetuneSettings
) -> tuple[nn.Module, dict[str, Any]]:
    # Lightning takes seconds to load.
    from brainenc.finetuning.lightning_module import CURVES, ENDINGS, Finetuning, FinetuningOnAll
    from brainenc.training.loop import train

    working = copy.deepcopy(start).eval()  # dropout and batch statistics would make the two passes disagree
    for name, parameter in working.named_parameters():
        parameter.requires_grad_(name in rules)
    with suited_to(device_of(start)):
        passes = FeaturePasses(working, split.stimuli)
    passes.dtype = torch.float64 if settings.precision == "64-true" else None
    require_finite(passes.constant(np.arange(2)), "features")
    objective = (
        Joint(head, split, settings, passes) if settings.objective == "joint" else ClosedForm(head, split, settings)
    )
    if not split.validation and not beats_chance(objective, passes):
        return start, {"improved": False, "reason": "it predicts no better than with the stimuli shuffled"}
    module = (Finetuning if split.validation else FinetuningOnAll)(passes, rules, objective)
    checkpoint = _checkpoint(start, head, split, settings)
    with suited_to(device := device_of(start)):
        train(module, settings.n_steps + 1, device, "fine-tuning", checkpoint, options=settings.trainer)

    tuned = copy.deepcopy(start)
    for name, best in zip(rules, module.best.buffers(), strict=True):
        tuned.get_parameter(name).data.copy_(best)
    rows = module.curves[~module.curves[:, 0].isnan()].T.tolist()
    curves = {
        name: [value if math.isfinite(value) else None for value in row] for name, row in zip(CURVES, rows, strict=True)
    }
    outcome = {"best_step": int(module.best_step), "ending": ENDINGS[int(module.ending)]}
    outcome["curves"] = curves | {"step": [int(step) for step in rows[0]]}
    reason = _why_not(outcome, bool(split.validation))
    if reason is None and not isinstance(head, Ridge) and not _helps_own_head(start, tuned, head, objective):
        reason = f"it helped a ridge head on the validation stimuli, but not the {type(head).__name__} head"
    return tuned, outcome | {"improved": reason is None, "reason": reason}


def _why_not(outcome: dict[str, Any], is_validated: bool) -> str | None:
    if outcome["best_step"]:
        return None
    if outcome["ending"] == "diverged":
        return "the features or their gradients became NaN or inf; check the module, or lower learning_rate"
    if not is_validated:
        return "no step lowered the held-out error"
    if not any(gain and gain > 0 for gain in outcome["curves"]["validation_gain_over_mean"]):
        return "no step predicted the validation stimuli better than the voxels' means do"
    return "no step clearly beat it on the validation stimuli"


def _helps_own_head(start: nn.Module, tuned: nn.Module, head: Head, objective: ClosedForm) -> bool:
    split = objective.split
    judge = Judge(objective.split)
    errors = []
    for module in (start, tuned):
        features = FeaturePasses(copy.deepcopy(module).eval(), split.stimuli).constant(np.arange(len(split.stimuli)))
        of_subjects = []
        for subject, (trials, weighting) in enumerate(zip(split.training, objective.weightings, strict=True)):
            fitted = copy.deepcopy(head)
            fitted.connect(module, tuple(split.stimuli.shape))
            fitted.fit(of_trials(features, trials.stimulus), trials.responses, trials.groups)
            of_subjects.append(judge.errors(subject, fitted, features[split.n_training :], weighting.weights(fitted)))
        errors.append(of_subjects)
    return on_first_process(lambda: judge.over_start(*errors).mean > 0)


def _checkpoint(start: nn.Module, head: Head, split: Split, settings: FinetuneSettings) -> Path | None:
    """Name the checkpoint after all that decides the result, so that only the very same run resumes from it."""
    if settings.checkpoints is None:
        return None
    described = (__version__, settings.deciding(), storage.describe(start), repr(start), head.settings())
    is_free = [parameter.requires_grad for parameter in start.parameters()]
    trials = [torch.as_tensor(values) for side in split.training + split.validation for values in vars(side).values()]
    name = digest(described, is_free, split.identities.tolist(), *start.state_dict().values(), *trials)
    return Path(settings.checkpoints).expanduser() / f"finetune_{name[:16]}.ckpt"
