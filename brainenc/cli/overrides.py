"""Paths let through Hydra's grammar as they were typed."""

import re
from pathlib import Path

from brainenc.core.errors import InputError

INPUT_KEYS = frozenset(
    {"model", "stimuli", "responses", "test_stimuli", "test_responses", "rois", "groups", "candidates", "photos"}
    | {"images", "path", "checkpoints", "weights", "folder", "standard_errors", "database", "synonyms"}
    | {"scenes", "test_scenes", "trials", "mask", "test_groups", "stimulus_table", "bold", "events", "confounds", "hrf"}
    | {"runs", "cache", "bids", "raw", "anatomy", "apertures", "start_from", "films"}
)
LIST_KEYS = frozenset(
    {"responses", "test_responses", "standard_errors", "mask", "rois", "bold", "events", "confounds", "runs"}
    | {"anatomy", "apertures", "start_from", "films"}
)
TEXT_KEYS = frozenset({"out", "name", "test", "column"})


def protected_path(override: str, sweeping: bool) -> str:
    """Quote the value of a key that takes a path. In a sweep, commas separate inputs unless the whole is a file."""
    key, equals, value = override.partition("=")
    last = key.lstrip("+").rpartition(".")[2]
    is_path = last in INPUT_KEYS | TEXT_KEYS or (last == "roi_names" and _exists(value)) or ".spaces." in key
    if not equals or not is_path or key.startswith(("hydra.", "glm.", "~")):
        return override
    if not value:
        raise InputError(f"{key} is empty; give it a value, or leave it out")
    if value == "null" or (_is_quoted(value) and not _exists(value)):
        return override
    if key == "runs" and value[0] + value[-1] == "{}":  # by model
        return override
    if (last in LIST_KEYS or ".spaces." in key) and value[0] + value[-1] == "[]" and not _exists(value):
        lists = re.split(r"\],\[", value[1:-1]) if sweeping else [value[1:-1]]
        return f"{key}={','.join(map(_quoted_list, lists))}"
    several = sweeping and last in INPUT_KEYS and not _exists(value)
    return f"{key}={','.join(map(quoted, value.split(',') if several else [value]))}"


def _quoted_list(text: str) -> str:
    """Quote each entry of a list.

    Commas separate entries, except within quotes or within the name of an existing file.
    """
    pieces = re.findall(r"""\s*'[^']*'|\s*"[^"]*"|[^,]+""", text)
    entries = []
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if _exists(",".join(pieces[:n]).strip())), 1)
        entries.append(",".join(pieces[:count]).strip())
        del pieces[:count]
    return f"[{','.join(entry if _is_quoted(entry) else quoted(entry) for entry in entries)}]"


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def _exists(value: str) -> bool:
    try:
        return any(name and Path(name).expanduser().exists() for name in (value, _without_variable(value)))
    except (OSError, RuntimeError):
        return False


def _without_variable(value: str) -> str:
    return re.sub(r":[^:,]*$", "", value)


def quoted(value: str) -> str:
    # ${...} stays Hydra's interpolation unless it is really part of a file's or a folder's name.
    if any("${" in name and _exists(name) for name in (value, *map(str, Path(value).parents))):
        value = value.replace("${", r"\${")
    # In Hydra's grammar, backslashes are doubled only before a quote, the closing one included.
    escaped = re.sub(r"(\\*)('|\Z)", r"\1\1\2", value).replace("'", r"\'")
    return f"'{escaped}'"
