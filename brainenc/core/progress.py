"""Progress bars for long work."""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def track(steps: Sequence[T], description: str) -> Iterable[T]:
    """Show a bar once a loop has run for a second, and only if stderr is a terminal."""
    return tqdm(steps, desc=description, delay=1, leave=False, disable=None)
