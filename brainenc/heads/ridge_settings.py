"""What the ridge heads share: a grid of penalties, and the validation that chooses among them."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import CPU, Labels
from brainenc.core.errors import flag, one_of, whole_number
from brainenc.heads.penalties import count_groups, fold_rows, penalty_list, repeats_of, resolve_cv
from brainenc.heads.vectors import LinearHead
from brainenc.solvers.delayed_copies import FeatureMatrix
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.search import Validation

CRITERIA = ("gcv", "loo", "kfold")
CHOSEN_BY = {
    "gcv": "generalised cross-validation [@golub1979]",
    "stimuli": "generalised cross-validation [@golub1979]",
    "loo": "leave-one-out cross-validation",
    "kfold": "cross-validation",
    "likelihood": "marginal likelihood",
}
FEWEST_FOR_GCV = 100  # distinct stimuli; with fewer, folds cost little


class RidgeHead(LinearHead):
    """A head that chooses each voxel's penalty from a grid."""

    def __init__(self, alphas: object, n_alphas: int, cv: str, n_folds: int, scaling: str, exhaustive: bool) -> None:
        super().__init__()
        self.alphas = penalty_list("alphas", alphas)
        self.n_alphas = whole_number("n_alphas", n_alphas, minimum=2)
        self.cv = one_of("cv", cv, ("auto", *CRITERIA))
        self.n_folds = whole_number("n_folds", n_folds, minimum=2)
        self.exhaustive = flag("exhaustive", exhaustive)
        self._use_scaling(scaling)
        self._chosen_by = "cross-validation"

    def settings(self) -> dict[str, Any]:
        return self._attributes("alphas", "n_alphas", "cv", "n_folds", "scaling", "exhaustive")

    def _note_validation(self, validation: Validation) -> None:
        """Note in words how the penalties were chosen, for the methods paragraph."""
        self._chosen_by = CHOSEN_BY[validation.criterion]
        if validation.folds is not None:
            self._chosen_by = f"{len(validation.folds)}-fold cross-validation"

    def _grid(self) -> Tensor | int:
        return self.n_alphas if self.alphas is None else torch.from_numpy(np.unique(self.alphas))[:, None]

    def _validation(self, x: FeatureMatrix, groups: Labels | None, merged_within: Labels | None) -> Validation:
        """Decide what `cv` means for features (n, n_features). Equal rows in a group of `merged_within` become one."""
        criterion = resolve_cv(self.cv, "gcv", groups, len(x))
        repeats = repeats_of(x, None if criterion == "gcv" else merged_within)
        if self.cv == "auto" and repeats.merges and FEWEST_FOR_GCV <= repeats.n_rows == count_groups(groups, len(x)):
            # GCV takes all rows to be equally noisy. Weighted ones are not, if the model misses some of the signal.
            is_even = repeats.counts.min() == repeats.counts.max()
            criterion = "stimuli" if is_even and not self.exhaustive else "loo"
        return self._validation_by(criterion, repeats, groups)

    def _validation_by(self, criterion: str, repeats: Repeats, groups: Labels | None) -> Validation:
        n_groups = count_groups(groups, repeats.n_trials)
        folds = None
        if criterion == "kfold" or (criterion == "loo" and n_groups < repeats.n_rows):
            folds = fold_rows(groups, repeats.n_trials, n_groups if criterion == "loo" else self.n_folds, CPU)
        return Validation(criterion, repeats, folds, self.exhaustive)
