"""What Hydra 1.3 cannot do by itself: start under Python 3.14, and read config files with a byte-order mark."""

import argparse
import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
CONFIG_FILES = ("*.yaml", "*/*.yaml", "*/*/*.yaml")
ENCODINGS = {codecs.BOM_UTF8: "utf-8-sig", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


@contextmanager
def help_as_text() -> Iterator[None]:
    """Hydra gives one of its flags an object as its help, which argparse refuses from Python 3.14 on."""
    parser_class: Any = argparse.ArgumentParser
    add_argument = parser_class.add_argument

    def with_text(parser: argparse.ArgumentParser, *names: str, **options: Any) -> argparse.Action:
        if not isinstance(options.get("help"), str | None):
            options["help"] = "see Hydra's manual"
        return add_argument(parser, *names, **options)

    parser_class.add_argument = with_text
    try:
        yield
    finally:
        parser_class.add_argument = add_argument


def with_utf8_configs(arguments: list[str], scratch: Path) -> list[str]:
    """The command line, with each folder of configs that Hydra could not decode replaced by a copy in `scratch`."""
    changed = list(arguments)
    for place, argument in enumerate(arguments):
        flag, equals, folder = argument.partition("=")
        copy = scratch / f"configs_{place}"
        if equals and flag in FOLDER_FLAGS:
            changed[place] = f"{flag}={_decodable(folder, copy)}"
        elif place and arguments[place - 1] in FOLDER_FLAGS:
            changed[place] = _decodable(argument, copy)
    return changed


def _decodable(folder: str, copy: Path) -> str:
    paths = [path for pattern in CONFIG_FILES for path in Path(folder).glob(pattern) if path.is_file()]
    contents = {path: path.read_bytes() for path in paths}
    if not any(content.startswith(tuple(ENCODINGS)) for content in contents.values()):
        return folder

    for path, content in contents.items():
        encoding = next((name for mark, name in ENCODINGS.items() if content.startswith(mark)), None)
        target = copy / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content if encoding is None else content.decode(encoding).encode())
    return str(copy)
