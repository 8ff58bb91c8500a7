"""The Lasso, ||y - Xb||² / 2n + alpha ||b||₁, for many voxels on one set of features (Vu et al. 2011, eq. 4.1, 4.2)."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core import memory
from brainenc.core.arrays import cast_like, to_finest_float, to_float64
from brainenc.solvers.repeats import Repeats
from brainenc.solvers.sparse.homotopy import Design, Homotopy, Knots, combine, follow
from brainenc.solvers.sparse.paths import BicSearch, Tally, Trace

FEWEST_FLOAT32_VALUES = 1_000_000  # in the features; below this, float64 costs too little to forgo
KNOTS_AT_ONCE = 6  # that are scored together; a path's end is noticed up to so many later
OPTIMALITY = 1e-4  # the share of the penalty by which a correlation may miss it


@dataclass(frozen=True)
class LassoSolution:
    """`weights` (n_voxels, slots) of the features `active`, 0 in empty slots; residual sums of squares (n_voxels,)."""

    active: Tensor
    weights: Tensor
    squares: Tensor
    is_optimal: Tensor


class LassoProblem:
    """A `SparseProblem`. Large ones follow their paths in float32, and every solution is finished in float64."""

    def __init__(self, features: Tensor, responses: Tensor, count_ended: Tally, allow_float32: bool = True) -> None:
        self._count_ended = count_ended
        self._features = features
        self._given = responses
        self._knots = Knots()
        if not allow_float32 or features.numel() < FEWEST_FLOAT32_VALUES:
            features = to_float64(features)
        repeats = Repeats.among(features)
        self._first = features[0]
        # Centre the features, with a last column of zeros for the empty slots.
        centred = functional.pad(features - self._first, (0, 1))
        self._shift = centred.mean(0)[:, None]
        columns = repeats.merged(centred.sub_(self._shift.T)).T.contiguous()  # X', (n_features + 1, n)
        self._design = Design(columns, responses.shape[1])
        trials = cast_like(responses, columns)
        merged = repeats.merged(trials)
        self._responses = merged.T.contiguous()
        self._within = to_finest_float(repeats.within(trials, merged))
        self._n = len(features)
        parts = memory.chunks(responses.shape[1], 2 * columns[:, 0].nbytes)
        # Above max |X'y| every weight is zero.
        largest = to_finest_float(torch.cat([(self._responses[voxels] @ columns.T).abs().amax(1) for voxels in parts]))
        self._lowest = (largest * self._design.tolerances.penalty).clamp_min(torch.finfo(columns.dtype).tiny)
        self.largest = largest / self._n

    def search(self, criterion: BicSearch) -> None:
        """Score the paths' knots.

        Between knots the active set is fixed and the error falls, so the least BIC lies on one.
        """
        just_before = (1 + 3 * self._design.tolerances.excess) / self._n  # the next feature must stay out

        def step(path: Homotopy) -> Tensor:
            lowest = self._lowest[path.voxels]
            models = []
            for _ in range(KNOTS_AT_ONCE):
                ended = path.advance(self._design, lowest, self._knots)
                models.append((path.penalty, path.squares, path.counts))
            penalties, squares, counts = (torch.stack(values, 1) for values in zip(*models, strict=True))
            squares += self._within[path.voxels, None]
            # A Lasso has one degree of freedom for each weight.
            return ended | criterion.record(path.voxels, penalties * just_before, squares, counts, counts)

        self._knots = Knots()
        self._follow(step, n_knots=KNOTS_AT_ONCE)

    def trace(self, grid: Tensor, lengths: Tensor, held_out: tuple[Tensor, Tensor] | None = None) -> Trace:
        floors = self._floors(grid)
        lengths = lengths.to(self.largest.device)
        trace = Trace.on(floors)
        position = torch.zeros_like(lengths)
        if held_out is not None:
            x = cast_like(held_out[0], self._first)
            y = cast_like(held_out[1], self._first)
            columns = (functional.pad((x - self._first).T, (0, 0, 0, 1)) - self._shift).contiguous()
            measured = y.T

        def step(path: Homotopy) -> Tensor:
            place = path.voxels, position[path.voxels]
            arrived = path.advance(self._design, floors[place])  # a step ends at a knot, or at the grid's next penalty
            squares = path.squares + self._within[path.voxels]
            if held_out is not None:
                squares = (measured[path.voxels] - combine(columns, path.active, path.weights)).square().sum(1)
            trace.squares[place] = torch.where(arrived, squares.to(floors), torch.inf)
            trace.counts[place] = path.counts
            position[path.voxels] += arrived
            return position[path.voxels] >= lengths[path.voxels]

        self._follow(step, grid.shape[1])
        return Trace(trace.squares.to(grid), trace.counts.to(grid.device), trace.counts.to(grid))

    def solve(self, alphas: Tensor) -> LassoSolution:
        """Solve at one penalty a voxel, in float64, and check each solution against the conditions for a minimum."""
        floors = self._floors(alphas[:, None])[:, 0]
        empty_slot = len(self._design.columns) - 1
        if self._knots:  # the search has passed most of these penalties already
            active, signs = self._knots.active_at(floors, empty_slot)
            signs = to_float64(signs).sign()
            solution = self._finish(active.to(signs.device), signs, to_float64(alphas) * self._n)
            self._count_ended(int(solution.is_optimal.sum()))
            return self._mended(solution, alphas, allow_float32=True)
        ends = self._follow(lambda path: path.advance(self._design, floors[path.voxels]))
        width = max(active.shape[1] for _, active, _ in ends)
        # Collect each voxel's final active set and signs, (n_voxels, width).
        active = torch.full((len(alphas), width), empty_slot, device=to_float64(floors).device)
        signs = to_float64(floors).new_zeros(active.shape)
        for voxels, features, end_signs in ends:
            place = voxels.to(active.device), slice(features.shape[1])
            active[place] = features.to(active.device)
            signs[place] = to_float64(end_signs).sign()
        solution = self._finish(active, signs, to_float64(alphas) * self._n)
        # Where float32 took a wrong turn on the path, follow it again in float64.
        is_exact = self._design.columns.dtype == torch.float64
        return solution if is_exact else self._mended(solution, alphas, allow_float32=False)

    def _mended(self, solution: LassoSolution, alphas: Tensor, allow_float32: bool) -> LassoSolution:
        """Follow the paths of the voxels that missed their minimum anew."""
        failed = (~solution.is_optimal).nonzero()[:, 0]
        if not len(failed):
            return solution
        again = LassoProblem(self._features, self._given[:, failed], self._count_ended, allow_float32)
        return _merged(solution, again.solve(alphas[failed]), failed)

    def _floors(self, alphas: Tensor) -> Tensor:
        return torch.maximum(cast_like(alphas, self._lowest) * self._n, self._lowest[:, None])

    def _follow(
        self, step: Callable[[Homotopy], Tensor], n_stops: int = 0, n_knots: int = 1
    ) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Call `step` until it has said of each voxel that it is done. Returns voxels, active sets and signs."""
        columns = self._design.columns
        ends = []
        order = self.largest.argsort()  # voxels alike in strength have paths alike in length
        for part in memory.cache_chunks(len(order), 3 * columns[:, 0].nbytes, columns.device):
            start = Homotopy.start(self._design, order[part], self._responses[order[part]])
            for ended in follow(self._design, start, step, n_stops, n_knots):
                ends.append(ended)
                self._count_ended(len(ended[0]))
        return ends

    def _finish(self, active: Tensor, signs: Tensor, penalties: Tensor) -> LassoSolution:
        """Solve X_A'(y - X_A b) = λs anew, free of the rounding that the path has gathered."""
        columns = to_float64(self._design.columns)
        responses = to_float64(self._responses)
        filled_first = (signs == 0).argsort(dim=1, stable=True)
        slots = active.shape[1]
        counts = signs.count_nonzero(1)
        active = active.gather(1, filled_first)
        signs = signs.gather(1, filled_first)
        weights = torch.zeros_like(signs)
        squares = torch.zeros_like(penalties)
        excess = torch.zeros_like(penalties)
        by_count = counts.argsort()
        for part in memory.chunks(len(counts), 2 * slots * columns[0].nbytes + 3 * columns[:, 0].nbytes):
            voxels = by_count[part]
            place = voxels, slice(max(1, int(counts[voxels[-1]])))
            rows = functional.embedding(active[place], columns)  # X_A', (n_voxels, slots, n)
            s = signs[place]
            penalty = penalties[voxels, None]
            gram = rows @ rows.mT + torch.diag_embed((s == 0).to(rows))  # an empty slot gets a 1 on the diagonal
            products = (responses[voxels, None] @ rows.mT)[:, 0]
            b = torch.linalg.solve_ex(gram, products - penalty * s).result
            b = torch.where((b * s > 0) | (penalty == 0), b, 0).nan_to_num(0, 0, 0)
            weights[place] = b
            # The conditions for a minimum: x'r = λ sign(b) for the active features, and |x'r| ≤ λ for all.
            residuals = responses[voxels] - (b[:, None] @ rows)[:, 0]
            correlations = residuals @ columns.T
            off_target = (correlations.gather(1, active[place]) - penalty * b.sign()).abs() * (b != 0)
            excess[voxels] = torch.maximum(correlations.abs().amax(1) - penalty[:, 0], off_target.amax(1))
            squares[voxels] = residuals.square().sum(1)
        allowed = OPTIMALITY * penalties + 1e-9 * self._n * to_float64(self.largest)
        return LassoSolution(active, weights, squares + to_float64(self._within), excess <= allowed)


def _merged(first: LassoSolution, second: LassoSolution, voxels: Tensor) -> LassoSolution:
    """Replace some voxels' solutions in `first` by those of `second`."""
    width = max(first.active.shape[1], second.active.shape[1])

    def widened(solution: LassoSolution) -> list[Tensor]:
        slots = [functional.pad(values, (0, width - values.shape[1])) for values in (solution.active, solution.weights)]
        return [*slots, solution.squares, solution.is_optimal]

    return LassoSolution(*(a.index_copy(0, voxels, b) for a, b in zip(widened(first), widened(second), strict=True)))
