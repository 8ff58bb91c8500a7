"""What is lost when the held-out images are shifted (Güçlü and van Gerven 2014, figure 9)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import as_responses, as_tensor, require_paired, seeded, to_numpy
from brainenc.core.errors import InputError, positive_numbers
from brainenc.data.batches import batches, fingerprints
from brainenc.data.frames import present_frames
from brainenc.data.stimuli import as_stimuli
from brainenc.decoding.contest import NothingToIdentifyError
from brainenc.decoding.identification import Identification, IdentificationSettings, identify_predicted
from brainenc.evaluation import coefficient_of_determination
from brainenc.evaluation.held_out import HeldOut
from brainenc.evaluation.resampling import Resampling, of_each_replicate
from brainenc.evaluation.summaries import resampled_score, resampling_of
from brainenc.model import EncodingModel
from brainenc.probing.canvas import Canvas

USUAL_SHIFTS = (0.02, 0.04, 0.08, 0.16)  # of the longer side; the second is the paper's 0.8° in 20°


@dataclass(frozen=True)
class HeldOutSet:
    """A model, with stimuli that it was not fitted to.

    Attributes:
        model: the fitted model.
        stimuli: (n, ...), all distinct.
        responses: (n, n_voxels), as measured.
        baseline: (n, n_voxels) what fitted drift and confounds add to the predictions; by default nothing.
    """

    model: EncodingModel
    stimuli: Any
    responses: Any
    baseline: Any = None

    def with_baseline(self, predicted: Tensor) -> Tensor:
        """Bring predictions to the level of the responses.

        Args:
            predicted: (n, n_voxels), on the CPU.

        Returns:
            (n, n_voxels).
        """
        return predicted if self.baseline is None else predicted + as_responses(self.baseline).to(predicted)


@dataclass(frozen=True)
class ShiftTolerance:
    """How a model fares as the images move.

    Attributes:
        shifts: (n_shifts,) whole pixels, in degrees or longer sides. The first is 0.
        scores: coefficients of determination (n_shifts, n_voxels).
        identification: among the shifted images and any candidates, for each shift; None if there is none.
        resampling, replicates: of the stimuli, and the scores (n_shifts, n_replicates, n_voxels) under it.
    """

    shifts: np.ndarray
    scores: np.ndarray
    identification: list[Identification | None]
    resampling: Resampling | None = None
    replicates: np.ndarray | None = None

    def standard_errors(self, voxels: np.ndarray) -> list[float]:
        """Find the errors of a mean score, from resampling the stimuli.

        Args:
            voxels: (n_voxels,) marks those to average.

        Returns:
            One error for each shift.
        """
        if self.resampling is None or self.replicates is None:
            return [np.nan] * len(self.shifts)
        return [self.resampling.error(of_each_replicate(np.mean, scores[:, voxels])) for scores in self.replicates]


def shift_tolerance(
    sets: HeldOutSet | Sequence[HeldOutSet],
    shifts: Any = None,
    *,
    n_voxels: int = 500,
    field_of_view: float | None = None,
    seed: int = 0,
    rank_by: str = "cv_score",
    candidates: Any = None,
) -> ShiftTolerance:
    """Move each image left, right, up or down at random, over the background, and score it against its responses.

    Args:
        sets: held-out data. Several are pooled, as folds.
        shifts: (n_shifts,) in degrees or longer sides; by default 2, 4, 8 and 16 % of the side.
        n_voxels, rank_by, candidates: as for `IdentificationSettings`. The candidates are not shifted.
        field_of_view: degrees across the longer side; by default the model's, if it has one.
        seed: for the directions and the resampling.

    Returns:
        Scores and identification at each shift.
    """
    sets = [sets] if isinstance(sets, HeldOutSet) else sets
    canvas = Canvas.of(sets[0].model, field_of_view)
    rng = seeded(seed)
    lengths = np.multiply(USUAL_SHIFTS, canvas.side) if shifts is None else np.array(positive_numbers("shifts", shifts))
    if lengths.max() >= canvas.side:
        raise InputError(f"shifts are {canvas.unit}, and must be less than the image's {canvas.side:g}")
    pixels = np.unique([0, *(lengths / canvas.pixel).round().clip(1).astype(int)])
    measured = [as_responses(part.responses).cpu() for part in sets]
    directions = [rng.integers(4, size=len(responses)) for responses in measured]
    # Among candidates, fingerprints keep a target from being its own rival.
    identities = [
        np.arange(len(responses)) if candidates is None else fingerprints(as_stimuli(part.stimuli))
        for part, responses in zip(sets, measured, strict=True)
    ]
    scores = []
    outcomes = []
    replicates = []
    resampling = None
    for distance in pixels.tolist():
        predicted = []
        parts = []
        for part, responses, ways, targets in zip(sets, measured, directions, identities, strict=True):
            stimuli = as_stimuli(part.stimuli)
            background = Canvas.of(part.model).background
            require_paired(stimuli.shape, responses.shape)
            moved = (_shifted(batch, distance, ways[rows], background) for rows, batch in batches(stimuli))
            evoked = torch.cat([part.model.predict(batch).cpu() for batch in moved])
            predicted.append(part.with_baseline(evoked))
            try:
                rows = np.arange(len(responses))
                settings = IdentificationSettings(n_voxels, candidates, rank_by=rank_by)
                parts.append(identify_predicted(part.model, responses, predicted[-1], targets, rows, settings))
            except NothingToIdentifyError:
                continue
        held_out = HeldOut.of_rows(to_numpy(torch.cat(measured)), to_numpy(torch.cat(predicted)))
        scores.append(to_numpy(coefficient_of_determination(held_out.measured, held_out.predicted)))
        if resampling is None:
            resampling = replace(resampling_of(held_out, held_out.is_serial(), seed), cross_validated=len(sets) > 1)
        replicates.append(resampled_score(held_out, "coefficient_of_determination", resampling))
        outcomes.append(Identification.pooled(parts) if parts else None)
    return ShiftTolerance(pixels * canvas.pixel, np.stack(scores), outcomes, resampling, np.stack(replicates))


def _shifted(batch: Tensor, distance: int, directions: np.ndarray, background: float) -> Tensor:
    moved = as_tensor(batch, "stimuli").clone()
    for image, way in zip(moved, directions.tolist(), strict=True):
        axis = -1 - way // 2
        step = min(distance, image.shape[axis])
        image.copy_(image.roll(step if way % 2 else -step, axis))
        image.narrow(axis, 0 if way % 2 else image.shape[axis] - step, step).fill_(background)
    if batch.ndim < 4:
        return moved
    return torch.where(present_frames(batch).view(*batch.shape[:2], *[1] * (batch.ndim - 2)), moved, batch)
