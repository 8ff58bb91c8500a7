"""Running a command under Hydra, with one line for each mistake or warning."""

import os
import re
import shlex
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from brainenc.cli.job import Job
from brainenc.cli.overrides import protect_paths, swept_keys
from brainenc.cli.settings import resolve
from brainenc.core.errors import BrainencWarning, InputError, first_few

MISTAKES = (InputError, OSError, MemoryError, HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError)


def launch(command: str, arguments: list[str]) -> int:
    """Run every job of a command line, and return the exit status. A mistake in one job does not stop a sweep."""
    command_line = shlex.join(["brainenc", command, *arguments])
    failed = False

    def task(config: DictConfig) -> None:
        nonlocal failed
        try:
            job = Job(resolve(config, command), command_line, _sweep_label(swept_keys(arguments)))
            with _one_line_warnings(job.warnings):
                import_module(f"brainenc.cli.{command}").run(job)
        except MISTAKES as error:  # caught here, because Hydra would add lines of its own
            _report(error, command)
            failed = True

    try:
        arguments = protect_paths(arguments)
        with _hydra_environment([f"brainenc {command}", *arguments]):
            hydra.main("pkg://brainenc.conf", command, version_base="1.3")(task)()
    except KeyboardInterrupt:
        print("brainenc: interrupted", file=sys.stderr)
        return 130
    except MISTAKES as error:
        _report(error, command)
        return 1
    return int(failed)


def _sweep_label(swept: list[str]) -> str | None:
    """A sweep job's number and values, such as 0_gabor_ridge."""
    state = HydraConfig.get()
    if state.mode != RunMode.MULTIRUN:
        return None
    chosen = dict(override.lstrip("+").partition("=")[::2] for override in state.overrides.task)
    values = [re.sub(r"[^\w.-]+", "-", Path(chosen[key]).name).strip("-")[:40] for key in swept]
    return "_".join([str(state.job.num), *values])


def _report(error: BaseException, command: str) -> None:
    if os.environ.get("BRAINENC_DEBUG"):
        raise error
    print(f"brainenc: error: {' '.join(_explain(error, command).split())}", file=sys.stderr)


def _explain(error: BaseException, command: str) -> str:
    text = str(error)
    if isinstance(error, InstantiationException) and error.__cause__ is not None:
        if not isinstance(error.__cause__, (*MISTAKES, TypeError, ImportError)):
            raise error.__cause__
        return _explain(error.__cause__, command)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
        return f"there is no {group}={choice}; choose from {first_few(error.options, 20)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}; write key=value, and quote text with special characters"
    if unknown := re.match(r"Could not override '([^']+)'", text):
        hint = " (a key under data. may need data=arrays first)" if unknown[1].startswith("data.") else ""
        return f"there is no key {unknown[1]}{hint}; see brainenc {command} --help"
    if ambiguous := re.match(r"Ambiguous value for argument '(.+)'", text):
        return f"{ambiguous[1]} has several values; add -m to sweep over them, or write a list as [a,b]"
    if isinstance(error, UnicodeError):
        return f"a config file or an argument is not UTF-8 text ({text}); save it as UTF-8"
    if isinstance(error, MemoryError):
        return f"out of memory ({text}); use fewer voxels, stimuli or features"
    if isinstance(error, HydraException | OmegaConfBaseException):
        return re.split(r"\n\s*(?:Config search path|full_key)", text)[0] or str(error.__cause__)
    return text


@contextmanager
def _hydra_environment(argv: list[str]) -> Iterator[None]:
    """Hydra takes its arguments from the process, and would print failures and leave sweep records behind."""
    previous_argv = sys.argv
    with tempfile.TemporaryDirectory() as scratch:
        variables = {"HYDRA_FULL_ERROR": "1", "BRAINENC_SCRATCH": scratch}
        added = [name for name in variables if name not in os.environ]
        os.environ.update({name: variables[name] for name in added})
        sys.argv = argv
        try:
            yield
        finally:
            sys.argv = previous_argv
            for name in added:
                del os.environ[name]


@contextmanager
def _one_line_warnings(seen: list[str]) -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("always", BrainencWarning)
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, BrainencWarning):
                show_others(message, category, *where, **more)
            elif str(message) not in seen:
                seen.append(str(message))
                print(f"brainenc: warning: {message}", file=sys.stderr)

        warnings.showwarning = show
        yield
