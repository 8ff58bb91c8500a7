"""Work on many stimuli or voxels, a block at a time: shared among processes, halved if memory runs out, and resumed."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core import memory
from brainenc.core.arrays import CPU, to_numpy
from brainenc.core.checkpoints import read_checkpoint, write_checkpoint
from brainenc.core.devices import is_out_of_memory
from brainenc.core.digests import digest
from brainenc.core.errors import BrainencWarning, warn
from brainenc.core.processes import SINGLE_PROCESS
from brainenc.core.progress import track
from brainenc.core.resources import current_resources, using
from brainenc.core.version import __version__

T = TypeVar("T")
Columns = dict[str, Tensor]

MOST_VOXELS = 2048  # in a block of a slow fit: a minute or two of work, against seconds to set each one up
WORTH_KEEPING = 2.0  # seconds


def on_first_process(work: Callable[[], T]) -> T:
    """Run `work` in the first process alone, and share its result.

    For writing, and for results that vary by machine.
    """
    processes = current_resources().processes
    with using(processes=SINGLE_PROCESS):
        return processes.from_first(work)


def share_state(module: nn.Module) -> None:
    """Give every process the first one's parameters and buffers."""
    if current_resources().processes.size > 1:
        module.load_state_dict(on_first_process(module.state_dict))


class Halving(Generic[T]):
    """Calls `work` on a slice, in as many pieces as the device's memory demands. It remembers what was too much."""

    def __init__(self, work: Callable[[slice], T]) -> None:
        self._work = work
        self._widest = np.iinfo(np.int64).max
        self._budget = memory.budget()

    def __call__(self, whole: slice) -> list[tuple[slice, T]]:
        done = []
        start = whole.start
        while start < whole.stop:
            width = min(whole.stop - start, self._widest)
            piece = slice(start, start + width)
            try:
                with using(memory=self._budget):
                    done.append((piece, self._work(piece)))
                start = piece.stop
            except (RuntimeError, MemoryError) as error:
                if width == 1 or not is_out_of_memory(error):
                    raise
                self._widest = (width + 1) // 2
                self._budget = max(1, self._budget // 2)
        return done


def in_blocks(work: Callable[[slice], T], count: int, bytes_each: float, description: str) -> Iterator[tuple[slice, T]]:
    """Run `work` on slices of `range(count)` that fit the memory budget.

    Yields each slice with its result, in order.
    """
    for pieces in _in_turns(Halving(work), count, memory.items_that_fit(bytes_each), description):
        while pieces:  # so that no result is held here while the next is computed
            yield pieces.pop(0)


def over_voxels(
    fit: Callable[[slice], Columns], responses: Tensor, recipe: Sequence[object], most: int | None = None
) -> Columns:
    """Run `fit` on blocks of the columns of `responses` (n, n_voxels), and join its results along the first axis.

    With checkpoints, a block is named after its responses and `recipe`, the tensors and JSON values that decide all
    else. So only the very same fit resumes from it.
    """
    halving = Halving(fit)
    folder = current_resources().checkpoints
    tensors = [values for values in (responses, *recipe) if isinstance(values, Tensor)]
    device = next((values.device for values in tensors if not values.is_cpu), CPU)
    name = cache(lambda: digest(__version__, *recipe))

    def block(voxels: slice) -> Columns:
        def path(within: Path) -> Path:
            return within / f"{digest(name(), responses[:, voxels])}.npz"

        if folder is not None and folder.is_dir():
            kept = _read(path(folder), device)
            if kept is not None:
                return kept
        started = time.perf_counter()
        found = _joined([part for _, part in halving(voxels)])
        if folder is not None and time.perf_counter() - started >= WORTH_KEEPING:
            _keep(path(folder), found)
        return found

    most = min(most or memory.widened(MOST_VOXELS), memory.items_that_fit(16 * len(responses)))
    return _joined(list(_in_turns(block, responses.shape[1], most, "voxels")))


def _in_turns(work: Callable[[slice], T], count: int, most: int, description: str) -> Iterator[T]:
    """Share slices among the processes. In each turn every process works on one, and then gets the results of all."""
    processes = current_resources().processes
    n_turns = -(-count // (most * processes.size))
    parts = memory.even_slices(count, min(count, n_turns * processes.size))
    for first in track(range(0, len(parts), processes.size), description):
        if processes.size == 1:
            yield work(parts[first])
            continue

        def take_turn(place: int = first + processes.rank) -> tuple[list[T], list[Any]]:
            with using(processes=SINGLE_PROCESS), warnings.catch_warnings(record=True) as said:
                warnings.simplefilter("always", BrainencWarning)
                return [work(part) for part in parts[place : place + 1]], [warning.message for warning in said]

        for results, messages in processes.each(take_turn):
            for message in messages:
                warnings.warn(message, stacklevel=2)
            yield from results


def _joined(parts: list[Columns]) -> Columns:
    return parts[0] if len(parts) == 1 else {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _keep(path: Path, columns: Columns) -> None:
    arrays = {f"{values.device.type}.{name}": to_numpy(values) for name, values in columns.items()}
    try:
        write_checkpoint(path, **arrays)
    except OSError as error:
        warn(f"progress cannot be kept in {path.parent} ({error.strerror}); the fit goes on, but would not resume")


def _read(path: Path, device: torch.device) -> Columns | None:
    """Read a block. What lay on any GPU goes to the `device` of this fit."""
    if (kept := read_checkpoint(path)) is None:
        return None
    places = {key: key.split(".", 1) for key in kept}
    return {
        name: torch.from_numpy(kept[key]).to(CPU if kind == "cpu" else device) for key, (kind, name) in places.items()
    }
