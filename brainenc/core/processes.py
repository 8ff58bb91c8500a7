"""The processes that share one piece of work. They all run the same program, and meet at the same calls."""

import io
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, distributed

from brainenc.core.arrays import CPU
from brainenc.core.errors import LostProcessError, portable

T = TypeVar("T")

PATIENCE = timedelta(hours=6)  # with a process that lives; one that has died is noticed at the next meeting


@dataclass(frozen=True)
class Processes:
    """`group` carries Python values. It is always gloo's, which unlike NCCL notices a dead process at once."""

    rank: int = 0
    size: int = 1
    group: Any = None

    @classmethod
    def of_process_group(cls) -> Self:
        """Join all processes of torch.distributed's default group, each of which must call this."""
        if not distributed.is_initialized() or distributed.get_world_size() == 1:
            return cls()
        with _contact():
            group = distributed.new_group(backend="gloo", timeout=PATIENCE)
        return cls(distributed.get_rank(), distributed.get_world_size(), group)

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    def share(self, count: int) -> slice:
        """Give this process's part of `range(count)`."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def each(self, work: Callable[[], T]) -> list[T]:
        """Run `work` in every process, and return the results by rank. An error in any of them is raised in all."""
        if self.size == 1:
            return [work()]
        failure_here: Exception | None = None
        try:
            message = _packed((work(), None))
        except Exception as error:
            failure_here = error
            message = _packed((None, portable(error)))
        outcomes = [pickle.loads(part) for part in self._exchanged(message)]
        if failures := [failure for _, failure in outcomes if failure is not None]:
            raise failure_here or failures[0]
        return [value for value, _ in outcomes]

    def from_first(self, work: Callable[[], T]) -> T:
        """Run `work` in the first process alone, and return its result in all."""
        values: list[Any] = self.each(work if self.is_first else lambda: None)
        return values[0]

    def summed(self, values: Tensor) -> Tensor:
        """Sum a tensor over all processes, in place, and from device to device."""
        if self.size > 1:
            with _contact():
                distributed.barrier(self.group)
                distributed.all_reduce(values)
        return values

    def _exchanged(self, message: memoryview) -> Iterator[memoryview]:
        lengths = torch.zeros(self.size, dtype=torch.int64, device=CPU)
        lengths[self.rank] = len(message)
        with _contact():
            distributed.all_reduce(lengths, group=self.group)
        for source, length in enumerate(lengths.tolist()):
            buffer = np.frombuffer(message, np.uint8) if source == self.rank else np.empty(length, np.uint8)
            with _contact():
                distributed.broadcast(torch.from_numpy(buffer), source, self.group)
            yield buffer.data


SINGLE_PROCESS = Processes()


class _Packer(pickle.Pickler):
    """A tensor travels without the rest of its storage, and arrives on the receiver's own GPU if it was on one."""

    def reducer_override(self, value: object) -> Any:
        if type(value) is Tensor and value.dtype != torch.bfloat16:
            return _unpacked, (value.numpy(force=True), value.device.type)
        return NotImplemented


def _packed(value: object) -> memoryview:
    stream = io.BytesIO()
    _Packer(stream, pickle.HIGHEST_PROTOCOL).dump(value)
    return stream.getbuffer()


def _unpacked(array: np.ndarray, kind: str) -> Tensor:
    return torch.from_numpy(array).to(kind, copy=True)  # the copy is aligned alike everywhere, so it rounds alike


@contextmanager
def _contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise LostProcessError("another process of this run has ended, or cannot be reached; see its output") from error
