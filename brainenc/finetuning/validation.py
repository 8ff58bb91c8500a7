"""Judging tuned features against the starting ones, on stimuli that neither they nor the heads were fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from torch import Tensor

from brainenc.data.splits import first_rows
from brainenc.evaluation import average_repeats
from brainenc.evaluation.resampling import error_of_mean
from brainenc.finetuning.split import Split
from brainenc.heads import Head

# One-sided. It is lenient because a step that only seems better is about as good as the start.
CONFIDENCE = 0.75
FEW_STIMULI = 16
CONFIDENCE_OF_FEW = 0.95
# Many parameters, such as a network's, are more often harmed than helped by a small set.
FEW_FOR_MANY_PARAMETERS = 50  # validation stimuli
CONFIDENCE_OF_MANY_PARAMETERS = 0.995


@dataclass(frozen=True)
class Errors:
    """One subject's squared errors (n_stimuli, n_voxels) as shares of variance, and its voxels' weights (n_voxels,)."""

    squares: Tensor
    weights: Tensor


@dataclass(frozen=True)
class Gain:
    """A weighted mean over voxels of the rise in explained variance, with its standard error over stimuli."""

    mean: float
    standard_error: float
    n_stimuli: int

    def is_clear(self, has_many_parameters: bool = False) -> bool:
        confidence = CONFIDENCE_OF_FEW if self.n_stimuli < FEW_STIMULI else CONFIDENCE
        if has_many_parameters and self.n_stimuli < FEW_FOR_MANY_PARAMETERS:
            confidence = CONFIDENCE_OF_MANY_PARAMETERS
        return bool(self.mean > special.stdtrit(self.n_stimuli - 1, confidence) * self.standard_error + 1e-6)


class Judge:
    def __init__(self, split: Split) -> None:
        self._n_stimuli = len(split.validation_rows)
        self._rows = []
        self._measured = []
        self._variances = []
        self._of_means = []
        for training, trials in zip(split.training, split.validation, strict=False):
            self._rows.append(torch.from_numpy(trials.stimulus[first_rows(trials.stimulus)] - split.n_training))
            self._measured.append(average_repeats(trials.responses, trials.stimulus).float())
            variance, mean = (values.float() for values in torch.var_mean(training.responses, 0, correction=0))
            self._variances.append(torch.where(variance > 0, variance, torch.inf))
            self._of_means.append((self._measured[-1] - mean).square() / self._variances[-1])

    @property
    def shapes(self) -> list[torch.Size]:
        return [measured.shape for measured in self._measured]

    def errors(self, subject: int, head: Head, features: Tensor, weights: Tensor) -> Errors:
        """Compute one subject's validation errors. `features` are those of all validation stimuli."""
        predicted = head.predict(features[self._rows[subject].to(features.device)]).float().cpu()
        return Errors((predicted - self._measured[subject]).square() / self._variances[subject], weights.float().cpu())

    def over_start(self, start: Sequence[Errors], tuned: Sequence[Errors]) -> Gain:
        """Compute the gain over the starting model.

        Both models' voxel weights count alike, since each overfits its own.
        """
        pairs = zip(start, tuned, strict=True)
        return self._gain([Errors(old.squares - new.squares, old.weights + new.weights) for old, new in pairs])

    def over_mean(self, tuned: Sequence[Errors]) -> Gain:
        """Compute the gain over predicting each voxel's training mean."""
        pairs = zip(self._of_means, tuned, strict=True)
        return self._gain([Errors(of_mean - errors.squares, errors.weights) for of_mean, errors in pairs])

    def _gain(self, differences: Sequence[Errors]) -> Gain:
        by_stimulus = np.zeros(self._n_stimuli)
        total = 0.0
        for rows, difference in zip(self._rows, differences, strict=True):
            by_stimulus[rows.numpy()] += (difference.squares @ difference.weights).numpy() / len(rows)
            total += float(difference.weights.sum())
        by_stimulus /= total or 1
        return Gain(float(by_stimulus.sum()), error_of_mean(by_stimulus) * self._n_stimuli, self._n_stimuli)
