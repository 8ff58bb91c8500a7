"""Exact held-out errors along the grid of penalties, as far as they are needed to find each voxel's least.

An exact error costs a product with U for each voxel and penalty. So a voxel starts from a guess, and walks until the
error rises on both sides. The errors beside an exact one mostly come for far less, and all but exactly: see
`neighbours`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor

from brainenc.core.memory import budget, items_that_fit
from brainenc.solvers.ridge.held_out import Folds, Inverse, Singles, training_residuals
from brainenc.solvers.ridge.neighbours import Neighbours
from brainenc.solvers.ridge.spectrum import Spectrum
from brainenc.solvers.ridge.validation import Projection, least_error, picked, unfitted_share

BATCH_STEP = 64  # voxels
INVERSES_SHARE = 1 / 4  # of the size of all voxels' coefficients; with many blocks, each inverse serves often
FEWEST_INVERSES = 3  # to keep: a penalty's and its neighbours'


class PenaltyPath:
    """A `grid` (n_alphas,) on a spectrum, with all that blocks of voxels can share along it."""

    def __init__(self, spectrum: Spectrum, grid: Tensor, scheme: Singles | Folds, n_voxels: int) -> None:
        self.spectrum = spectrum
        self.grid = grid
        self.shares = unfitted_share(spectrum.eigenvalues, grid).T.contiguous()
        self._scheme = scheme
        self._inverses: dict[int, Inverse] = {}
        self._coefficient_bytes = n_voxels * spectrum.eigenvalues.nbytes

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.spectrum, self.grid)

    @property
    def n_inverses(self) -> int:
        """For how many penalties the folds' inverses are kept: in half the budget, or in a share of the results."""
        room = max(budget() // 2, int(INVERSES_SHARE * self._coefficient_bytes))
        return max(items_that_fit(self._scheme.inverse_bytes, room), FEWEST_INVERSES)

    def errors(self, place: int, training: Tensor) -> Tensor:
        """Turn training residuals Ry (n, k) at a place on the grid into mean squared held-out errors (k,)."""
        if place not in self._inverses:
            if len(self._inverses) >= self.n_inverses:
                del self._inverses[max(self._inverses, key=lambda kept: abs(kept - place))]
            self._inverses[place] = self._scheme.inverse(self.shares[place], recurring=True)
        return self._inverses[place](training).square_().mean(0).nan_to_num(torch.inf, torch.inf)


class Walk:
    """The errors (n_alphas, n_voxels) of a block of voxels. Those that need the same penalty try it together.

    Given the centred `responses` (n, n_voxels), of which `data` is the projection, it estimates neighbours.
    """

    def __init__(self, path: PenaltyPath, data: Projection, responses: Tensor | None = None) -> None:
        # With a voxel's values side by side in memory, picking some voxels is a plain copy.
        self._data = replace(data, inside=data.inside.T.contiguous().T)
        self._responses = responses
        self._path = path
        self._batch_size = batch_size(data.spectrum)
        self._errors = path.grid.new_full((len(path.grid), data.inside.shape[1]), torch.inf)
        self._is_exact = torch.zeros_like(self._errors, dtype=torch.bool)
        self._best = torch.zeros_like(self._errors[0], dtype=torch.int64)  # the place of the least error so far

    def everywhere(self) -> Tensor:
        """Compute the errors at every penalty."""
        voxels = torch.arange(self._errors.shape[1], device=self._errors.device)
        for place in range(len(self._errors)):
            self._measure(place, voxels)
        return self._errors

    def downhill(self, starts: Tensor) -> Tensor:
        """Walk from places (n_voxels,) until each voxel's best lies between two worse ones, or at an end.

        Returns the exact errors, and inf for the others.
        """
        strongest = len(self._errors) - 1
        for place in range(len(self._errors)):
            is_start = starts == place
            is_climbing = (starts < place) & self._is_next(place, place - 1)
            if self._responses is None:
                self._try(place, is_start | is_climbing)
            else:
                self._try(place, is_start, beside=(place - 1, place + 1))
                self._try(place, is_climbing, beside=(place + 1,))
        self._towards_weaker()
        # A dip that is no better than predicting the mean may hide a deeper one among the strong penalties.
        squares = torch.linalg.vector_norm(self._data.inside, dim=0).square() + self._data.outside_squares()
        self._try(strongest, self._errors.amin(0) > squares / self._data.n)
        self._towards_weaker()
        return self._errors.masked_fill_(~self._is_exact, torch.inf)

    def _towards_weaker(self) -> None:
        for place in reversed(range(len(self._errors) - 1)):
            self._try(place, self._is_next(place, place + 1), beside=(place - 1,))

    def _is_next(self, place: int, last: int) -> Tensor:
        """Mark the voxels whose best is a place's estimate, or is the `last` place while this one has none."""
        return (self._best == place) | ((self._best == last) & self._errors[place].isinf())

    def _try(self, place: int, is_wanted: Tensor, beside: Sequence[int] = ()) -> None:
        voxels = (is_wanted & ~self._is_exact[place]).nonzero()[:, 0]
        self._is_exact[place] |= is_wanted
        if len(voxels):
            self._measure(place, voxels, beside)
            self._best[voxels] = least_error(self._errors[:, voxels])

    def _measure(self, place: int, voxels: Tensor, beside: Sequence[int] = ()) -> None:
        """Compute some voxels' exact errors at a place, and estimate those at the places `beside` it."""
        for start in range(0, len(voxels), self._batch_size):
            real = voxels[start : start + self._batch_size]
            for other, training in self._residuals(place, _filled_up(real, self._batch_size), beside):
                errors = self._path.errors(other, training)[: len(real)]
                if other != place:
                    errors = errors.where(~self._is_exact[other, real], self._errors[other, real])
                self._errors[other, real] = errors

    def _residuals(self, place: int, batch: Tensor, beside: Sequence[int]) -> Iterator[tuple[int, Tensor]]:
        """Yield a batch's training residuals (n, k) at a place, and then at those beside it that can be estimated."""
        in_full = partial(training_residuals, self._data, batch, self._path.shares[place], recurring=True)
        if self._responses is None:
            yield place, in_full()
            return
        shortcut = self._path.neighbours.alone(place)
        neighbours = {other: found for other in beside if (found := self._path.neighbours.between(place, other))}
        ways = [way for way in (shortcut, *neighbours.values()) if way is not None]
        if not ways:
            yield place, in_full()
            return
        n_leading = max(len(way.remainder) for way in ways)
        inside = self._data.inside[-n_leading:].T.index_select(0, batch)
        responses = picked(self._responses, batch)
        outside = None if self._data.outside is None else picked(self._data.outside, batch)
        training = in_full() if shortcut is None else shortcut.residuals(None, responses, inside, outside)
        yield place, training
        for other, neighbour in neighbours.items():
            yield other, neighbour.residuals(training, responses, inside, outside)


def _filled_up(voxels: Tensor, most: int) -> Tensor:
    """Add copies of the last voxel, so that few shapes recur. A library compiles its product for each."""
    step = min(max(2 ** (len(voxels).bit_length() - 3), BATCH_STEP // 4), BATCH_STEP)
    return torch.cat([voxels, voxels[-1:].expand(min(-len(voxels) % step, most - len(voxels)))])


def batch_size(spectrum: Spectrum) -> int:
    """Choose how many voxels share one product with U."""
    affordable = items_that_fit(16 * spectrum.constant.nbytes)
    if spectrum.left.is_cpu:  # larger batches only leave the cache
        affordable = min(affordable, 8 * BATCH_STEP)
    return affordable // BATCH_STEP * BATCH_STEP or affordable
