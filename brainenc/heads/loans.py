"""What an earlier fit, to another brain, lends a new one.

The source's voxels have weights W (voxels, channels, cells) on each stack of maps F. They give two further stacks:

    its predictions,   Σ_stacks Σ_cells W · F,             which keep the source's places;
    its tuning,        Σ_stacks (Σ_cells W) · F(cell),     a map, so that new voxels may look elsewhere.

A prior then gives these a share like any other stack, by the marginal likelihood of the new responses.
"""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import to_numpy
from brainenc.core.devices import average_pooled
from brainenc.core.errors import InputError, first_few, warn
from brainenc.core.module import StorableModule, tuned_on
from brainenc.data.likeness import NO_THUMBNAILS, KnownStimuli
from brainenc.features.base import families
from brainenc.features.layout import FeatureLayout
from brainenc.heads.base import Head
from brainenc.solvers.map_stack import MapStack
from brainenc.solvers.ridge.components import principal_axes

MOST_VOXELS = 512  # the best predicted ones
MOST_PATTERNS = 64  # of their weights
TUNING_GRID = 7  # the most cells along the shorter side
SEEN_BY_SOURCES = "the sources were trained on"  # words of the warning that one analysis gives once


class Loan(StorableModule):
    """One source's weights, and the stimuli that shaped them.

    Args:
        name: what reports call the source.
        kinds: what each of its stacks of maps measures.
        shapes: their channels, rows and columns.
    """

    weights: Tensor
    """(n_patterns, n_features), for z-scored responses."""
    fingerprints: Tensor
    thumbnails: Tensor

    def __init__(self, name: str, kinds: Sequence[str], shapes: Sequence[Sequence[int]]) -> None:
        super().__init__()
        self.name = name
        self.kinds = list(kinds)
        self.shapes = [list(shape) for shape in shapes]
        self._reserve("weights", "fingerprints", "thumbnails")

    def settings(self) -> dict[str, Any]:
        return self._attributes("name", "kinds", "shapes")

    @classmethod
    def of(cls, name: str, head: Head, stacks: Sequence[MapStack], kinds: Sequence[str], seen: KnownStimuli) -> Self:
        """Take the strongest patterns among the weights of a fitted head's best voxels."""
        scores = head.cv_score.nan_to_num(-torch.inf)
        if not scores.isfinite().any():
            raise InputError("none of its voxels could be fitted; leave it out")
        best = scores.topk(min(MOST_VOXELS, int(scores.isfinite().sum()))).indices
        weights = (head.linear_weights(best) / head.response_std[best]).cpu()  # (n_features, n_best)
        if len(weights) != sum(stack.width for stack in stacks):
            raise InputError("its file is too old to tell the shape of its stimuli; fit it again")
        weights = weights / weights.abs().max().clamp_min(torch.finfo(weights.dtype).tiny)
        if len(best) > MOST_PATTERNS:
            weights = weights @ principal_axes(weights, MOST_PATTERNS)
        by_stack = weights.T.split([stack.width for stack in stacks], 1)
        used = [place for place, part in enumerate(by_stack) if part.any()] or [0]
        shapes = [(stacks[place].channels, stacks[place].rows, stacks[place].columns) for place in used]
        loan = cls(name, [_numbered(kinds)[place] for place in used], shapes)
        loan.weights = torch.cat([by_stack[place] for place in used], 1).float()
        loan.fingerprints = torch.from_numpy(seen.fingerprints)
        loan.thumbnails = torch.from_numpy(seen.thumbnails)
        return loan

    @property
    def seen(self) -> KnownStimuli:
        return KnownStimuli(to_numpy(self.fingerprints), to_numpy(self.thumbnails))

    def matches(self, stacks: Sequence[MapStack], kinds: Sequence[str]) -> dict[int, int]:
        """Pair the loan's stacks with those of the new features that measure the same. Returns both their places."""
        place_of = {(kind, stacks[place].channels): place for place, kind in enumerate(_numbered(kinds))}
        wanted = [(kind, shape[0]) for kind, shape in zip(self.kinds, self.shapes, strict=True)]
        return {lent: place_of[key] for lent, key in enumerate(wanted) if key in place_of}

    def stacks(self, stacks: Sequence[MapStack]) -> list[MapStack]:
        """Lay out the predictions and the tuning, beside the new features' own `stacks`."""
        n_patterns = len(self.weights)
        return [MapStack(n_patterns), MapStack.filling((n_patterns, *_tuning_grid(stacks)))]

    def maps(self, maps: Sequence[Tensor], stacks: Sequence[MapStack], kinds: Sequence[str]) -> list[Tensor]:
        """Compute the predictions (n, n_patterns, 1) and the tuning (n, n_patterns, cells) from the new `maps`."""
        lent_weights = self.weights.split([int(np.prod(shape)) for shape in self.shapes], 1)
        grid = _tuning_grid(stacks)
        predictions = []
        tuning = []
        for lent, own in self.matches(stacks, kinds).items():
            channels, rows, columns = self.shapes[lent]
            own_grid = stacks[own].rows, stacks[own].columns
            weights = lent_weights[lent].to(maps[own]).unflatten(1, (channels, -1))  # (n_patterns, channels, cells)
            on_lent_grid = _regridded(maps[own], own_grid, (rows, columns))
            predictions.append(on_lent_grid.flatten(1) @ weights.flatten(1).T)
            tuning.append(_regridded(weights.sum(2) @ maps[own], own_grid, grid))
        return [torch.stack(predictions).sum(0)[:, :, None], torch.stack(tuning).sum(0)]


def seen_stimuli_text(counts: Mapping[str, int], which: str) -> str | None:
    """Say what a score means if sources have seen its stimuli, from their `counts` by name; None if none has."""
    seen = [f"{name}: {count:,}" for name, count in counts.items() if count]
    if not seen:
        return None
    return (
        f"{SEEN_BY_SOURCES} some of {which} stimuli ({first_few(seen, 4)}). A score on them tells how well a new "
        "brain is predicted for stimuli that were measured in others, and is too high for new stimuli; for those, "
        "fit the sources without them"
    )


def warn_of_seen_stimuli(counts: Mapping[str, int], which: str) -> None:
    if text := seen_stimuli_text(counts, which):
        warn(text)


def _numbered(kinds: Sequence[str]) -> list[str]:
    """Tell stacks of one kind apart by their order."""
    return [f"{kind} {kinds[:place].count(kind)}" for place, kind in enumerate(kinds)]


def _tuning_grid(stacks: Sequence[MapStack]) -> tuple[int, int]:
    finest = max(stacks, key=lambda stack: stack.rows * stack.columns)
    shorter = min(finest.rows, finest.columns)
    side = min(shorter, TUNING_GRID)
    return finest.rows * side // shorter, finest.columns * side // shorter


def _regridded(maps: Tensor, grid: tuple[int, int], wanted: tuple[int, int]) -> Tensor:
    """Resample maps (n, channels, cells) from one grid to another."""
    return maps if grid == wanted else average_pooled(maps.unflatten(2, grid), wanted).flatten(2)


def loans_of(head: Head) -> list[Loan]:
    return [part for part in head.modules() if isinstance(part, Loan)]


def loan_from(
    name: str, features: nn.Module, head: Head, shape: tuple[int, ...], trained: KnownStimuli, borrower: nn.Module
) -> Loan:
    """Take what a fitted model lends, if its `features` suit the feature model of the `borrower`.

    `shape` is that of its stimuli, and `trained` are those that its `head` was fitted to.
    """
    if not families(features) & families(borrower):
        theirs, ours = (first_few(sorted(families(module))) for module in (features, borrower))
        raise InputError(
            f"start_from: {name} has the features {theirs}, and this model {ours}; fit the source with the same recipe"
        )
    tuned = KnownStimuli(np.array(tuned_on(features), np.int64), NO_THUMBNAILS)
    seen = KnownStimuli.joined([trained, tuned, *(loan.seen for loan in loans_of(head))])
    layout = FeatureLayout(features, shape)
    try:
        return Loan.of(name, head, layout.stacks, layout.stack_kinds, seen)
    except InputError as error:
        raise InputError(f"start_from: {name}: {error}") from error
