"""How much each voxel counts.

A voxel's gain g is the share of its variance by which the head beats its mean on held-out training trials. Choosing
a penalty lets pure noise gain a few times 1/n. So a voxel weighs g² / (g² + c²), with c a little above that: next to
nothing if its gain may be chance, and as much as any other once it clearly is not.
"""

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import cast_like
from brainenc.finetuning.split import SubjectTrials
from brainenc.heads import Head, Ridge

CHANCE_GAIN = 8.0  # over the number of distinct stimuli


class VoxelWeighting:
    def __init__(self, trials: SubjectTrials, criterion: str, n_folds: int, n_voxels: int | None) -> None:
        self._chance = CHANCE_GAIN / len(np.unique(trials.stimulus))
        self._n_voxels = n_voxels
        nothing = trials.responses.new_zeros(len(trials.responses), 1)
        mean_only = Ridge(1.0, n_folds=n_folds)
        self._null_errors = mean_only.fit_and_validate(nothing, trials.responses, trials.groups, criterion)

    def merits(self, errors: Tensor) -> Tensor:
        """Turn held-out errors (n_voxels,) into merits, whose slopes in the gains are the voxels' weights."""
        gains = self._gains(errors)
        return gains - self._chance * torch.atan(gains / self._chance)

    def weights(self, head: Head) -> Tensor:
        """Weigh the voxels (n_voxels,) from 0 to 1, by a fitted head's own cross-validation."""
        squares = self._gains(held_out_errors(head)).square()
        return squares / (squares + self._chance**2)

    def _gains(self, errors: Tensor) -> Tensor:
        gains = (cast_like(self._null_errors, errors) - errors).relu()
        if self._n_voxels is None or self._n_voxels >= len(gains):
            return gains
        return gains * torch.zeros_like(gains).index_fill_(0, gains.topk(self._n_voxels).indices, 1)


def held_out_errors(head: Head) -> Tensor:
    """Give a head's held-out errors (n_voxels,) as shares of variance, and inf for a voxel that was not fitted."""
    return (1 - head.cv_score).nan_to_num(torch.inf, torch.inf)
