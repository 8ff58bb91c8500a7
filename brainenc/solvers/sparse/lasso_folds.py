"""Cross-validating the Lasso with all folds of a voxel on their paths at once.

For a few voxels a step costs little more than starting its operations, so taking the folds in turn multiplies the time.
Together they also show at once when the error has stopped falling. Path k belongs to voxel k // n_folds and to fold
k % n_folds. All share the features, and each sees only its training rows, centred anew.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core.arrays import cast_like, to_finest_float, to_float64, to_numpy
from brainenc.core.memory import cache_chunks
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.ridge.spectrum import without_constant
from brainenc.solvers.sparse.homotopy import Design, Homotopy, combine, follow, repays_gram
from brainenc.solvers.sparse.lasso import FEWEST_FLOAT32_VALUES
from brainenc.solvers.sparse.paths import n_to_try

FEW_SAMPLES = 400  # a product with the features then costs no more than reading rows of their Gram matrix
CACHES_A_BATCH = 3  # larger batches than those of one fit, since most of these paths end early


class _FoldDesign(Design):
    """`is_seen` (n_folds, n) marks the training rows. `constant` (n,) is what the intercept fits."""

    def __init__(self, columns: Tensor, is_seen: Tensor, constant: Tensor) -> None:
        super().__init__(columns, None)
        self.is_seen = is_seen
        self._constant = constant
        self._averaging = is_seen * constant / (is_seen @ constant.square())[:, None]

    def centred(self, paths: Tensor, vectors: Tensor) -> Tensor:
        """Subtract from vectors (batch, n) the means of each path's training rows."""
        means = (self._averaging[paths % len(self.is_seen)] * vectors).sum(1, keepdim=True)
        return torch.addcmul(vectors, means, self._constant, value=-1)

    def seen(self, voxels: Tensor, vectors: Tensor) -> Tensor:
        return self.centred(voxels, vectors).mul_(self.is_seen[voxels % len(self.is_seen)])


def suits_all_folds(x: Tensor, n_voxels: int) -> bool:
    """Tell whether one pass for all folds beats a Gram matrix for each, for features (n, n_features)."""
    n, n_features = x.shape
    return n <= FEW_SAMPLES or not repays_gram(n_features, n, n_voxels, x.element_size())


def errors_of_all_folds(x: Tensor, y: Tensor, folds: list[Tensor], grid: Tensor, shortest: Tensor) -> Tensor:
    """Compute mean held-out squared errors, shaped like `grid`, at least as far as `n_to_try` needs them; then inf."""
    n_folds = len(folds)
    x = x if x.numel() >= FEWEST_FLOAT32_VALUES else to_float64(x)
    fold_of_trial = np.empty(len(x), np.int64)
    for number, fold in enumerate(folds):
        fold_of_trial[to_numpy(fold)] = number
    repeats = Repeats.among(x, fold_of_trial)
    fold_of_row = fold_of_trial[repeats.first.numpy()]
    # Which rows each fold trains on, (n_folds, n).
    is_seen = cast_like(torch.from_numpy(fold_of_row != np.arange(n_folds)[:, None]), x)
    columns = repeats.merged(functional.pad(x - x[0], (0, 1))).T.contiguous()
    constant = repeats.constant(x)
    design = _FoldDesign(without_constant(columns.T, constant).T, is_seen, constant[:, 0])

    trials = cast_like(y, x)
    rows = repeats.merged(trials)
    responses = rows.T.repeat_interleave(n_folds, 0)  # (n_paths, n)
    n_seen = grid.new_tensor([len(x) - len(fold) for fold in folds])
    # Each path's penalties λ = alpha n, (n_paths, n_penalties).
    floors = cast_like((grid[:, None] * n_seen[:, None]).flatten(0, 1), to_finest_float(x[0]))
    squares = torch.full_like(floors, torch.inf)
    by_voxel = squares.view(len(grid), n_folds, -1)
    lowest = torch.zeros_like(floors[:, 0])
    position = torch.zeros_like(lowest, dtype=torch.int64)
    shortest = shortest.to(x.device)

    def step(path: Homotopy) -> Tensor:
        paths = path.voxels
        place = paths, position[paths]
        arrived = path.advance(design, floors[place].maximum(lowest[paths]))
        # Residuals of all rows, of which the held-out ones count.
        residuals = design.centred(paths, responses[paths] - combine(columns, path.active, path.weights))
        held_out = (residuals.square_() * (1 - is_seen[paths % n_folds])).sum(1)
        squares[place] = torch.where(arrived, held_out.to(squares), torch.inf)
        position[paths] += arrived
        # A voxel is done once all its folds have passed the penalties that can still win.
        voxels = paths // n_folds
        n_reached = position.view(-1, n_folds).amin(1)[voxels]
        n_needed = n_to_try(by_voxel[voxels].sum(1), shortest[voxels])
        return (n_reached >= n_needed) | (position[paths] >= grid.shape[1])

    order = grid[:, 0].argsort().to(x.device)  # voxels alike in strength have paths alike in length
    each_fold = torch.arange(n_folds, device=x.device)
    for part in cache_chunks(len(order), 3 * n_folds * columns[:, 0].nbytes / CACHES_A_BATCH, x.device):
        paths = (n_folds * order[part, None] + each_fold).flatten()
        start = Homotopy.start(design, paths, design.seen(paths, responses[paths]))
        lowest[paths] = (start.penalty * design.tolerances.penalty).clamp_min(torch.finfo(x.dtype).tiny)
        list(follow(design, start, step, grid.shape[1]))
    total = by_voxel.sum(1) + repeats.within(trials, rows)[:, None]
    return cast_like(total / len(x), grid).nan_to_num(torch.inf, torch.inf)
