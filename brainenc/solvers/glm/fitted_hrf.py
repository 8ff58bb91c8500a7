"""Amplitudes and an HRF for each voxel, by alternating least squares. The symbols are those of `separable`.

A system is one set of runs at one level. Tensors are (n_systems, n_voxels, ...).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from brainenc.core.devices import add_at
from brainenc.core.memory import cache_chunks
from brainenc.solvers.glm.separable import RunSets, WhitenedRun, summed_gram, summed_sides

INNER_STEPS = 3
FINAL_STEPS = 200
RESIDUAL_LEFT = 1e-10  # of a solve's squared right-hand side
WORTH_SHRINKING = 0.9  # the share of a batch that is still at work


def is_merged(widths: Sequence[int], n_stimuli: int) -> bool:
    """Tell whether one Gram matrix for all stimuli is smaller than a block for each run, of these `widths`."""
    return n_stimuli**2 <= len(widths) * max(widths) ** 2


@dataclass(frozen=True)
class _Equations:
    """The systems' Gram matrices, as one block or as a block for each run.

    The HRF enters through the products c_i c_j alone, so each pair of basis functions is kept once.

    Attributes:
        products: (n_systems, n_blocks, n_pairs, width, width).
        stimuli: (n_blocks, width) those of the blocks' rows; None for one block of all.
        pairs: (2, n_pairs) the functions i and j.
        to_square: (n_pairs, n_basis²) spreads the pairs over a symmetric matrix.
    """

    products: Tensor
    stimuli: Tensor | None
    pairs: Tensor
    to_square: Tensor

    def of_systems(self, systems: Tensor | slice) -> Self:
        return replace(self, products=self.products[systems])

    def in_tiles(self, work: Callable[..., Tensor], *inputs: Tensor) -> Tensor:
        """Run `work(equations, *inputs)` on so few systems and voxels that their Gram matrices stay in the cache."""
        n_systems, n_voxels = inputs[0].shape[:2]
        device = self.products.device
        bytes_each = self.products[0, :, 0].nbytes
        rows = []
        for systems in cache_chunks(n_systems, n_voxels * bytes_each, device):
            equations = self.of_systems(systems)
            voxel_chunks = cache_chunks(n_voxels, bytes_each, device)
            tiles = [work(equations, *(values[systems, voxels] for values in inputs)) for voxels in voxel_chunks]
            rows.append(_joined(tiles, 1))
        return _joined(rows, 0)

    def solve(self, hrf: Tensor, target: Tensor, start: Tensor | None, max_steps: int) -> tuple[Tensor, Tensor]:
        """Solve for amplitudes by conjugate gradients, for targets (n_systems, n_voxels, m, n_stimuli).

        Also returns the error saved, (n_systems, n_voxels, m, 1).
        """
        # Each voxel's Gram matrix under its own HRF, (n_systems, n_blocks, n_voxels, width, width).
        of_pairs = hrf[..., self.pairs].prod(2)
        blocks = (of_pairs[:, None] @ self.products.flatten(3)).unflatten(3, self.products.shape[3:])
        # Its diagonal is the preconditioner. A stimulus that no run shows stays at 0.
        diagonal = self._summed(blocks.diagonal(dim1=3, dim2=4)[..., None, :], target.shape[3])
        scale = diagonal.reciprocal().nan_to_num_(0, 0, 0)

        def times(values: Tensor) -> Tensor:
            return self._summed(self._by_block(values) @ blocks, values.shape[3])

        solution = torch.zeros_like(target) if start is None else start
        left = target if start is None else target - times(start)  # the residual
        direction = left * scale
        size = _dot(left, direction)
        enough = RESIDUAL_LEFT * _dot(target, target * scale)
        gain = torch.zeros_like(size)
        for step in range(1, max_steps + 1):
            # Step to the minimum along the direction.
            image = times(direction)
            length = (size / _dot(direction, image)).mul_(size > enough).nan_to_num_(0, 0, 0)
            solution = torch.addcmul(solution, direction, length)
            gain.addcmul_(size, length)
            if step == max_steps or (step % 4 == 0 and not length.any()):
                break
            # The next direction is conjugate to the earlier ones.
            left = torch.addcmul(left, image, length, value=-1)
            scaled = left * scale
            before = size
            size = _dot(left, scaled)
            direction = scaled.addcmul_(direction, (size / before).nan_to_num_(0, 0, 0))
        return solution, gain

    def refit_hrf(self, amplitudes: Tensor, hrf: Tensor, side: Tensor) -> tuple[Tensor, Tensor]:
        """Find the best coefficients, and the squared error that they save. What the data leave open stays as it is."""
        by_block = self._by_block(amplitudes[:, :, None])  # (n_systems, n_blocks, n_voxels, 1, width)
        one_sided = (by_block[:, :, :, 0] @ self.products.flatten(2, 3).mT).unflatten(3, self.products.shape[2:4])
        of_pairs = one_sided.mul_(by_block).sum(4).sum(1)  # a'Ga for each pair's G
        gram = (of_pairs @ self.to_square).unflatten(2, (hrf.shape[2], -1))
        slope = (amplitudes[:, :, None] @ side).sub_(hrf[:, :, None] @ gram)[:, :, 0]
        diagonal = gram.diagonal(dim1=2, dim2=3)
        diagonal.add_(diagonal.mean(2, keepdim=True).clamp_min_(1e-25), alpha=1e-5)
        step = torch.linalg.solve_ex(gram, slope).result
        return hrf + step, _dot(step, slope)

    def _by_block(self, values: Tensor) -> Tensor:
        """Spread values (n_systems, n_voxels, m, n_stimuli) as (n_systems, n_blocks, n_voxels, m, width)."""
        if self.stimuli is None:
            return values[:, None]
        return values.permute(3, 0, 1, 2).contiguous()[self.stimuli].permute(2, 0, 3, 4, 1).contiguous()

    def _summed(self, by_block: Tensor, n_stimuli: int) -> Tensor:
        """Add the blocks' values up for each stimulus, as the transpose of `_by_block`."""
        if self.stimuli is None:
            return by_block[:, 0]
        rows = by_block.permute(1, 4, 0, 2, 3).flatten(0, 1)  # adding whole rows is many times faster
        return add_at(rows.new_zeros(n_stimuli, *rows.shape[1:]), 0, self.stimuli.flatten(), rows).permute(1, 2, 3, 0)


@dataclass(frozen=True)
class _Batch:
    """The fits that are still at work, with some finished ones among them.

    Attributes:
        places: (n_systems, n_voxels) where each belongs among all fits.
        sides: X'y (n_systems, n_voxels, n_stimuli, n_basis).
        negligible: (n_systems, n_voxels, 1) the gain at which each stops.
        estimates: a and c side by side, (n_systems, n_voxels, n_stimuli + n_basis).
        ahead: where the next step starts, likewise.
        n_in_line: (n_systems, n_voxels, 1) steps that have kept their direction.
        is_going: (n_systems, n_voxels, 1).
    """

    places: Tensor
    sides: Tensor
    negligible: Tensor
    estimates: Tensor
    ahead: Tensor
    n_in_line: Tensor
    is_going: Tensor

    def shrunk(self, systems: Tensor, n_voxels: int) -> Self:
        """Keep some systems, and so many voxels of each, of which the unfinished come first."""
        voxels = self.is_going[systems, :, 0].sort(dim=1, descending=True, stable=True).indices[:, :n_voxels]
        return type(self)(*(values[systems[:, None], voxels] for values in vars(self).values()))


class FittedHrf:
    """Alternates between amplitudes and HRF, from the coefficients `start`.

    In weak voxels that creeps along a valley. So each step starts a little ahead of the last one's end, for as long as
    the direction holds (Nesterov's momentum, with restarts), which halves the steps.

    Each voxel has its own equations for the amplitudes. They are solved by conjugate gradients, so the cost grows with
    the runs and not with all stimuli cubed.
    """

    def __init__(self, runs: Sequence[WhitenedRun], sets: RunSets, n_stimuli: int, start: Tensor) -> None:
        self._runs = runs
        self._sets = sets
        self._n_stimuli = n_stimuli
        self._start = (start / start.norm()).to(runs[0].weights)

    @staticmethod
    def sizes(widths: Sequence[int], n_stimuli: int, n_basis: int) -> tuple[int, int]:
        """Count the values that a set takes for each level and for each voxel. `widths` are the runs' k."""
        of_blocks = n_stimuli**2 if is_merged(widths, n_stimuli) else len(widths) * max(widths) ** 2
        return 2 * n_basis**2 * of_blocks, (2 * n_basis + 6) * n_stimuli

    def fit(self, sides: Sequence[Tensor], negligible: Tensor, max_steps: int) -> tuple[Tensor, Tensor, Tensor]:
        """Fit as `FixedHrf.fit` does. A fit stops once a step saves no more than `negligible` (n_levels, n_voxels)."""
        k = self._n_stimuli
        totals = summed_sides(self._runs, sides, self._sets, k).flatten(0, 1)
        start = torch.cat([totals.new_zeros(k), self._start]).expand(*totals.shape[:2], -1)
        limits = negligible.repeat(len(self._sets), 1)[..., None]
        places = torch.arange(limits.numel(), device=limits.device).view(limits.shape[:2])
        batch = _Batch(places, totals, limits, start, start, torch.zeros_like(limits), limits < torch.inf)
        estimates = start.new_empty(limits.numel(), start.shape[2])
        is_going = torch.empty_like(places.flatten(), dtype=torch.bool)
        equations = self._equations
        for step in range(max_steps):
            batch = self._step(equations, batch, is_first=step == 0)
            counts = batch.is_going.sum((1, 2)).tolist()
            n_systems = sum(map(bool, counts))
            is_last = step == max_steps - 1 or not n_systems
            if is_last or n_systems * max(counts) <= WORTH_SHRINKING * batch.places.numel():
                estimates[batch.places] = batch.estimates
                is_going[batch.places] = batch.is_going[..., 0]
                if is_last:
                    break
                systems = batch.is_going.any(1)[:, 0].nonzero()[:, 0]
                equations = equations if n_systems == len(counts) else equations.of_systems(systems)
                batch = batch.shrunk(systems, max(counts))

        # Finish the amplitudes of all runs under the final HRF. The folds' only predict, which needs no more digits.
        amplitudes, hrf = estimates.view_as(start).split([k, len(self._start)], 2)
        whole = slice(len(negligible))
        inputs = hrf[whole], hrf[whole, :, None] @ totals[whole].mT, amplitudes[whole, :, None]
        amplitudes[whole] = self._equations.of_systems(whole).in_tiles(_solved, *inputs)[:, :, 0]
        shape = (len(self._sets), *negligible.shape)
        return amplitudes.reshape(*shape, -1), hrf.reshape(*shape, -1), ~is_going.view(shape)

    def bootstrap_variance(self, pulls: Sequence[Tensor], hrf: Tensor) -> Tensor:
        """Compute `FixedHrf.bootstrap_variance`, with each voxel's HRF held as it was fitted."""
        targets = hrf.new_zeros(*hrf.shape[:2], len(pulls), self._n_stimuli)
        for place, (run, pull) in enumerate(zip(self._runs, pulls, strict=True)):
            targets[:, :, place, run.stimuli] = pull
        of_all_runs = self._equations.of_systems(slice(len(hrf)))
        return of_all_runs.in_tiles(_solved, hrf, targets).square_().sum(2)

    def _step(self, equations: _Equations, batch: _Batch, is_first: bool) -> _Batch:
        """Alternate once, and extrapolate. Finished fits stay as they are."""
        k = self._n_stimuli
        after, gain = equations.in_tiles(_alternate, batch.ahead, batch.sides).split(batch.ahead.shape[2], 2)
        after = torch.where(batch.is_going, after, batch.estimates)
        move = after - batch.estimates
        n_in_line = batch.n_in_line
        if not is_first:  # that starts without amplitudes, and so shows no direction
            keeps_direction = _dot(after[..., k:] - batch.ahead[..., k:], move[..., k:]) > 0
            n_in_line = (n_in_line + 1).mul_(keeps_direction)
        ahead = torch.addcmul(after, move, n_in_line / (n_in_line + 3))
        is_going = batch.is_going & (gain > batch.negligible)
        return replace(batch, estimates=after, ahead=ahead, n_in_line=n_in_line, is_going=is_going)

    @cached_property
    def _equations(self) -> _Equations:
        runs = self._runs
        prototype = runs[0].weights
        n_basis = len(self._start)
        widths = [len(run.stimuli) for run in runs]
        stimuli = None
        # The Gram matrices, (n_sets, n_levels, n_blocks, width, n_basis, width, n_basis).
        if is_merged(widths, self._n_stimuli):
            of_sets = [summed_gram([runs[place] for place in places], self._n_stimuli) for places in self._sets]
            grams = torch.stack(of_sets)[:, :, None].to(prototype)
        else:
            width = max(widths)
            grams = prototype.new_zeros(len(self._sets), len(prototype), len(runs), width, n_basis, width, n_basis)
            stimuli = runs[0].stimuli.new_zeros(len(runs), width)
            for place, (run, k) in enumerate(zip(runs, widths, strict=True)):
                stimuli[place, :k] = run.stimuli
                for of_set, places in zip(grams, self._sets, strict=True):
                    if place in places:
                        of_set[:, place, :k, :, :k] = run.gram.view(-1, k, n_basis, k, n_basis)

        pairs = torch.triu_indices(n_basis, n_basis, device=prototype.device)
        first, second = pairs
        by_pair = grams.flatten(0, 1).permute(0, 1, 3, 5, 2, 4)
        mirrored = by_pair[:, :, second, first] * (first != second)[:, None, None]
        products = (by_pair[:, :, first, second] + mirrored).contiguous()
        # Each of the two places of a pair gets half of it.
        halves = torch.nn.functional.one_hot(first * n_basis + second, n_basis**2).to(prototype) / 2
        halves = halves.view(-1, n_basis, n_basis)
        return _Equations(products, stimuli, pairs, (halves + halves.mT).flatten(1))


def _alternate(equations: _Equations, start: Tensor, side: Tensor) -> Tensor:
    """Improve the amplitudes, and then refit the HRF, at unit length. A last column has the squared error saved."""
    amplitudes, hrf = start.split(list(side.shape[2:]), 2)
    target = hrf[:, :, None] @ side.mT
    amplitudes, by_amplitudes = equations.solve(hrf, target, amplitudes[:, :, None], INNER_STEPS)
    hrf, by_hrf = equations.refit_hrf(amplitudes[:, :, 0], hrf, side)
    length = torch.linalg.vector_norm(hrf, dim=2, keepdim=True).clamp_min_(torch.finfo(hrf.dtype).tiny)
    return torch.cat([amplitudes[:, :, 0] * length, hrf / length, by_amplitudes[:, :, 0] + by_hrf], 2)


def _solved(equations: _Equations, hrf: Tensor, target: Tensor, start: Tensor | None = None) -> Tensor:
    return equations.solve(hrf, target, start, FINAL_STEPS)[0]


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(-1, keepdim=True)
