"""Running a command under `hydra.main`, with one line for each mistake."""

import os
import re
import shlex
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict

from brainenc.cli.compatibility import hydra_arguments, readable_configs
from brainenc.cli.execution import execute
from brainenc.cli.job import Job
from brainenc.cli.messages import MISTAKES, line_for, print_error
from brainenc.cli.overrides import protected_path, quoted
from brainenc.cli.settings import resolve
from brainenc.core.launching import unwinding_on_signals

OF_STUDIES = ("betas", "fit")
TURN = "turn_of_subject"
FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
FLAGS_WITH_VALUES = (*FOLDER_FLAGS, "--config-name", "-cn", "--cfg", "-c", "--package", "-p", "--info", "-i")
BRACKETED = re.compile(r"""'(\\.|[^'\\])*'|"(\\.|[^"\\])*"|\[.*?\]+|\{.*?\}+|\\,""")
SEVERAL_VALUES = re.compile(r",|^(range|choice|glob|sort|shuffle|tag)\(")


def launch(command: str, arguments: list[str]) -> int:
    """Run every job of a command line, and return the exit status. A mistake in one job does not stop a sweep."""
    try:
        with unwinding_on_signals():
            failures = _run_jobs(command, arguments)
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


def _run_jobs(command: str, arguments: list[str]) -> list[str]:
    """Run the command's jobs. Returns the error of each that failed, or "" if that was printed already."""
    command_line = shlex.join(["brainenc", command, *arguments])
    started = time.strftime("%Y-%m-%d_%H-%M-%S")
    launcher = (socket.gethostname(), os.getpid())
    shared: dict[Any, Any] = {}

    def task(config: DictConfig) -> None:
        """Run one job, and write any error to a file. A launcher may run this in a process whose output nobody sees."""
        _fix_start(started)
        with open_dict(config):
            turn = config.pop(TURN, None)
        label = _sweep_label(overrides, len(subjects) or 1)
        subject = None if turn is None else subjects[turn]
        name = "_".join(filter(None, [label, subject]))
        try:
            settings = resolve(config, command)
            if label == "0" and _subjects_in(settings, command):  # -m was given only for the launcher
                label = None
            execute(command, Job(settings, command_line, label, Path(scratch), shared, only_subject=subject))
        except MISTAKES as error:  # caught here, because Hydra would add lines of its own
            line = line_for(error, command)
            is_here = (socket.gethostname(), os.getpid()) == launcher
            if is_here:
                print_error(line)
            Path(scratch, f"{name}.failed").write_text("" if is_here else f"{name}: {line}", "utf-8", "replace")

    # A cluster's machines share the working folder, and its logs must outlast the command.
    on_cluster = any(argument.startswith("hydra/launcher=submitit") for argument in arguments)
    with tempfile.TemporaryDirectory(prefix=".brainenc-", dir=Path.cwd() if on_cluster else None) as scratch:
        overrides, flags = _overrides_and_flags(arguments, Path(scratch))
        quiet = {  # brainenc writes its own outputs
            "hydra.run.dir": quoted(scratch),
            "hydra.sweep.dir": quoted(str(Path.cwd() / "multirun" / started) if on_cluster else scratch),
            "hydra.output_subdir": "null",
            "hydra/job_logging": "none",
            "hydra/hydra_logging": "none",
        }
        given = _values(overrides)
        argv = [f"brainenc {command}", *(f"{key}={quiet[key]}" for key in quiet if key not in given)]
        _fix_start(started)
        subjects = _subjects_to_launch(command, argv + overrides, flags)
        turns = [f"+{TURN}=range({len(subjects)})"] * bool(subjects)
        _call_hydra(command, task, argv + overrides + turns + flags)
        return [path.read_text(encoding="utf-8") for path in sorted(Path(scratch).glob("*.failed"))]


def _call_hydra(command: str, task: Callable[[DictConfig], None], argv: list[str]) -> None:
    with hydra_arguments(argv):
        hydra.main("pkg://brainenc.conf", command, version_base="1.3")(task)()


def _subjects_in(settings: dict[str, Any], command: str) -> list[str]:
    return list(import_module("brainenc.cli.study").subjects_of(settings)) if command in OF_STUDIES else []


def _subjects_to_launch(command: str, argv: list[str], flags: list[str]) -> list[str]:
    """List the subjects of all jobs of a sweep that has a launcher, by a dry run without it."""
    local = [argument for argument in argv if not re.match(r"\+*hydra[./]launcher", argument)]
    if local == argv or command not in OF_STUDIES or not {"-m", "--multirun"} & set(flags):
        return []
    found: list[list[str]] = []

    def note(config: DictConfig) -> None:
        names: list[str] = []
        with suppress(*MISTAKES):  # the job itself reports them
            names = _subjects_in(resolve(config, command), command)
        found.append(names)

    _call_hydra(command, note, local + flags)
    return list(dict.fromkeys(name for names in found for name in names)) if all(found) else []


def _overrides_and_flags(arguments: list[str], scratch: Path) -> tuple[list[str], list[str]]:
    """Separate the overrides from the flags, because Hydra takes the overrides only as one unbroken run."""
    is_sweep = "-m" in arguments or "--multirun" in arguments
    overrides = []
    flags = []
    for previous, argument in pairwise(["", *arguments]):
        flag, equals, value = argument.partition("=")
        if previous in FOLDER_FLAGS:
            flags.append(readable_configs(argument, scratch))
        elif equals and flag in FOLDER_FLAGS:
            flags += [flag, readable_configs(value, scratch)]
        elif argument.startswith("-") or previous in FLAGS_WITH_VALUES:
            flags.append(argument)
        else:
            overrides.append(protected_path(argument, is_sweep))
    return overrides, flags


def _fix_start(started: str) -> None:
    """Register one start time for the whole sweep. Hydra's own ${now:...} would give each job another folder."""
    OmegaConf.register_new_resolver("started", lambda: started, replace=True)


def _values(overrides: list[str]) -> dict[str, str]:
    return dict(override.lstrip("+").partition("=")[::2] for override in overrides)


def _sweep_label(overrides: list[str], n_turns: int) -> str | None:
    """Name a sweep's job by its number and values, as in 0_gabor_ridge. A study's subjects take turns in one."""
    state = HydraConfig.get()
    if state.mode != RunMode.MULTIRUN:
        return None
    swept = [key for key, value in _values(overrides).items() if SEVERAL_VALUES.search(BRACKETED.sub("", value))]
    chosen = _values(state.overrides.task)
    values = [re.sub(r"[^\w.-]+", "-", Path(chosen[key]).name).strip("-")[:40] for key in swept if key in chosen]
    return "_".join([str(state.job.num // n_turns), *values])
