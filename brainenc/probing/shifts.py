"""What is lost when the held-out images are shifted (Güçlü and van Gerven 2014, figure 9)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, as_tensor, require_paired, to_numpy
from brainenc.core.errors import InputError, positive_numbers, whole_number
from brainenc.data.frames import present_frames
from brainenc.data.stimuli import as_stimuli, batches
from brainenc.decoding.contest import NothingToIdentifyError
from brainenc.decoding.identification import Identification, IdentificationSettings, identify_predicted
from brainenc.evaluation.held_out import HeldOut
from brainenc.evaluation.resampling import Resampling, over_voxels
from brainenc.evaluation.scores import coefficient_of_determination
from brainenc.evaluation.summaries import resampled_score, resampling_of
from brainenc.model import EncodingModel
from brainenc.probing.canvas import Canvas

USUAL_SHIFTS = (0.02, 0.04, 0.08, 0.16)  # of the longer side; the second is the paper's 0.8° in 20°


@dataclass(frozen=True)
class HeldOutSet:
    """Distinct `stimuli` (n, ...) that `model` was not fitted to, and their measured `responses` (n, n_voxels)."""

    model: EncodingModel
    stimuli: Any
    responses: Any


@dataclass(frozen=True)
class ShiftTolerance:
    """For each of `shifts`, the first of which is 0: the coefficients of determination (n_shifts, n_voxels), and the
    identification among the shifted images, or None if there is none. Shifts are whole pixels, in the model's unit."""

    shifts: np.ndarray
    scores: np.ndarray
    identification: list[Identification | None]
    resampling: Resampling | None = None
    replicates: np.ndarray | None = None

    def standard_errors(self, voxels: np.ndarray) -> list[float]:
        """For each shift, that of the mean score of the `voxels` marked (n_voxels,), from resampling the stimuli."""
        if self.resampling is None or self.replicates is None:
            return [np.nan] * len(self.shifts)
        return [self.resampling.error(over_voxels(np.mean, scores[:, voxels])) for scores in self.replicates]


def shift_tolerance(
    sets: HeldOutSet | Sequence[HeldOutSet],
    shifts: Any = None,
    *,
    n_voxels: int = 500,
    field_of_view: float | None = None,
    seed: int = 0,
    rank_by: str = "cv_score",
) -> ShiftTolerance:
    """Each image moves left, right, up or down at random, over the background. Several sets are pooled, as folds.

    `n_voxels` and `rank_by` are those of `IdentificationSettings`.
    """
    sets = [sets] if isinstance(sets, HeldOutSet) else sets
    canvas = Canvas.of(sets[0].model, field_of_view)
    rng = np.random.default_rng(whole_number("seed", seed, minimum=0))
    lengths = np.multiply(USUAL_SHIFTS, canvas.side) if shifts is None else np.array(positive_numbers("shifts", shifts))
    if lengths.max() >= canvas.side:
        raise InputError(f"shifts are {canvas.unit}, and must be less than the image's {canvas.side:g}")
    pixels = np.unique([0, *(lengths / canvas.pixel).round().clip(1).astype(int)])
    measured = [as_responses(own.responses).cpu() for own in sets]
    directions = [rng.integers(4, size=len(own)) for own in measured]
    scores = []
    outcomes = []
    replicates = []
    resampling = None
    for distance in pixels.tolist():
        predicted = []
        parts = []
        for own, responses, ways in zip(sets, measured, directions, strict=True):
            stimuli = as_stimuli(own.stimuli)
            background = Canvas.of(own.model).background
            require_paired(stimuli.shape, responses.shape)
            moved = (_shifted(batch, distance, ways[rows], background) for rows, batch in batches(stimuli))
            predicted.append(torch.cat([own.model.predict(batch).cpu() for batch in moved]))
            try:
                rows = np.arange(len(responses))
                settings = IdentificationSettings(n_voxels, rank_by=rank_by)
                parts.append(identify_predicted(own.model, responses, predicted[-1], rows, rows, settings))
            except NothingToIdentifyError:
                continue
        scores.append(to_numpy(coefficient_of_determination(torch.cat(measured), torch.cat(predicted))))
        held_out = HeldOut.of_rows(to_numpy(torch.cat(measured)), to_numpy(torch.cat(predicted)))
        resampling = resampling or replace(
            resampling_of(held_out, held_out.is_serial(), seed), cross_validated=len(sets) > 1
        )
        replicates.append(resampled_score(held_out, "coefficient_of_determination", resampling))
        outcomes.append(Identification.pooled(parts) if parts else None)
    return ShiftTolerance(pixels * canvas.pixel, np.stack(scores), outcomes, resampling, np.stack(replicates))


def _shifted(batch: Tensor, distance: int, directions: np.ndarray, background: float) -> Tensor:
    moved = as_tensor(batch, "stimuli").clone()
    for image, way in zip(moved, directions.tolist(), strict=True):
        axis = -1 - way // 2
        step = min(distance, image.shape[-1 - way // 2])
        image.copy_(image.roll(step if way % 2 else -step, axis))
        image.narrow(axis, 0 if way % 2 else image.shape[axis] - step, step).fill_(background)
    if batch.ndim < 4:
        return moved
    return torch.where(present_frames(batch).view(*batch.shape[:2], *[1] * (batch.ndim - 2)), moved, batch)
