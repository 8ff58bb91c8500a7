"""Letting paths through Hydra's grammar as they were typed."""

import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString

from brainenc.core.errors import InputError

INPUT_KEYS = frozenset(
    {"model", "stimuli", "responses", "test_stimuli", "test_responses", "rois", "groups", "candidates", "photos"}
)
TEXT_KEYS = frozenset({"out", "name"})
SWEEP_FLAGS = ("-m", "--multirun")


def protect_paths(arguments: list[str]) -> list[str]:
    """Quote the values of keys that take a path. In a sweep, commas separate inputs unless the whole is a file."""
    sweeping = any(argument in SWEEP_FLAGS for argument in arguments)
    # argparse takes the overrides only as one unbroken run.
    protected = ["--multirun"] * sweeping
    for argument in arguments:
        key, _, value = argument.partition("=")
        last = key.lstrip("+").rpartition(".")[2]
        is_path = last in INPUT_KEYS | TEXT_KEYS and not key.startswith(("hydra.", "-", "~"))
        if argument in SWEEP_FLAGS:
            continue
        if is_path and "=" in argument and not value:
            raise InputError(f"{key} is empty; give it a value, or leave it out")
        if is_path and value not in ("", "null") and (_exists(value) or not _is_quoted(value)):
            several = sweeping and last in INPUT_KEYS and not _exists(value)
            argument = f"{key}={','.join(map(_quoted, value.split(',') if several else [value]))}"
        protected.append(argument)
    return protected


def swept_keys(arguments: list[str]) -> list[str]:
    """The keys that are given several values."""
    overrides = [argument for argument in arguments if "=" in argument and not argument.startswith("-")]
    parsed = OverridesParser.create().parse_overrides(overrides) if "--multirun" in arguments else []
    return [override.key_or_group for override in parsed if override.is_sweep_override()]


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def _exists(value: str) -> bool:
    try:
        return any(name and Path(name).expanduser().exists() for name in (value, _without_variable(value)))
    except (OSError, RuntimeError):
        return False


def _without_variable(value: str) -> str:
    return re.sub(r":[^:,]*$", "", value)


def _quoted(value: str) -> str:
    # ${...} stays Hydra's interpolation unless it is really part of a file's or a folder's name.
    if any("${" in name and _exists(name) for name in (value, *map(str, Path(value).parents))):
        value = value.replace("${", r"\${")
    return QuotedString(value, Quote.single).with_quotes()
