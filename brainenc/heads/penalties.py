"""Penalties as users give them, the folds that choose among them, and the warning about a grid's edge."""

import numpy as np
import torch
from torch import Tensor

from brainenc.core.arrays import Labels, float64_array
from brainenc.core.errors import InputError, warn
from brainenc.data.splits import group_codes, grouped_folds
from brainenc.solvers.delayed_copies import FeatureMatrix
from brainenc.solvers.repeats import Repeats

WELL_PREDICTED = 0.1


def penalty_list(name: str, values: object, allow_nan: bool = False) -> list[float] | None:
    if values is None:
        return None
    problem = InputError(f"{name} must be one or more finite penalties of at least 0; got {values!r:.80}")
    try:
        array = np.atleast_1d(float64_array(values))
    except (TypeError, ValueError) as error:
        raise problem from error
    valid = (np.isfinite(array) & (array >= 0)) | (np.isnan(array) & allow_nan)
    if array.ndim != 1 or array.size == 0 or not valid.all():
        raise problem
    return array.tolist()


def count_groups(groups: Labels | None, n: int) -> int:
    return n if groups is None else int(group_codes(groups, n).max()) + 1


def repeats_of(features: FeatureMatrix, groups: Labels | None) -> Repeats:
    """Find the trials that can be fitted as one row, since they have the same features and no fold parts them."""
    n = len(features)
    return Repeats.none(n) if count_groups(groups, n) == n else Repeats.among(features, group_codes(groups, n))


def resolve_cv(cv: str, ungrouped: str, groups: Labels | None, n: int) -> str:
    """Resolve `cv="auto"`. `ungrouped` names the head's criterion that takes samples to be independent."""
    grouped = count_groups(groups, n) < n
    if cv == ungrouped and grouped:
        warn(f"cv={cv} ignores repeats and groups, so cv_score is too high and penalties may be too low; use cv=kfold")
    return ("kfold" if grouped else ungrouped) if cv == "auto" else cv


def fold_rows(groups: Labels | None, n: int, n_folds: int, device: torch.device) -> list[Tensor]:
    """List the samples of each fold: consecutive blocks of groups."""
    codes = np.arange(n) if groups is None else group_codes(groups, n)
    return [torch.from_numpy(fold).to(device) for fold in grouped_folds(codes, n_folds)]


def warn_at_grid_edge(alphas: list[float] | None, cv_score: Tensor, at_edge: Tensor) -> None:
    """Warn once if well-predicted voxels are `at_edge` (n_voxels,) of the user's `alphas`, or of a default grid."""
    if alphas is not None and (len(set(alphas)) == 1 or min(alphas) == 0):
        return
    good = cv_score > WELL_PREDICTED
    n_good = int(good.sum())
    n_edge = int((good & at_edge).sum())
    finding = f"{n_edge} of {n_good} well-predicted voxels chose the smallest penalty"
    if alphas is not None and n_edge:
        warn(f"{finding}, {min(alphas):.3g}; add smaller alphas")
    elif 2 * n_edge > n_good:  # a default grid ends at almost no penalty, which a few voxels pick by chance
        warn(f"{finding}; unless the data are nearly noiseless, check that repeats and runs are given as groups")
