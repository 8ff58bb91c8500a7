"""What Hydra 1.3 cannot do by itself: start under Python 3.14, read a byte-order mark, and refuse endless aliases."""

import argparse
import codecs
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from brainenc.core.yaml_files import refuse_endless_aliases

FULL_ERROR = "HYDRA_FULL_ERROR"  # without it, Hydra prints an error and exits instead of raising it
CONFIG_FILES = ("*.yaml", "*/*.yaml", "*/*/*.yaml")
ENCODINGS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


@contextmanager
def hydra_arguments(arguments: list[str]) -> Iterator[None]:
    """Set what `hydra.main` reads from the process, and restore it afterwards. It takes none of this as arguments."""
    earlier_arguments = sys.argv
    earlier_setting = os.environ.get(FULL_ERROR)
    sys.argv = arguments
    os.environ[FULL_ERROR] = "1"
    try:
        with _help_as_text():
            yield
    finally:
        sys.argv = earlier_arguments
        del os.environ[FULL_ERROR]
        if earlier_setting is not None:
            os.environ[FULL_ERROR] = earlier_setting


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Replace help that is no text. Hydra gives one flag an object, which argparse refuses from Python 3.14 on."""
    add_argument = argparse.ArgumentParser.add_argument

    def with_text(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = "see Hydra's manual"
        return add_argument(parser, *names, **options)

    argparse.ArgumentParser.add_argument = with_text  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        argparse.ArgumentParser.add_argument = add_argument  # type: ignore[method-assign]


def readable_configs(folder: str, scratch: Path) -> str:
    """Return the folder of configs, or a copy of it in `scratch` if Hydra could not decode its files."""
    paths = [path for pattern in CONFIG_FILES for path in Path(folder).glob(pattern) if path.is_file()]
    contents = {path: path.read_bytes() for path in paths}
    for path, content in contents.items():
        refuse_endless_aliases(path, content)
    if not any(content.startswith(tuple(ENCODINGS)) for content in contents.values()):
        return folder

    copy = Path(tempfile.mkdtemp(dir=scratch))
    for path, content in contents.items():
        encoding = next((name for mark, name in ENCODINGS.items() if content.startswith(mark)), None)
        target = copy / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content if encoding is None else content.decode(encoding).encode())
    return str(copy)
