"""One line for each mistake or warning."""

import errno
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import yaml
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from brainenc.core.errors import BrainencWarning, InputError, first_few

MISTAKES = (InputError, OSError, MemoryError, HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError)


def line_for(error: BaseException, command: str) -> str:
    if os.environ.get("BRAINENC_DEBUG"):
        raise error
    return " ".join(_explain(error, command).split())


def print_error(line: str) -> None:
    print(f"brainenc: error: {line}", file=sys.stderr)


def _explain(error: BaseException, command: str) -> str:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        if group == "hydra/launcher" and choice in ("joblib", "submitit_local", "submitit_slurm"):
            return f'{group}={choice} needs its plugin; in brainenc\'s folder, run pip install ".[clusters]"'
        return f"there is no {group}={choice}; choose from {first_few(error.options, 20)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write key=value, and quote text with special characters"
    if unknown := re.match(r"Could not override '([^']+)'", text):
        hint = " (a key under data. may need data=arrays first)" if unknown[1].startswith("data.") else ""
        if unknown[1].startswith("subjects."):
            return f"a subject's keys are added with a plus sign, as in +{unknown[1]}=..."
        return f"there is no key {unknown[1]}{hint}; see brainenc {command} --help"
    if ambiguous := re.match(r"Ambiguous value for argument '(.+)'", text):
        return f"{ambiguous[1]} has several values; add -m to sweep over them, or write a list as [a,b]"
    if isinstance(error, UnicodeError):
        return f"a config file or an argument is not UTF-8 text ({text}); save it as UTF-8"
    if isinstance(error, OSError) and error.errno == errno.ENOSPC:
        return "the disk is full, and earlier outputs are as they were; free some space, or choose another out"
    if isinstance(error, MemoryError):
        # Chunks have been halved already, so what failed is held whole, and memory= would change nothing on a GPU.
        first = "set device=cpu" if re.search("CUDA|CUBLAS|CUSOLVER|MPS", text) else "lower memory="
        return f"out of memory ({text}); {first}, or use fewer voxels, stimuli or features"
    if isinstance(error, HydraException | OmegaConfBaseException):
        return re.split(r"\n\s*(?:Config search path|full_key)", text)[0] or str(error.__cause__)
    return text


@contextmanager
def one_line_warnings(seen: list[str], shown: bool) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", BrainencWarning)
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, BrainencWarning):
                show_others(message, category, *where, **more)
            elif str(message) not in seen:
                seen.append(str(message))
                if shown:
                    print(f"brainenc: warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        yield
