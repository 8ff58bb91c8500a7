"""How brainenc speaks of bad input, and checks of single arguments."""

import math
import pickle
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any, TypeVar

T = TypeVar("T")


class InputError(ValueError):
    """A file or an argument cannot be used. The message names it, the cause and the remedy."""


class BrainencWarning(UserWarning):
    """The work went on, but something about the data or the result needs a look."""


class ConvergenceWarning(BrainencWarning):
    """A fit stopped before it came to rest."""


class LostProcessError(ConnectionError):
    """Another process of the run has died, or cannot be reached."""


def portable(error: Exception) -> Exception:
    """Return the error, or one that says the same and can be sent to another process."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def warn_unconverged(message: str) -> None:
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def warn(message: str) -> None:
    warnings.warn(message, BrainencWarning, stacklevel=3)


@contextmanager
def without_warnings(about: str = "") -> Iterator[None]:
    """Silence brainenc's warnings, for work that another step warns of too.

    `about` is a pattern that they must hold.
    """
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", f".*{about}", BrainencWarning)
        yield


@contextmanager
def only_convergence_warnings(where: str) -> Iterator[None]:
    """Silence all but warnings of convergence, for further fits to data whose problems were reported already."""
    with warnings.catch_warnings(record=True, action="always", category=BrainencWarning) as caught:
        yield
    for warning in caught:
        if not issubclass(warning.category, BrainencWarning):
            warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    messages = [str(warning.message) for warning in caught if warning.category is ConvergenceWarning]
    for message in dict.fromkeys(messages):
        warn_unconverged(message if message.startswith("in ") else f"{where}, {message}")


@contextmanager
def hearing() -> Iterator[list[str]]:
    """Collect the text of brainenc's warnings, for a report. Each is still passed on, under the user's filters."""
    heard: list[str] = []
    outer_filters = list(warnings.filters)
    outer_show = warnings.showwarning

    def show(
        message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: object, **__: object
    ) -> None:
        if not issubclass(category, BrainencWarning):
            with warnings.catch_warnings():
                warnings.showwarning = outer_show
                warnings.showwarning(message, category, filename, lineno)
            return
        if str(message) not in heard:
            heard.append(str(message))
        with warnings.catch_warnings():
            warnings.filters = outer_filters
            warnings.showwarning = outer_show
            warnings.warn_explicit(message, category, filename, lineno)

    with warnings.catch_warnings(action="always", category=BrainencWarning):
        warnings.showwarning = show
        yield heard


def first_few(items: Iterable[object], limit: int = 5) -> str:
    """Join names with commas, cut short enough for a one-line message."""
    names = [str(item) for item in items]
    return ", ".join(names[:limit]) + (", ..." if len(names) > limit else "")


def counted(count: int, singular: str, plural: str | None = None) -> str:
    return f"{count:,} {singular if count == 1 else plural or singular + 's'}"


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false; got {value!r}")
    return value


def whole_number(name: str, value: object, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}; got {value!r}")
    return int(value)


def positive_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0; got {value!r}")
    return float(value)


def positive_numbers(name: str, values: object) -> list[float]:
    """Check one positive number, or a list or array of them, and return a list."""
    plain = values.tolist() if hasattr(values, "tolist") else values
    listed = list(plain) if isinstance(plain, Iterable) and not isinstance(plain, str) else [plain]
    return [positive_number(f"each of {name}", value) for value in listed or [None]]


def number_between(name: str, value: object, lowest: float, highest: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not lowest <= float(value) <= highest:
        raise InputError(f"{name} must be a number from {lowest:g} to {highest:g}; got {value!r}")
    return float(value)


def optional(check: Callable[..., T], name: str, value: object, *limits: Any) -> T | None:
    """Apply one of these checks to an argument, unless it is None."""
    return None if value is None else check(name, value, *limits)


def height_and_width(name: str, value: object) -> tuple[int, int]:
    """Check an image size in pixels, given as one side or as (height, width)."""
    sides = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value, value]
    if len(sides) != 2:
        raise InputError(f"{name} must be one number or [height, width]; got {value!r}")
    return whole_number(name, sides[0]), whole_number(name, sides[1])
