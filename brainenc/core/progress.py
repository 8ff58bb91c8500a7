"""Progress bars for long work."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

from tqdm import tqdm

T = TypeVar("T")


def bar(description: str, **options: Any) -> Any:
    """A bar that shows once it has run for a second, and only if stderr is a terminal."""
    return tqdm(desc=description, delay=1, leave=False, disable=None, **options)


def track(steps: Sequence[T], description: str) -> Iterable[T]:
    return bar(description, iterable=steps)
