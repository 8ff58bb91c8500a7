"""One line for a file that cannot be read."""

import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tokenize import TokenError

from brainenc.core.errors import InputError
from brainenc.core.files import PathLike, require_fetched

DAMAGE = (OSError, ValueError, TypeError, LookupError, ArithmeticError, EOFError, RuntimeError, SyntaxError, TokenError)


@contextmanager
def reading(path: PathLike, *others: type[Exception]) -> Iterator[None]:
    """Turn what libraries raise for a broken file into one line that names it."""
    faults: tuple[type[Exception], ...] = (*DAMAGE, zipfile.BadZipFile, zlib.error, *others)
    try:
        yield
    except InputError:
        raise
    except faults as error:
        require_fetched(Path(path))
        cause = " ".join(str(error).split())
        raise InputError(f"{path} is damaged or incomplete ({cause:.200}); copy or export it again") from error
