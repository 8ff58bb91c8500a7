"""Running a command under Hydra, with one line for each mistake or warning."""

import os
import re
import shlex
import socket
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from brainenc.cli.compatibility import help_as_text, with_utf8_configs
from brainenc.cli.execution import execute
from brainenc.cli.job import Job
from brainenc.cli.messages import MISTAKES, line_for, print_error
from brainenc.cli.overrides import Arguments
from brainenc.cli.settings import resolve


def launch(command: str, arguments: list[str]) -> int:
    """Run every job of a command line, and return the exit status. A mistake in one job does not stop a sweep."""
    command_line = shlex.join(["brainenc", command, *arguments])
    started = time.strftime("%Y-%m-%d_%H-%M-%S")
    launcher = (socket.gethostname(), os.getpid())
    shared: dict[Any, Any] = {}

    def task(config: DictConfig) -> None:
        """A launcher may run this in another process, whose output nobody sees. So a file tells of each mistake."""
        _fix_start(started)
        label = _sweep_label(parsed.swept_keys())
        try:
            execute(command, Job(resolve(config, command), command_line, label, Path(scratch), shared))
        except MISTAKES as error:  # caught here, because Hydra would add lines of its own
            line = line_for(error, command)
            is_here = (socket.gethostname(), os.getpid()) == launcher
            if is_here:
                print_error(line)
            Path(scratch, f"{label}.failed").write_bytes(
                b"" if is_here else f"{label}: {line}".encode(errors="replace")
            )

    try:
        parsed = Arguments.parse(arguments)
        _fix_start(started)
        with _hydra_environment(command, parsed, started) as scratch, help_as_text():
            hydra.main("pkg://brainenc.conf", command, version_base="1.3")(task)()
            failures = [path.read_text(encoding="utf-8") for path in sorted(Path(scratch).glob("*.failed"))]
    except KeyboardInterrupt:
        print("brainenc: interrupted", file=sys.stderr)
        return 130
    except MISTAKES as error:
        failures = [line_for(error, command)]
    except ValueError as error:
        if not str(error).startswith("Config group override"):
            raise
        failures = [f"choose each group by name, as in head=ridge; see brainenc {command} --help"]
    for line in filter(None, failures):
        print_error(line)
    return int(bool(failures))


def _fix_start(started: str) -> None:
    """Hydra's own ${now:...} would give each job of a sweep another folder."""
    OmegaConf.register_new_resolver("started", lambda: started, replace=True)


def _sweep_label(swept: list[str]) -> str | None:
    """A sweep job's number and values, such as 0_gabor_ridge."""
    state = HydraConfig.get()
    if state.mode != RunMode.MULTIRUN:
        return None
    chosen = dict(override.lstrip("+").partition("=")[::2] for override in state.overrides.task)
    values = [re.sub(r"[^\w.-]+", "-", Path(chosen[key]).name).strip("-")[:40] for key in swept]
    return "_".join([str(state.job.num), *values])


@contextmanager
def _hydra_environment(command: str, arguments: Arguments, started: str) -> Iterator[str]:
    """Hydra takes its arguments from the process, and raises its errors only if a variable says so."""
    argv = sys.argv
    full_error = os.environ.get("HYDRA_FULL_ERROR")
    # A cluster's machines share the working folder, and its logs must outlast the command.
    with tempfile.TemporaryDirectory(prefix=".brainenc-", dir=Path.cwd() if arguments.for_cluster else None) as scratch:
        logs = str(Path.cwd() / "multirun" / started) if arguments.for_cluster else scratch
        sys.argv = [f"brainenc {command}", *with_utf8_configs(arguments.for_hydra(scratch, logs), Path(scratch))]
        os.environ["HYDRA_FULL_ERROR"] = "1"
        try:
            yield scratch
        finally:
            sys.argv = argv
            del os.environ["HYDRA_FULL_ERROR"]
            if full_error is not None:
                os.environ["HYDRA_FULL_ERROR"] = full_error
