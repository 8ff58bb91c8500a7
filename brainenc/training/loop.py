"""Running a LightningModule quietly, with a progress bar and a checkpoint to resume from."""

import itertools
import logging
import os
import pickle
import signal
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException

from brainenc.core.devices import true_float32
from brainenc.core.errors import InputError
from brainenc.core.files import atomic
from brainenc.core.processes import Processes
from brainenc.core.progress import bar
from brainenc.core.resources import current_resources
from brainenc.training.options import CLIPPING

CHECKPOINT_SECONDS = 10.0
CUBLAS_VARIABLE = "CUBLAS_WORKSPACE_CONFIG"


class _AmongProcesses(SingleDeviceStrategy):
    """One device a process. The modules sum their own gradients, and the first process decides and writes."""

    def __init__(self, device: torch.device, processes: Processes) -> None:
        super().__init__(device)
        self._processes = processes
        self.global_rank = processes.rank
        self.world_size = processes.size

    @property
    def is_global_zero(self) -> bool:
        return self._processes.is_first

    def broadcast(self, obj: object, src: int = 0) -> Any:
        return self._processes.from_first(lambda: obj)


class _Progress(Callback):
    def __init__(self, description: str) -> None:
        self._description = description

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = bar(self._description, total=trainer.max_steps, initial=trainer.global_step)

    def on_train_batch_end(self, *args: object) -> None:
        self._bar.update()

    def on_train_end(self, *args: object) -> None:
        self._bar.close()


class _Checkpoint(Callback):
    """Lightning's own callback can leave half a file behind when the process is killed."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._last = time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *args: object) -> None:
        finished = trainer.should_stop or trainer.global_step == trainer.max_steps
        if trainer.strategy.broadcast(finished or time.monotonic() - self._last >= CHECKPOINT_SECONDS):
            # Every process must take part, though only the first one writes.
            with atomic(self._path) if trainer.is_global_zero else nullcontext(self._path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)  # with the optimiser's state
            self._last = time.monotonic()


def train(
    module: LightningModule,
    n_steps: int,
    device: torch.device,
    description: str,
    checkpoint: Path | None = None,
    callbacks: Sequence[Callback] = (),
    options: Mapping[str, Any] | None = None,
) -> None:
    """Take `n_steps` steps in all, starting from `checkpoint` if that file exists. The module draws its own batches.

    `options` are further arguments of the trainer, from `check_options`.
    """
    resume = checkpoint if checkpoint is not None and checkpoint.exists() else None
    if len(set(current_resources().processes.each(lambda: resume is None))) > 1:
        raise InputError(f"only some processes see the checkpoint {checkpoint}; keep it where all machines can read it")
    if resume is not None:
        try:
            torch.load(resume, "cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError) as error:
            raise InputError(f"the checkpoint {resume} is damaged; remove it to train from the start") from error
    with quiet_lightning(), true_float32(), _determinism_restored():
        all_callbacks = [_Progress(description), *([_Checkpoint(checkpoint)] if checkpoint else []), *callbacks]
        trainer = _trainer(n_steps, device, all_callbacks, options or {})
        try:
            trainer.fit(module, _Endless(), ckpt_path=resume, weights_only=True)
        except SIGTERMException:  # its exit status would claim success
            raise SystemExit(128 + signal.SIGTERM) from None
        except SystemExit as error:  # Lightning's answer to Ctrl-C would end a notebook's kernel
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


@contextmanager
def _determinism_restored() -> Iterator[None]:
    """Restore torch's switch and cuBLAS's variable afterwards. A trainer with `deterministic` leaves both set."""
    was_enabled = torch.are_deterministic_algorithms_enabled()
    warned_only = torch.is_deterministic_algorithms_warn_only_enabled()
    workspace = os.environ.get(CUBLAS_VARIABLE)
    try:
        yield
    finally:
        now = (torch.are_deterministic_algorithms_enabled(), torch.is_deterministic_algorithms_warn_only_enabled())
        if now != (was_enabled, warned_only):  # setting it loads torch's compiler, which takes a second
            torch.use_deterministic_algorithms(was_enabled, warn_only=warned_only)
        os.environ.pop(CUBLAS_VARIABLE, None)
        if workspace is not None:
            os.environ[CUBLAS_VARIABLE] = workspace


class _Endless:
    def __iter__(self) -> Iterator[int]:
        return itertools.count()


def _trainer(n_steps: int, device: torch.device, callbacks: list[Callback], options: Mapping[str, Any]) -> Trainer:
    callbacks = [*callbacks, *options.get("callbacks", ())]
    if strangers := [callback for callback in callbacks if not isinstance(callback, Callback)]:
        raise InputError(f"trainer.callbacks must be Lightning callbacks; got {strangers[0]!r:.60}")
    # Lightning leaves clipping to a module that takes its own steps.
    arguments: dict[str, Any] = {"log_every_n_steps": 1} | {key: options[key] for key in options if key not in CLIPPING}
    arguments |= {
        "accelerator": device.type,
        "devices": [device.index or 0] if device.type == "cuda" else 1,  # Lightning itself starts no processes
        "strategy": "auto",
        "plugins": [LightningEnvironment()],  # one machine, even inside a SLURM or MPI job
        "callbacks": callbacks,
        "logger": _logger(options),
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
    }
    if (processes := current_resources().processes).size > 1:
        arguments["strategy"] = _AmongProcesses(device, processes)
    try:
        return Trainer(
            max_steps=n_steps, max_epochs=-1, enable_progress_bar=False, enable_model_summary=False, **arguments
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        raise InputError(f"trainer: {error}") from error


def _logger(options: Mapping[str, Any]) -> Any:
    """Choose the trainer's logger. Unless a logger or a folder is named, nothing is written."""
    logger = options.get("logger", "default_root_dir" in options)
    folder = Path(options.get("default_root_dir", ".")).expanduser()
    if logger is True or logger == "csv":
        return CSVLogger(folder, "logs", flush_logs_every_n_steps=1)
    if logger == "tensorboard":
        return TensorBoardLogger(folder, "logs")
    loggers = logger if isinstance(logger, list) else [logger]
    if logger is not False and not all(isinstance(entry, Logger) for entry in loggers):
        raise InputError(f"trainer.logger must be csv, tensorboard, false or a Lightning logger; got {logger!r:.60}")
    return logger


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and its advice on data loaders, and undo the switches that it sets."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    interrupt = signal.getsignal(signal.SIGINT)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
            if interrupt is not None and signal.getsignal(signal.SIGINT) is not interrupt:
                signal.signal(signal.SIGINT, interrupt)
