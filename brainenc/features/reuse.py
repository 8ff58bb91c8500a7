"""Features that one fold computed, kept in memory for the others."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, Self

import torch
from torch import Tensor, nn

from brainenc.core import memory
from brainenc.core.digests import digest


class RowStore:
    """A fixed function's outputs for single stimuli, in up to a quarter of the memory. A module's copies share it."""

    def __init__(self) -> None:
        self._rows: dict[tuple[Hashable, str], list[Tensor]] = {}
        self._room = memory.installed() // 4

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return RowStore, ()  # other processes need none of it

    def outputs(self, compute: Callable[[Tensor], list[Tensor]], batch: Tensor, setting: Hashable) -> list[Tensor]:
        """What `compute` gives, each (n, ...). `setting` holds all else that it depends on."""
        if not self._rows and self._room < 0:
            return compute(batch)
        keys = [(setting, digest(stimulus)) for stimulus in batch.cpu()]
        found = {key: self._rows[key] for key in keys if key in self._rows}
        if new := {key: place for place, key in enumerate(keys) if key not in found}:
            parts = [part.cpu() for part in compute(batch[list(new.values())])]
            found |= {key: [part[row] for part in parts] for row, key in enumerate(new)}
            self._room -= sum(part.nbytes for part in parts)
            if self._room >= 0:
                self._rows |= found
        return [torch.stack(rows).to(batch.device) for rows in zip(*(found[key] for key in keys), strict=True)]

    def keep_no_more(self) -> None:
        self._room = -1

    def close(self) -> None:
        self._rows.clear()
        self._room = 0


@contextmanager
def reusing_features(model: nn.Module, is_wanted: bool = True) -> Iterator[list[RowStore]]:
    """Within it, each part that has a `row_store` computes a stimulus once. No parameter may change meanwhile.

    It gives the stores that it opened. Those that are open already stay as they are.
    """
    stores = []
    for part in _with_stores(model) if is_wanted else ():
        if part.row_store is not None:
            continue
        part.row_store = RowStore()
        stores.append(part.row_store)
    try:
        yield stores
    finally:
        for part in _with_stores(model):
            if part.row_store in stores:
                part.row_store = None
        for store in stores:
            store.close()


def _with_stores(model: nn.Module) -> list[Any]:
    return [part for part in model.modules() if hasattr(part, "row_store")]
