"""Running a command under Hydra, with one line for each mistake or warning."""

import os
import re
import shlex
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from brainenc.cli.job import Job
from brainenc.cli.overrides import Arguments
from brainenc.cli.settings import resolve
from brainenc.core.errors import BrainencWarning, InputError, first_few

MISTAKES = (InputError, OSError, MemoryError, HydraException, OmegaConfBaseException, yaml.YAMLError, UnicodeError)


def launch(command: str, arguments: list[str]) -> int:
    """Run every job of a command line, and return the exit status. A mistake in one job does not stop a sweep."""
    command_line = shlex.join(["brainenc", command, *arguments])
    started, failed = time.strftime("%Y-%m-%d_%H-%M-%S"), False
    shared: dict[Any, Any] = {}

    def task(config: DictConfig) -> None:
        nonlocal failed
        try:
            job = Job(resolve(config, command), command_line, _sweep_label(parsed.swept_keys()), Path(scratch), shared)
            with _one_line_warnings(job.warnings):
                import_module(f"brainenc.cli.{command}").run(job)
        except MISTAKES as error:  # caught here, because Hydra would add lines of its own
            _report(error, command)
            failed = True

    try:
        parsed = Arguments.parse(arguments)
        # Hydra's own ${now:...} would give each job of a sweep another folder.
        OmegaConf.register_new_resolver("started", lambda: started, replace=True)
        with _hydra_environment(command, parsed) as scratch:
            hydra.main("pkg://brainenc.conf", command, version_base="1.3")(task)()
    except KeyboardInterrupt:
        print("brainenc: interrupted", file=sys.stderr)
        return 130
    except MISTAKES as error:
        _report(error, command)
        return 1
    except ValueError as error:
        if not str(error).startswith("Config group override"):
            raise
        _report(InputError(f"choose each group by name, as in head=ridge; see brainenc {command} --help"), command)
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
    if isinstance(error, MissingConfigException) and error.options:
        group, _, choice = str(error.missing_cfg_file).rpartition("/")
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
    if isinstance(error, MemoryError):
        return f"out of memory ({text}); use fewer voxels, stimuli or features"
    if isinstance(error, HydraException | OmegaConfBaseException):
        return re.split(r"\n\s*(?:Config search path|full_key)", text)[0] or str(error.__cause__)
    return text


@contextmanager
def _hydra_environment(command: str, arguments: Arguments) -> Iterator[str]:
    """Hydra takes its arguments from the process, and raises its errors only if a variable says so."""
    argv, full_error = sys.argv, os.environ.get("HYDRA_FULL_ERROR")
    with tempfile.TemporaryDirectory() as scratch:
        sys.argv = [f"brainenc {command}", *arguments.for_hydra(scratch)]
        os.environ["HYDRA_FULL_ERROR"] = "1"
        try:
            yield scratch
        finally:
            sys.argv = argv
            del os.environ["HYDRA_FULL_ERROR"]
            if full_error is not None:
                os.environ["HYDRA_FULL_ERROR"] = full_error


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
