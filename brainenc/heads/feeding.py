"""Handing a head its training features: in batches, as one array, or as delayed copies that are never made."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import cast_like
from brainenc.core.disk import page_out
from brainenc.core.memory import chunks, largest_array
from brainenc.data.splits import first_rows, group_codes
from brainenc.data.stimuli import Readable, Stimuli, StimulusView, as_stimuli
from brainenc.evaluation.repeats import average_repeats
from brainenc.features.base import as_feature_model
from brainenc.features.layout import FeatureLayout
from brainenc.heads.base import Head, holds_all_features, training_features
from brainenc.solvers.delayed_copies import DelayedCopies

FEWEST_TO_AVERAGE = 100  # distinct stimuli
FLOAT_BYTES = 4

Batches = Iterable[tuple[slice, Tensor]]


@dataclass(frozen=True)
class HeadInputs:
    """`stimuli` (n, ...) with their fingerprints (n,), `responses` (n, n_voxels), and `groups` (n,) or None."""

    stimuli: Stimuli
    identities: np.ndarray
    responses: Tensor
    groups: Any

    def averaged(self) -> Self:
        """Take the means of repeated stimuli, if there are enough distinct ones."""
        distinct = first_rows(self.identities)
        if not FEWEST_TO_AVERAGE <= len(distinct) < len(self.stimuli):
            return self
        means = cast_like(average_repeats(self.responses, self.identities), self.responses)
        return type(self)(StimulusView(self.stimuli, distinct), self.identities[distinct], means, self.groups[distinct])


def fit_head(head: Head, features: nn.Module, trials: HeadInputs, batches_of: Callable[[Stimuli], Batches]) -> None:
    """Fit a head to the `features`. They are computed once for each distinct stimulus, if the head holds them all."""
    if not holds_all_features(head):
        head.fit_batches(batches_of(trials.stimuli), trials.responses, trials.groups)
        return
    n = len(trials.stimuli)
    distinct = first_rows(trials.identities)
    has_repeats = len(distinct) < n
    stimuli = StimulusView(trials.stimuli, distinct) if has_repeats else trials.stimuli
    numbers = torch.from_numpy(group_codes(trials.identities, n))  # each trial's place among the distinct stimuli
    parts = batches_of(stimuli)
    if (copies := delayed_copies(head, features, stimuli, parts)) is not None:
        head.fit(copies.take(numbers) if has_repeats else copies, trials.responses, trials.groups)
        return
    values = training_features(head, parts, n)
    if has_repeats:
        _repeat_in_place(values, numbers.to(values.device))
    head.fit(values, trials.responses, trials.groups)


def delayed_copies(head: Head, features: nn.Module, stimuli: Readable, parts: Batches) -> DelayedCopies | None:
    """Join the batches of some stimuli's delayed features without their copies, if the head can fit to that.

    Otherwise, and if even one copy belongs on the disk, it gives None and leaves the batches unread.
    """
    if not vars(type(head)).get("_fits_without_copies"):
        return None
    stimuli = as_stimuli(stimuli)
    if (volumes := as_feature_model(features).delayed_volumes(stimuli)) is None or len(stimuli) < 2:
        return None
    widths = [stack.width // volumes.shape[1] for stack in FeatureLayout(features, stimuli.shape).stacks]
    if head.fits_from_disk and len(np.unique(volumes)) * sum(widths) * FLOAT_BYTES > largest_array():
        return None
    return DelayedCopies.gathered(parts, volumes, widths)


def _repeat_in_place(features: Tensor, numbers: Tensor) -> None:
    """Give each trial the features of its stimulus. Those of the distinct stimuli lie in the first rows."""
    # From the last trial back, since no trial's stimulus has a higher number than its row.
    for rows in reversed(chunks(len(features), features[0].nbytes)):
        features[rows] = features[numbers[rows]]
        page_out(features)
