"""How a caller follows a long solve. Solvers show nothing themselves."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

Progress = Callable[[Sequence[Any], str], Iterable[Any]]
"""Given the steps of a loop and their name, yields those steps."""


def silent(steps: Sequence[object], description: str) -> Iterable[object]:
    return steps
