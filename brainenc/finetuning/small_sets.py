"""Fine-tuning a few parameters on all of a small set, which cannot spare stimuli for validation."""

from collections.abc import Sequence

import numpy as np
import torch

from brainenc.core.blocks import on_first_process
from brainenc.core.errors import InputError
from brainenc.data.batches import fingerprints
from brainenc.data.dataset import Dataset
from brainenc.finetuning.objectives import ClosedForm, of_trials
from brainenc.finetuning.passes import FeaturePasses
from brainenc.finetuning.settings import FinetuneSettings
from brainenc.heads.base import Head
from brainenc.heads.ridge import Ridge

SMALL_SET = range(40, 121)  # distinct stimuli
FEW_PARAMETERS = 64
STIMULI_A_STEP = 20
MOST_STEPS = 15
N_SHUFFLES = 499


def uses_all_stimuli(subjects: Sequence[Dataset], head: Head, n_parameters: int, settings: FinetuneSettings) -> bool:
    """Decide whether to go without validation stimuli."""
    is_possible = settings.objective == "closed_form" and isinstance(head, Ridge)
    if settings.validation == "none" and not is_possible:
        raise InputError("validation=none needs the closed_form objective and a Ridge head")
    if settings.validation != "auto":
        return settings.validation == "none"
    if not is_possible or n_parameters > FEW_PARAMETERS:
        return False
    return len(np.unique(np.concatenate([fingerprints(subject.training.stimuli) for subject in subjects]))) in SMALL_SET


def safe_steps(n_stimuli: int) -> int:
    """Choose how many steps to take without validation.

    On real responses the first few steps help new stimuli, and later ones fit the noise, the sooner the smaller the
    set is. Validation cannot find that point: at this size its error is larger than the gain.
    """
    return min(max(1, n_stimuli // STIMULI_A_STEP), MOST_STEPS)


@torch.no_grad()
def beats_chance(objective: ClosedForm, passes: FeaturePasses) -> bool:
    """Test whether the starting features do better than with their stimuli in each of 499 random orders.

    Steps raise the objective even on noise, so it cannot be its own judge.
    """
    features = passes.constant(np.arange(objective.split.n_training))
    rng = np.random.default_rng([objective.settings.seed, 5])

    def beats_all() -> bool:
        real = objective.of_features(features, passes)
        shuffled = (of_trials(features, rng.permutation(len(features))) for _ in range(N_SHUFFLES))
        return all(real > objective.of_features(in_disorder, passes) for in_disorder in shuffled)

    return on_first_process(beats_all)
