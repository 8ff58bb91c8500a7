"""Sparse additive models by backfitting with soft thresholding (Vu et al. 2011, eq. 4.4 and figure 6).

For many voxels at once it minimises ||y - Σ f_j||² / 2 + λ Σ ||f_j||, over smooth functions f_j of single features.

A function is held as its coefficients θ in its smoother's orthonormal basis U. With r the residual of the whole model,
the smoothed partial residual is s = shrinkage * (U r + θ), and the update is θ = s (1 - λ / ||s||)₊. Most functions
stay zero, so only those near the threshold are updated (see `fixed_point.py`), and all others are checked afterwards.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from brainenc.core import memory
from brainenc.core.arrays import joined, to_finest_float
from brainenc.core.devices import add_at
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.sparse.fixed_point import backfitting_limit
from brainenc.solvers.sparse.paths import N_STEPS, BicSearch, Tally, Trace, geometric_grid
from brainenc.solvers.sparse.splines import N_KNOTS, Smoothers, evaluate

MOST_SWEEPS = 8000  # updates of all functions
NEW_CANDIDATES = 20
GROWTH = 0.3  # further candidates, for each nonzero function
NEAR = 0.92  # of the threshold
SEARCH_SLACK = 10  # models that are only compared may be this many tolerances from their limit
LONGEST_STRIDE = 0.7  # between penalties, on the way to a solution

Visit = Callable[["AdditiveModels", Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Functions:
    """Nonzero functions, ordered by voxel: whose they are, of which feature, and their splines (m, N_KNOTS)."""

    voxel: Tensor
    feature: Tensor
    knots: Tensor
    values: Tensor
    curvatures: Tensor

    def predict(self, features: Tensor, n_voxels: int) -> Tensor:
        """Sum each voxel's functions (n, n_voxels) of features (n, n_features), differentiably."""
        total = features.new_zeros(n_voxels, len(features))
        columns = features.T
        for part in memory.cache_chunks(len(self.voxel), 12 * len(features) * features.element_size(), features.device):
            splines = (spline[part].to(features) for spline in (self.knots, self.values, self.curvatures))
            feature = self.feature[part].to(features.device)
            voxel = self.voxel[part].to(features.device)
            add_at(total, 0, voxel, evaluate(*splines, columns[feature]))  # type: ignore[call-arg]
        return total.T


class AdditiveModels:
    """The models of some voxels. `screened` (batch, m) holds each one's candidates, as rows of the smoothers."""

    def __init__(self, smoothers: Smoothers, screened: Tensor, responses: Tensor) -> None:
        self.smoothers = smoothers
        self.screened = screened
        self._responses = responses
        self.residuals = responses.clone()
        self.coefficients = responses.new_zeros(*screened.shape, N_KNOTS - 1)

    def nonzero(self, rows: Tensor) -> Tensor:
        return self.coefficients[rows].any(2)

    def degrees(self, rows: Tensor, penalties: Tensor) -> Tensor:
        """Compute the effective degrees of freedom (rows,) at the thresholds λ (rows,).

        With the smoother S, the update θ = c s has the derivative (c I + (1 - c) u uᵀ) S, where c = 1 - λ / ||s|| and u
        is the direction of θ. Its trace is c tr(S) + (1 - c) uᵀSu.
        """
        voxel, slot = self.nonzero(rows).nonzero().T
        theta = self.coefficients[rows[voxel], slot]
        shrinkage = self.smoothers.shrinkage[self.screened[rows[voxel], slot]]
        length = torch.linalg.vector_norm(theta, dim=1)
        c = length / (length + penalties.to(length)[voxel])
        along_u = (shrinkage * (theta / length[:, None]).square()).sum(1).nan_to_num(1, 1)
        return add_at(length.new_zeros(len(rows)), 0, voxel, c * shrinkage.sum(1) + (1 - c) * along_u)

    def functions(self, rows: Tensor, features: Tensor) -> Functions:
        """Collect the fitted functions.

        `features` says which feature each smoother has. Voxels count as places in `rows`.
        """
        voxel, slot = self.nonzero(rows).nonzero().T
        smoothers = self.smoothers
        smoother = self.screened[rows[voxel], slot]
        theta = self.coefficients[rows[voxel], slot]
        values = (theta[:, None] @ smoothers.values[smoother])[:, 0]
        curvatures = (theta[:, None] @ smoothers.curvatures[smoother])[:, 0]
        return Functions(voxel, features[smoother], smoothers.knots[smoother], values, curvatures)

    def strengths(self, rows: Tensor) -> Tensor:
        """Compute ||s|| (rows, m) of every candidate. Each basis is read once, for all the voxels that screened it."""
        screened = self.screened[rows]
        basis = self.smoothers.basis
        residuals = self.residuals[rows]
        # Sort the pairs of a voxel and a candidate by feature, and the features by how many voxels use them.
        ordered, pairs = screened.flatten().sort()
        features, counts = ordered.unique_consecutive(return_counts=True)
        starts = counts.cumsum(0) - counts
        counts, by_count = counts.sort(descending=True)
        features = features[by_count]
        starts = starts[by_count]
        widths = counts.tolist()
        projections = residuals.new_empty(screened.numel(), N_KNOTS - 1)  # U r of each pair
        first = 0
        while first < len(widths):
            width = widths[first]
            size = max(1, memory.cache_budget(rows.device) // (3 * (width + N_KNOTS) * residuals[0].nbytes))
            part = slice(first, first + size)
            first = first + size
            steps = torch.arange(width, device=rows.device).minimum(counts[part, None] - 1)  # short rows repeat
            of_features = pairs[starts[part, None] + steps]
            gathered = residuals.index_select(0, of_features.flatten() // screened.shape[1]).unflatten(
                0, of_features.shape
            )
            projections[of_features] = (basis.index_select(0, features[part]) @ gathered.mT).mT
        # s = shrinkage * (U r + θ).
        smooths = projections.view(*screened.shape, -1).add_(self.coefficients[rows])
        return torch.linalg.vector_norm(smooths.mul_(self.smoothers.shrinkage[screened]), dim=2)

    def settle(self, rows: Tensor, candidates: Tensor, penalties: Tensor, tolerance: Tensor) -> Tensor:
        """Backfit the `candidates` (rows, m) until no function moves by `tolerance`. Returns who got there."""
        basis = self.smoothers.basis
        settled = torch.empty_like(rows, dtype=torch.bool)
        # Voxels with about as many candidates go together, each with those in its first slots.
        counts, by_count = candidates.sum(1).clamp_min(1).sort(descending=True)
        for part, width in _batches(counts.tolist(), 2 * basis[0].nbytes, rows.device):
            batch = by_count[part]
            voxels = rows[batch]
            is_candidate, slots = candidates[batch].sort(dim=1, descending=True, stable=True)
            place = voxels[:, None], slots[:, :width]
            smoothers = self.screened[place]
            bases = basis.index_select(0, smoothers.flatten()).view(len(batch), -1, basis.shape[2])
            shrinkage = self.smoothers.shrinkage[smoothers] * is_candidate[:, :width, None]
            state = self.coefficients[place], self.residuals[voxels]
            theta, settled[batch] = backfitting_limit(
                bases, shrinkage, *state, penalties[batch], tolerance[batch], MOST_SWEEPS
            )
            self.coefficients[place] = theta
            fitted = theta.view(len(batch), 1, -1) @ bases
            self.residuals[voxels] = self._responses[voxels] - fitted[:, 0]
        return settled


def _batches(widths: list[int], bytes_each: int, device: torch.device) -> Iterator[tuple[slice, int]]:
    """Cut items of descending `widths` into batches that suit the cache when padded. Yields each with its width."""
    first = 0
    while first < len(widths):
        size = memory.items_that_fit(widths[first] * bytes_each, memory.cache_budget(device))
        yield slice(first, first + size), widths[first]
        first += size


class AdditiveProblem:
    """A `SparseProblem`, whose penalties are the paper's λ over √n. So is `tolerance` a root mean square."""

    def __init__(
        self, features: Tensor, responses: Tensor, count_ended: Tally, n_screened: int, degrees: float, tolerance: float
    ) -> None:
        self._count_ended = count_ended
        self._root_n = len(features) ** 0.5
        self._tolerance = tolerance * len(features) ** 0.5
        repeats = Repeats.among(features)
        trials = responses.to(features)
        merged = repeats.merged(trials)
        self._responses = merged.T.contiguous()
        self._within = to_finest_float(repeats.within(trials, merged))
        # Build smoothers only for the features that some voxel has screened in.
        self._features, self._screened = screen(features, trials.T, n_screened).unique(return_inverse=True)
        self._smoothers = Smoothers.of(features.T[self._features], degrees, repeats)
        self._parts = memory.chunks(
            len(self._screened), 2 * self._screened.shape[1] * N_KNOTS * features.element_size()
        )
        every = torch.arange(len(self._screened), device=features.device)
        self._first_strengths = torch.cat(
            [self._models(part).strengths(every[part] - part.start) for part in self._parts]
        )
        # At the largest strength, λ keeps every function at zero.
        self.largest = to_finest_float(self._first_strengths.amax(1)) * (1 + 1e-5) / self._root_n
        self.converged = torch.ones_like(every, dtype=torch.bool)
        self.degrees = torch.zeros_like(self.largest)

    def search(self, criterion: BicSearch) -> None:
        grid = geometric_grid(self.largest)

        def visit(models: AdditiveModels, rows: Tensor, voxels: Tensor, position: Tensor) -> Tensor:
            squares = self._training_squares(models, rows, voxels)
            counts = models.nonzero(rows).sum(1)
            penalties = grid[voxels, position]
            degrees = models.degrees(rows, penalties * self._root_n)
            return criterion.record(voxels, *(values[:, None] for values in (penalties, squares, counts, degrees)))

        self._follow(grid, torch.where(self.largest > 0, N_STEPS, 1), visit)

    def trace(self, grid: Tensor, lengths: Tensor, held_out: tuple[Tensor, Tensor] | None = None) -> Trace:
        trace = Trace.on(grid)

        def visit(models: AdditiveModels, rows: Tensor, voxels: Tensor, position: Tensor) -> Tensor:
            trace.counts[voxels, position] = models.nonzero(rows).sum(1)
            if held_out is None:
                trace.squares[voxels, position] = self._training_squares(models, rows, voxels).to(grid)
                trace.degrees[voxels, position] = models.degrees(rows, grid[voxels, position] * self._root_n).to(grid)
            else:
                errors = held_out[1][:, voxels] - models.functions(rows, self._features).predict(held_out[0], len(rows))
                trace.squares[voxels, position] = errors.square().sum(0).to(grid)
            return torch.zeros_like(rows, dtype=torch.bool)

        self._follow(grid, lengths, visit)
        return trace

    def solve(self, penalties: Tensor) -> tuple[Functions, Tensor]:
        """Fit the functions at one penalty a voxel.

        Also returns the residual squares, and sets `converged` and `degrees`.
        """
        # Come down to each voxel's penalty in strides, each from the last solution.
        strides = LONGEST_STRIDE ** torch.arange(1, 21, device=penalties.device)
        grid = torch.maximum(self.largest[:, None] * strides, penalties[:, None])
        grid[:, -1] = penalties
        arrivals = (grid > penalties[:, None]).sum(1)
        squares = torch.zeros_like(penalties)
        found: list[Functions] = []

        def visit(models: AdditiveModels, rows: Tensor, voxels: Tensor, position: Tensor) -> Tensor:
            last = position == arrivals[voxels]
            ended = models.functions(rows[last], self._features)
            found.append(
                Functions(voxels[last][ended.voxel], ended.feature, ended.knots, ended.values, ended.curvatures)
            )
            squares[voxels] = self._training_squares(models, rows, voxels).to(squares)
            self.degrees[voxels] = models.degrees(rows, grid[voxels, position] * self._root_n).to(self.degrees)
            return last

        self._follow(grid, arrivals + 1, visit, exact_from=arrivals)
        # Voxels end at different times, so their functions are sorted again.
        columns = joined(vars(functions).values() for functions in found)
        order = columns[0].argsort(stable=True)
        return Functions(*(column[order] for column in columns)), squares

    def _training_squares(self, models: AdditiveModels, rows: Tensor, voxels: Tensor) -> Tensor:
        return to_finest_float(models.residuals[rows]).square().sum(1) + self._within[voxels]

    def _models(self, voxels: slice) -> AdditiveModels:
        return AdditiveModels(self._smoothers, self._screened[voxels], self._responses[voxels])

    def _follow(self, grid: Tensor, lengths: Tensor, visit: Visit, exact_from: Tensor | None = None) -> None:
        """Take each voxel down its own grid at its own pace. `visit` sees each model, and says whose paths end.

        Models before the places `exact_from` (n_voxels,) are only compared, and get some slack.
        """
        exact_from = lengths if exact_from is None else exact_from
        for part in self._parts:
            models = self._models(part)
            strengths = self._first_strengths[part]
            rows = torch.arange(len(strengths), device=strengths.device)
            position = torch.zeros_like(rows)
            while len(rows):
                voxels = rows + part.start
                penalties = (grid[voxels, position] * self._root_n).to(strengths).clamp_min(1e-30)
                last = position + 1 == lengths[voxels]
                # Backfit the functions near the threshold.
                candidates = _candidates(strengths, models.nonzero(rows), penalties)
                tolerance = self._tolerance * torch.where(position >= exact_from[voxels], 1.0, SEARCH_SLACK)
                self.converged[voxels] = models.settle(rows, candidates, penalties, tolerance)

                # Check all the others. A voxel moves on to its next penalty only if none was missed.
                strengths = models.strengths(rows)
                is_missed = (strengths > (penalties + tolerance)[:, None]) & ~candidates
                solved = (~is_missed.any(1) | ~self.converged[voxels]).nonzero()[:, 0]
                ended = torch.zeros_like(last)
                ended[solved] = visit(models, rows[solved], voxels[solved], position[solved]) | last[solved]
                position[solved] += 1

                kept = (~ended).nonzero()[:, 0]
                self._count_ended(len(rows) - len(kept))
                rows = rows[kept]
                position = position[kept]
                strengths = strengths[kept]


def _candidates(strengths: Tensor, nonzero: Tensor, penalties: Tensor) -> Tensor:
    """Mark the nonzero functions, and the strongest few others near the threshold.

    Any that this misses costs a round.
    """
    ranks = strengths.masked_fill(nonzero, 0).argsort(dim=1, descending=True, stable=True).argsort(1)
    is_among_strongest = ranks < NEW_CANDIDATES + GROWTH * nonzero.sum(1, keepdim=True)
    return nonzero | (is_among_strongest & (strengths > NEAR * penalties[:, None]))


def screen(features: Tensor, responses: Tensor, count: int) -> Tensor:
    """Pick each voxel's `count` features with the largest absolute correlation, best first.

    The responses (n_voxels, n) must be centred.
    """
    centred = features - features[0]
    centred -= centred.mean(0)
    centred /= centred.abs().amax(0).clamp_min(torch.finfo(features.dtype).tiny)  # squares could overflow
    centred /= torch.linalg.vector_norm(centred, dim=0).clamp_min(1)
    parts = memory.chunks(len(responses), 2 * centred[0].nbytes)
    return torch.cat([(responses[part] @ centred).abs_().topk(min(count, len(centred.T))).indices for part in parts])
