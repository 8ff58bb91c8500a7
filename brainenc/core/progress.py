"""Progress bars for long work."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from torch import distributed
from tqdm import tqdm

T = TypeVar("T")


def bar(description: str, **options: Any) -> Any:
    """Make a progress bar. It shows after a second, only if stderr is a terminal, and in the first process alone."""
    is_other = distributed.is_available() and distributed.is_initialized() and distributed.get_rank() > 0
    return tqdm(desc=description, delay=1, leave=False, disable=is_other or None, **options)


def track(steps: Sequence[T], description: str) -> Iterable[T]:
    return bar(description, iterable=steps)
