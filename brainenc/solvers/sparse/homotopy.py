"""The exact Lasso path of ||y - Xb||² / 2 + λ||b||₁, for a batch of voxels in step (Osborne et al. 2000).

While the active set A and its signs s stay the same, b grows along d = inv(X_A'X_A) s as λ falls, and the correlations
X'(y - Xb) fall along a = X'X_A d. A step goes to the next knot, where a correlation reaches ±λ or a weight reaches 0,
and mends the inverse by one outer product.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import torch
from torch import Tensor
from torch.nn import functional

from brainenc.core import memory
from brainenc.core.arrays import joined, to_finest_float
from brainenc.core.products import product
from brainenc.solvers.ridge.spectrum import GRAM_PANEL_ROWS

SLOTS_AT_ONCE = 4
KNOTS_PER_DEGREE = 30  # far more than any path has; it ends one that ties have trapped in a cycle
BATCH_STEP = 32  # paths
BLOCK = 256  # features
FEATURES_PER_VOXEL = 64  # a Gram matrix repays its cost from one voxel for this many features


@dataclass(frozen=True)
class Tolerances:
    """Shares below which a quantity is rounding error: an excess over λ, a column's new part, and λ itself."""

    excess: float
    pivot: float
    penalty: float


TOLERANCES = {torch.float32: Tolerances(3e-5, 1e-5, 1e-4), torch.float64: Tolerances(1e-6, 1e-12, 1e-9)}


def combine(rows: Tensor, index: Tensor, weights: Tensor) -> Tensor:
    """Compute Σ_k weights[:, k] rows[index[:, k]], without gathering the rows."""
    return functional.embedding_bag(index, rows, per_sample_weights=weights.to(rows.dtype), mode="sum")


def _largest(values: Tensor) -> tuple[Tensor, Tensor]:
    """Compute `values.max(1)`.

    A CPU finds a maximum many times faster than its place, so that is sought in one block.
    """
    width = values.shape[1]
    if width < 8 * BLOCK or not values.is_cpu:
        return values.max(1)
    of_blocks = torch.cat([values.unfold(1, BLOCK, BLOCK).amax(2), values[:, -BLOCK:].amax(1, keepdim=True)], 1)
    starts = (BLOCK * of_blocks.argmax(1, keepdim=True)).clamp_max(width - BLOCK)
    largest, place = values.gather(1, starts + torch.arange(BLOCK, device=values.device)).max(1)
    return largest, starts[:, 0] + place


def repays_gram(n_features: int, n: int, n_voxels: int, element_size: int) -> bool:
    fits = n_features**2 * element_size <= 2 * memory.budget()
    return n_features <= n or (fits and n_features <= FEATURES_PER_VOXEL * n_voxels)


class Design:
    """Products with centred features. `columns` (n_features + 1, n) ends in a row of zeros, for empty slots."""

    def __init__(self, columns: Tensor, n_voxels: int | None) -> None:
        """Hold the features' columns, with their Gram matrix if that pays for `n_voxels`.

        Without those, none is built.
        """
        self.columns = columns
        self.tolerances = TOLERANCES[columns.dtype]
        self._gram = None
        p, n = columns.shape
        if n_voxels is not None and repays_gram(p, n, n_voxels, columns.element_size()):
            gram = memory.empty((p, p), columns)
            self._gram = gram
            for panel in memory.chunks(p, 1, 2 * GRAM_PANEL_ROWS):
                gram[panel, : panel.stop] = product(columns[panel], columns[: panel.stop].T)
                gram[: panel.start, panel] = gram[panel, : panel.start].T

    def slopes(self, path: "Homotopy", direction: Tensor) -> Tensor:
        """Compute X'X_A d, (batch, n_features + 1)."""
        if self._gram is not None:
            return combine(self._gram, path.active, direction)
        moves = self.seen(path.voxels, combine(self.columns, path.active, direction))
        if len(moves) < BATCH_STEP:
            return moves @ self.columns.T
        filled = functional.pad(moves, (0, 0, 0, -len(moves) % BATCH_STEP))  # so that few shapes recur
        return product(filled, self.columns.T, recurring=True)[: len(moves)]

    def products(self, path: "Homotopy", feature: Tensor) -> tuple[Tensor, Tensor]:
        """Compute X_A'x (batch, slots) and x'x (batch,), for one feature a voxel."""
        if self._gram is not None:
            return self._gram[feature[:, None], path.active], self._gram[feature, feature]
        x = self.seen(path.voxels, self.columns[feature])
        return (x[:, None] @ functional.embedding(path.active, self.columns).mT)[:, 0], x.square().sum(1)

    def seen(self, voxels: Tensor, vectors: Tensor) -> Tensor:
        """Give centred vectors (batch, n) as these voxels' fits see them."""
        return vectors


class Knots:
    """A log of what changed at each knot of some voxels' paths, from which any of their active sets is found again."""

    def __init__(self) -> None:
        self._entries: list[tuple[Tensor, ...]] = []

    def __bool__(self) -> bool:
        return bool(self._entries)

    def add(self, voxels: Tensor, penalty: Tensor, slot: Tensor, feature: Tensor, sign: Tensor) -> None:
        """Note the feature and sign that each voxel's slot took at this penalty."""
        self._entries.append((voxels, penalty, slot, feature, sign))

    def active_at(self, penalties: Tensor, empty_slot: int) -> tuple[Tensor, Tensor]:
        """Give the active features and their signs (n_voxels, slots), at one penalty for each voxel."""
        voxels, penalty, slot, feature, sign = joined(self._entries)
        width = int(slot.max()) + 1
        # The last change to each slot above the voxel's penalty, counted from 1.
        numbers = torch.arange(1, len(voxels) + 1, device=voxels.device) * (penalty > penalties[voxels])
        last = numbers.new_zeros(len(penalties) * width).scatter_reduce_(0, voxels * width + slot, numbers, "amax")
        last = last.view(-1, width)
        return functional.pad(feature, (1, 0), value=empty_slot)[last], functional.pad(sign, (1, 0))[last]


@dataclass
class Homotopy:
    """Where some voxels stand on their paths. Active features sit in slots, and an empty slot has sign 0."""

    voxels: Tensor
    penalty: Tensor
    squares: Tensor
    correlations: Tensor  # over the penalty
    active: Tensor
    signs: Tensor
    weights: Tensor
    inverse: Tensor

    @classmethod
    def start(cls, design: Design, voxels: Tensor, responses: Tensor) -> "Homotopy":
        """Start empty models of responses (batch, n), at the penalties where their first features enter."""
        correlations = responses @ design.columns.T
        largest = correlations.abs().amax(1).clamp_min(torch.finfo(responses.dtype).tiny)
        penalty = to_finest_float(largest)
        squares = to_finest_float(responses).square().sum(1)
        none = penalty.new_zeros(len(voxels), 0)
        inverse = penalty.new_zeros(len(voxels), 0, 0)
        return cls(voxels, penalty, squares, correlations / largest[:, None], none.long(), none, none, inverse)

    def select(self, rows: Tensor | slice) -> "Homotopy":
        return Homotopy(*(getattr(self, field.name)[rows] for field in fields(self)))

    @property
    def counts(self) -> Tensor:
        """The nonzero weights. A feature that has just entered has none yet."""
        return self.weights.count_nonzero(1)

    def advance(self, design: Design, floor: Tensor, log: Knots | None = None) -> Tensor:
        """Move to the next knot, or to the penalty `floor` if that comes first. Returns who is at the floor."""
        direction = (self.signs[:, None] @ self.inverse)[:, 0]  # d, (batch, slots)
        slopes = design.slopes(self, direction)  # a, (batch, n_features + 1)
        at_zero = self.correlations.sub_(slopes).scatter_(1, self.active, 0)  # if this segment ran on to λ = 0

        # Shares of the present λ at which the next feature enters, and at which the next one leaves.
        crossings = functional.hardshrink(at_zero, design.tolerances.excess)
        entry, feature = _largest(crossings.div_(at_zero.sign().sub_(slopes)).nan_to_num_(0))
        entry = entry.to(floor).clamp_max(1)
        growth = self.signs * direction
        exits = 1 + self.weights / (direction * self.penalty[:, None])
        leave, slot = exits.clamp_max_(1).masked_fill_(growth >= 0, 0).max(1)
        # The larger share comes first, unless the floor comes before both.
        knot = torch.maximum(entry, leave)
        stop = (floor / self.penalty).clamp_max(1)
        arrived = knot <= stop
        share = torch.maximum(knot, stop)

        # Move the weights, the residual squares, λ and the correlations to there.
        penalty = self.penalty * share
        fall = self.penalty - penalty
        self.weights.addcmul_(direction, fall[:, None])
        self.squares = self.squares.addcmul(fall * (self.penalty + penalty), growth.sum(1), value=-1)
        self.penalty = penalty
        torch.addcdiv(slopes, at_zero, share.to(slopes)[:, None], out=self.correlations)
        has_knot = ~arrived
        leaves = has_knot & (leave >= entry)
        change = self._exchange(design, has_knot ^ leaves, feature, leaves, slot, slopes)
        if log is not None:
            log.add(self.voxels, penalty, *change)
        return arrived

    def _exchange(
        self, design: Design, enters: Tensor, feature: Tensor, leaves: Tensor, slot: Tensor, slopes: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Let a feature enter or leave. Returns the slot that changed, with its new feature and sign."""
        rows = torch.arange(len(slot), device=slot.device)
        # The pivot is the squared length of what the active columns leave of the new one.
        products, length = (values.to(self.signs) for values in design.products(self, feature))
        overlap = (products[:, None] @ self.inverse)[:, 0]
        pivot = length - (products * overlap).sum(1)
        # A column that the active ones span adds nothing: from here on its correlation follows theirs.
        spanned = enters & (pivot <= design.tolerances.pivot * length)
        correlation = torch.where(spanned, slopes[rows, feature], self.correlations[rows, feature])
        self.correlations[rows, feature] = correlation
        enters = enters ^ spanned

        # Update inv(X_A'X_A) by one outer product, for an entry and an exit alike.
        slot = torch.where(leaves, slot, self.signs.abs().argmin(1))
        vector = torch.where(leaves[:, None], self.inverse[rows, slot], overlap.scatter(1, slot[:, None], -1))
        divisor = torch.where(enters, pivot, -vector[rows, slot]).masked_fill_(enters == leaves, torch.inf)
        self.inverse.addcmul_((vector / divisor[:, None])[:, :, None], vector[:, None])
        is_empty = ~enters
        row_of_slot = self.inverse[rows, slot].masked_fill_(is_empty[:, None], 0)
        self.inverse[rows, slot] = row_of_slot
        self.inverse[rows, :, slot] = row_of_slot
        feature = feature.masked_fill(is_empty, len(design.columns) - 1)
        sign = correlation.masked_fill(is_empty, 0).to(self.signs)
        self.active[rows, slot] = feature
        self.signs[rows, slot] = sign
        self.weights.scatter_(1, slot[:, None], 0)
        return slot, feature, sign

    def make_room(self, n_knots: int) -> None:
        """See that every voxel has an empty slot for each of so many knots."""
        n_slots = self.active.shape[1]
        n_lacking = int(self.signs.count_nonzero(1).max()) + n_knots - n_slots
        if n_lacking <= 0:
            return
        more = max(n_lacking, SLOTS_AT_ONCE, n_slots // 16)
        self.active = functional.pad(self.active, (0, more), value=self.correlations.shape[1] - 1)
        self.signs = functional.pad(self.signs, (0, more))
        self.weights = functional.pad(self.weights, (0, more))
        self.inverse = functional.pad(self.inverse, (0, more, 0, more))


def follow(
    design: Design, start: Homotopy, step: Callable[[Homotopy], Tensor], n_stops: int = 0, n_knots: int = 1
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Call `step` until it has said of each voxel that it is done. Yields those voxels, their active sets and signs.

    A step advances by `n_knots`, and a path may also stop at `n_stops` penalties on its way.
    """
    columns = design.columns
    pending = [(start, KNOTS_PER_DEGREE * min(columns.shape) + n_stops + len(columns))]
    while pending:
        path, steps_left = pending.pop()
        size, slots = path.active.shape
        # Active sets grow, so a batch that outgrows the budget is halved.
        if size > 1 and size * slots * (16 * slots + columns[0].nbytes) > memory.budget():
            pending += [(path.select(half), steps_left) for half in (slice(size // 2), slice(size // 2, None))]
            continue
        path.make_room(n_knots)
        done = step(path) | (steps_left <= 0)
        if n_done := int(done.sum()):
            rows = done.argsort(stable=True)
            ended = rows[size - n_done :]
            yield path.voxels[ended], path.active[ended], path.signs[ended]
            path = path.select(rows[: size - n_done])
        if n_done < size:
            pending.append((path, steps_left - n_knots))
