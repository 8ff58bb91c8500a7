"""The store of features: a module's outputs for single stimuli, which the folds and the repeats of one analysis share.

A stimulus that the store lacks is computed, or read from the model's `FeatureCache` if an earlier run left it there.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import require_finite, to_device
from brainenc.core.digests import digest
from brainenc.core.disk import Space
from brainenc.core.memory import empty, largest_array
from brainenc.core.tracing import is_traced
from brainenc.data.batches import as_floats, batch_fingerprints, map_batches
from brainenc.data.pixel_survey import ImageNotes
from brainenc.data.stimuli import Stimuli
from brainenc.features.cache import FeatureCache

MOST_SHELVES = 2  # of one module. What it learns anew in every fold is not worth keeping for long

Compute = Callable[[Tensor], Tensor]


class Shelf:
    """One module's outputs, by the stimuli's fingerprints: in memory at first, and then on disk."""

    def __init__(self) -> None:
        self._space = Space(largest_array() // 2)
        self._blocks: list[Tensor] = []
        self._places: dict[int, tuple[int, int]] = {}  # a stimulus's block, and its row there

    @property
    def is_empty(self) -> bool:
        return not self._places

    def outputs(self, batch: Tensor, identities: list[int], compute: Compute, keeps: bool) -> Tensor:
        """Give a batch's outputs (n, ...). Each missing stimulus is computed once, and is kept if the store `keeps`."""
        found = self._read(identities)
        missing = [place for place, identity in enumerate(identities) if identity not in self._places]
        if missing:
            place_of = {identities[place]: place for place in missing}
            are_all_new = len(place_of) == len(batch)
            fresh = compute(batch if are_all_new else batch[list(place_of.values())])
            if keeps:
                self._write(list(place_of), fresh)
            if are_all_new:
                return fresh
            row_of = {identity: row for row, identity in enumerate(place_of)}
            found.append((missing, fresh[[row_of[identities[place]] for place in missing]]))

        example = found[0][1][:1].to(batch.device)
        outputs = empty((len(batch), *example.shape[1:]), example)
        for places, values in found:
            outputs[places] = values.to(batch.device)
        return outputs

    def _read(self, identities: list[int]) -> list[tuple[list[int], Tensor]]:
        """Find those of some stimuli that are here. Returns places in the list with their outputs, block by block."""
        places_by_block = defaultdict(list)
        rows_by_block = defaultdict(list)
        for place, identity in enumerate(identities):
            if identity in self._places:
                block, row = self._places[identity]
                places_by_block[block].append(place)
                rows_by_block[block].append(row)
        found = [(places_by_block[block], self._blocks[block][rows]) for block, rows in rows_by_block.items()]
        self._space.page_out()
        return found

    def _write(self, identities: list[int], outputs: Tensor) -> None:
        block = self._space.keep(outputs.to("cpu", copy=True))
        if block is not None:  # otherwise even the disk is full, and they will be computed again
            self._places |= {identity: (len(self._blocks), row) for row, identity in enumerate(identities)}
            self._blocks.append(block)
            self._space.page_out()


class FeatureStore:
    """The shelves that one model and its copies share while no parameter changes, by each module's place in it."""

    def __init__(self) -> None:
        self.is_open = True  # a copy of the model may outlive the store
        self.keeps = True
        self._shelves: dict[int, dict[str, Shelf]] = {}
        self._notes: list[ImageNotes] = []
        self._row_of_notes: dict[int, int] = {}

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __getstate__(self) -> dict[str, object]:
        return {"is_open": False}  # other processes need none of it

    def shelf(self, place: int, key: str) -> Shelf:
        shelves = self._shelves.setdefault(place, {})
        shelves[key] = shelves.pop(key) if key in shelves else Shelf()  # the latest comes last
        if len(shelves) > MOST_SHELVES:
            del shelves[next(iter(shelves))]
        return shelves[key]

    def notes_on(self, images: Stimuli) -> ImageNotes:
        """Give the notes on images whose `identities` are known. Only those that have none yet are read."""
        assert images.identities is not None
        identities = images.identities.tolist()
        missing = {identity: row for row, identity in enumerate(identities) if identity not in self._row_of_notes}
        if missing:
            self._notes = [ImageNotes.joined([*self._notes, measured(images.take(np.array(list(missing.values()))))])]
            self._row_of_notes |= {identity: row for row, identity in enumerate(missing, len(self._row_of_notes))}
        return self._notes[0].take([self._row_of_notes[identity] for identity in identities])

    def close(self) -> None:
        self._shelves.clear()
        self.is_open = False


class NotStoredError(Exception):
    """The store lacks what a blind pass asked for."""


@dataclass
class KnownBatch:
    """A batch on a device, with a way to its values on the host, so that it need not come back to be hashed."""

    batch: Tensor
    on_host: Callable[[], Tensor]
    identities: np.ndarray | None = None

    @cached_property
    def fingerprints(self) -> list[int]:
        return batch_fingerprints(self.on_host()) if self.identities is None else self.identities.tolist()


@dataclass
class Serving:
    """One pass of a model over stimuli, during which no fitted module changes.

    Attributes:
        modules: those whose outputs are stored, in the model's order.
        describe: gives all that one's outputs depend on beside its fit, or None if a file must not stand for it.
        store, cache: where outputs are kept for the other folds, and for later runs.
        known: the batch at hand and the parts that were picked from it.
        is_blind: whether that batch is only a stand-in, so that nothing may be computed from it.
    """

    modules: list[nn.Module]
    describe: Callable[[nn.Module], list[object] | None]
    store: FeatureStore | None
    cache: FeatureCache | None
    known: list[KnownBatch] = field(default_factory=list)
    is_blind: bool = False
    _lasting_keys: dict[int, str | None] = field(default_factory=dict)

    def active(self) -> AbstractContextManager[None]:
        return _serving(self)

    def find(self, batch: Tensor) -> KnownBatch | None:
        return next((known for known in self.known if known.batch is batch), None)

    def outputs(self, module: nn.Module, batch: Tensor, compute: Compute, learned: str) -> Tensor:
        place = self.modules.index(module)
        known = self.find(batch)
        if self.is_blind:
            if known is None:
                raise NotStoredError
            compute = _refuse
        elif self.cache is not None and (lasting_key := self._lasting_key(place)) is not None:
            compute = partial(self.cache.computed, digest(lasting_key, learned), compute=compute)
        if self.store is None:
            return compute(batch)
        shelf = self.store.shelf(place, digest(learned, batch[:0]))
        if shelf.is_empty and not self.store.keeps:
            return compute(batch)
        identities = batch_fingerprints(batch) if known is None else known.fingerprints
        return shelf.outputs(batch, identities, compute, self.store.keeps)

    def _lasting_key(self, place: int) -> str | None:
        if place not in self._lasting_keys:
            described = self.describe(self.modules[place])
            self._lasting_keys[place] = None if described is None else digest(*described)
        return self._lasting_keys[place]


def _refuse(batch: Tensor) -> Tensor:
    raise NotStoredError


_ACTIVE = ContextVar[Serving | None]("serving", default=None)


@contextmanager
def _serving(serving: Serving | None) -> Iterator[None]:
    token = _ACTIVE.set(serving)
    try:
        yield
    finally:
        _ACTIVE.reset(token)


def on_device(
    batch: Tensor, device: torch.device, identities: np.ndarray | None = None, dtype: torch.dtype | None = None
) -> Tensor:
    """Move a batch of bytes or floats to a device, as floats. The store in use then knows it by the host's copy."""
    moved = as_floats(to_device(batch, device))
    moved = moved.to(dtype or moved.dtype)
    if (serving := _ACTIVE.get()) is not None:
        serving.known = [KnownBatch(moved, lambda: batch, identities)]
    return moved


def picked_from(batch: Tensor, pick: Compute) -> Tensor:
    """Give the stimuli that a wrapper `pick`s from a batch. For their fingerprints it picks from the host's copy."""
    picked = pick(batch)
    if is_traced() or (serving := _ACTIVE.get()) is None or serving.is_blind or batch.is_cpu:
        return picked
    if (known := serving.find(batch)) is not None:
        serving.known.append(KnownBatch(picked, lambda: pick(known.on_host())))
    return picked


def image_notes(images: Stimuli) -> ImageNotes:
    """Measure each image, or take the notes from the store in use. Raises for an image with NaN or inf."""
    serving = _ACTIVE.get()
    if serving is None or serving.store is None or images.identities is None:
        return measured(images)
    return serving.store.notes_on(images)


def measured(images: Stimuli) -> ImageNotes:
    def of_batch(rows: slice, batch: Tensor) -> ImageNotes:
        require_finite(batch, "stimuli", rows.start)
        return ImageNotes.of(batch)

    return ImageNotes.joined([notes for _, notes in map_batches(of_batch, images)])


def unserved() -> AbstractContextManager[None]:
    """Pass the store by, for stimuli that no fit will need."""
    return _serving(None)


def served(module: nn.Module, batch: Tensor, compute: Compute, learned: Callable[[], list[object]]) -> Tensor:
    """Give a module's `compute(batch)`, from the store as far as that is in use. Results with gradients never are.

    `learned` lists what the result depends on, of all that the module's fit learns. Folds share it if that is equal.
    """
    if is_traced() or torch.is_grad_enabled():
        return compute(batch)
    serving = _ACTIVE.get()
    if serving is None or module not in serving.modules:
        return compute(batch)
    return serving.outputs(module, batch, compute, digest(*learned()))


def served_by_identity(
    module: nn.Module,
    identities: np.ndarray,
    prototype: Tensor,
    compute: Callable[[np.ndarray], Tensor],
    learned: Callable[[], list[object]],
) -> Tensor:
    """Do `served` for stimuli that are not read. `compute` gets the places of those that the store lacks."""
    place_of = {identity: place for place, identity in enumerate(identities.tolist())}
    batch = torch.from_numpy(identities).to(prototype.device)
    if (serving := _ACTIVE.get()) is not None:
        serving.known = [KnownBatch(batch, lambda: batch, identities)]

    def of_missing(missing: Tensor) -> Tensor:
        return compute(np.array([place_of[identity] for identity in missing.tolist()]))

    return served(module, batch, of_missing, lambda: [prototype, *learned()])
