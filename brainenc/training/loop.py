"""Running a LightningModule quietly, with a progress bar and a checkpoint to resume from."""

import itertools
import logging
import pickle
import signal
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from brainenc.core.errors import InputError
from brainenc.core.files import atomic
from brainenc.core.progress import bar

CHECKPOINT_SECONDS = 10.0


class _Progress(Callback):
    def __init__(self, description: str) -> None:
        self._description = description

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._bar = bar(self._description, total=trainer.max_steps, initial=trainer.global_step)

    def on_train_batch_end(self, *args: Any) -> None:
        self._bar.update()

    def on_train_end(self, *args: Any) -> None:
        self._bar.close()


class _Checkpoint(Callback):
    """Lightning's own callback can leave half a file behind when the process is killed."""

    def __init__(self, path: Path) -> None:
        self._path, self._last = path, time.monotonic()

    def on_train_batch_end(self, trainer: Trainer, *args: Any) -> None:
        finished = trainer.should_stop or trainer.global_step == trainer.max_steps
        if finished or time.monotonic() - self._last >= CHECKPOINT_SECONDS:
            with atomic(self._path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)  # with the optimiser's state
            self._last = time.monotonic()


def train(
    module: LightningModule,
    n_steps: int,
    device: torch.device,
    description: str,
    checkpoint: Path | None = None,
    callbacks: Sequence[Callback] = (),
) -> None:
    """Take `n_steps` steps in all, starting from `checkpoint` if that file exists. The module draws its own batches."""
    resume = checkpoint if checkpoint is not None and checkpoint.exists() else None
    if resume is not None:
        try:
            torch.load(resume, "cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError) as error:
            raise InputError(f"the checkpoint {resume} is damaged; remove it to train from the start") from error
    with _quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index or 0] if device.type == "cuda" else 1,
            plugins=[LightningEnvironment()],  # one process, even inside a SLURM or MPI job
            max_steps=n_steps,
            max_epochs=-1,
            callbacks=[_Progress(description), *([_Checkpoint(checkpoint)] if checkpoint else []), *callbacks],
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
        try:
            trainer.fit(module, itertools.count(), ckpt_path=resume, weights_only=True)
        except SystemExit as error:  # Lightning's answer to Ctrl-C would end a notebook's kernel
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


@contextmanager
def _quiet() -> Iterator[None]:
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
