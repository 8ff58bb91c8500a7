"""Pickled npy files, read as data. The opcodes are interpreted here, so nothing in a file is imported or called."""

import math
import mmap
import pickletools
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.errors import InputError
from brainenc.core.memory import require_fits

KNOWN_NAMES = {
    "numpy.ndarray": "ndarray",
    "numpy.dtype": "dtype",
    "numpy.core.multiarray._reconstruct": "array",
    "numpy.core.multiarray.scalar": "scalar",
    "numpy.core.numeric._frombuffer": "buffer",
    "_codecs.encode": "encode",
    "collections.OrderedDict": "dict",
}
LITERAL = re.compile(r"(BIN)?INT\d?|LONG\d?|(BIN)?FLOAT|(SHORT_)?(BIN)?(UNICODE|BYTES)8?|BYTEARRAY8")
CONSTANTS: dict[str, Any] = {"NONE": type(None), "NEWTRUE": lambda: True, "NEWFALSE": bool}
CONSTANTS |= {"EMPTY_LIST": list, "EMPTY_DICT": dict, "EMPTY_TUPLE": tuple}


@dataclass(frozen=True)
class _Name:
    role: str


@dataclass
class _Unbuilt:
    """An array, or with a `code` a dtype, whose content a later opcode gives."""

    code: str | None = None
    value: Any = None


class _ForbiddenError(Exception):
    pass


def read_pickled(path: Path, start: int) -> np.ndarray:
    """Read the object array that is pickled from byte `start`.

    It may hold arrays, numbers, text, lists and dictionaries.
    """
    require_fits(2 * path.stat().st_size, str(path))
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        content.seek(start)
        try:
            value = _Machine().run(content)
        except _ForbiddenError as error:
            raise InputError(
                f"{path} holds a pickled {error!s:.80}, and pickles can run code; save plain arrays instead"
            ) from error
        except (LookupError, TypeError, AttributeError, OverflowError) as error:
            raise ValueError(f"{error!r:.80}") from error
    if not isinstance(value, np.ndarray):
        raise ValueError("its pickle is no array")
    return value


class _Machine:
    def __init__(self) -> None:
        self._stack: list[Any] = []
        self._marks: list[int] = []
        self._memo: dict[int, Any] = {}

    def run(self, content: Any) -> Any:
        for opcode, argument, _ in pickletools.genops(content):
            self._step(opcode.name, argument)
        return self._stack.pop()

    def _take(self, count: int | None = None) -> list[Any]:
        """Pop `count` items off the stack, or those since the last mark."""
        start = self._marks.pop() if count is None else len(self._stack) - count
        if start < 0:
            raise ValueError("its pickle ends early")
        items = self._stack[start:]
        self._stack[start:] = []
        return items

    def _step(self, name: str, argument: Any) -> None:
        stack = self._stack
        if LITERAL.fullmatch(name):
            stack.append(argument)
        elif name in CONSTANTS:
            stack.append(CONSTANTS[name]())
        elif name == "MARK":
            self._marks.append(len(stack))
        elif name.endswith("PUT") or name == "MEMOIZE":
            self._memo[len(self._memo) if argument is None else argument] = stack[-1]
        elif name.endswith("GET"):
            item = self._memo[argument]
            stack.append(item.value if isinstance(item, _Unbuilt) else item)
        elif name.startswith("TUPLE"):
            stack.append(tuple(self._take(int(name[5:]) if name[5:] else None)))
        elif name in ("APPEND", "APPENDS"):
            items = self._take(1 if name == "APPEND" else None)
            list.extend(stack[-1], items)
        elif name in ("SETITEM", "SETITEMS"):
            items = self._take(2 if name == "SETITEM" else None)
            if not all(np.isscalar(key) for key in items[::2]):
                raise _ForbiddenError("dictionary whose keys are not numbers or text")
            dict.update(stack[-1], zip(items[::2], items[1::2], strict=True))
        elif name in ("GLOBAL", "STACK_GLOBAL"):
            full = ".".join(argument.split(" ") if name == "GLOBAL" else self._take(2)).replace("._core.", ".core.")
            if full not in KNOWN_NAMES:
                raise _ForbiddenError(full)
            stack.append(_Name(KNOWN_NAMES[full]))
        elif name == "REDUCE":
            function, arguments = self._take(2)
            stack.append(_made(function.role, arguments))
        elif name == "BUILD":
            unbuilt, state = self._take(2)
            if not isinstance(unbuilt, _Unbuilt):
                raise _ForbiddenError("object")
            unbuilt.value = _array(*state[-4:]) if unbuilt.code is None else _dtype(unbuilt.code, state[1])
            stack.append(unbuilt.value)
        elif name not in ("PROTO", "FRAME", "STOP"):
            raise _ForbiddenError(f"object ({name})")


def _made(role: str, arguments: tuple[Any, ...]) -> Any:
    if role in ("array", "dtype"):
        return _Unbuilt(arguments[0] if role == "dtype" else None)
    if role == "scalar":
        return _array((), arguments[0], False, arguments[1])[()]
    if role == "buffer":
        return _array(arguments[2], arguments[1], arguments[3] == "F", arguments[0])
    if role == "encode":
        return str.encode(arguments[0], "latin-1")
    if role == "dict" and not len(arguments):
        return {}
    raise _ForbiddenError(f"call of {role}")


def _dtype(code: Any, order: Any) -> np.dtype:
    if not re.fullmatch(r"[biufcUSO]\d{1,6}", code):
        raise _ForbiddenError(f"array of type {code}")
    return np.dtype(object) if code[0] == "O" else np.dtype(code).newbyteorder(order)


def _array(shape: Any, dtype: Any, by_columns: Any, content: Any) -> np.ndarray:
    if not isinstance(dtype, np.dtype) or len(shape) > 32 or not all(type(side) is int for side in shape):
        raise ValueError("an array in its pickle has no valid type or shape")
    if not dtype.hasobject:
        return np.frombuffer(content, dtype).reshape(shape, order="F" if by_columns else "C")
    if not isinstance(content, list) or len(content) != math.prod(shape):
        raise ValueError("an array in its pickle is incomplete")
    return np.fromiter(content, object, len(content)).reshape(shape)
