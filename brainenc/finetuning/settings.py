"""How features are fine-tuned."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from brainenc.core.errors import InputError, one_of, positive_number, whole_number
from brainenc.core.files import PathLike
from brainenc.finetuning.optimizers import MakeOptimizer, MakeScheduler, check_makers, describe_maker
from brainenc.heads.ridge_settings import CRITERIA
from brainenc.training.options import CLIPPING, check_options

DEFAULT_STEPS = {"closed_form": 100, "joint": 2000}


@dataclass(frozen=True)
class FinetuneSettings:
    """The keyword arguments of `finetune`.

    Attributes:
        objective: "closed_form", the ridge head's held-out error, or "joint", mini-batches for features and head.
        criterion: the held-out error: "loo" (one trial or one group at a time), "gcv" or "kfold".
        max_steps: by default 100, or 2,000 for "joint".
        learning_rate: a factor on each parameter's own step size.
        freeze: parameters or submodules to leave alone, by name; * matches any text.
        n_voxels: use only so many of each subject's best-predicted voxels.
        validation_fraction: the share of the trials that decides when to stop, and whether anything was gained.
        patience: stop after so many validations without progress.
        batch_size: trials of each subject in a step of "joint".
        seed: for the validation split and the batches.
        checkpoints: a folder in which the run saves its progress, and from which the same run resumes.
        trainer: arguments for Lightning's `Trainer`, such as precision, devices, logger, callbacks and
            gradient_clip_val.
        validation: "split" holds out `validation_fraction`. "none" tunes on all stimuli, if the start beats chance; by
            default for one step in 20 stimuli, and at most 15. "auto" takes "none" for 40 to 120
            stimuli, a `Ridge` head and up to 64 parameters.
        optimizer: builds a torch optimiser from the parameters, such as `partial(torch.optim.AdamW, lr=1e-4)`. By
            default it is Adam with a step size for each parameter, which slows down whenever the objective falls.
        lr_scheduler: builds a torch schedule from the optimiser. It advances after every step.
    """

    objective: str = "closed_form"
    criterion: str = "loo"
    max_steps: int | None = None
    learning_rate: float = 1.0
    freeze: Sequence[str] = ()
    n_voxels: int | None = None
    validation_fraction: float = 0.2
    patience: int = 10
    batch_size: int = 128
    seed: int = 0
    checkpoints: PathLike | None = None
    trainer: Mapping[str, Any] = field(default_factory=dict)
    validation: str = "auto"
    optimizer: MakeOptimizer | None = None
    lr_scheduler: MakeScheduler | None = None

    def __post_init__(self) -> None:
        if self.optimizer is not None or self.lr_scheduler is not None:
            check_makers(self.optimizer, self.lr_scheduler)
        one_of("objective", self.objective, DEFAULT_STEPS)
        one_of("criterion", self.criterion, CRITERIA)
        one_of("validation", self.validation, ("auto", "split", "none"))
        freeze = [self.freeze] if isinstance(self.freeze, str) else self.freeze or []
        if not isinstance(freeze, Sequence | set):
            raise InputError(f"freeze must be a list of names; got {freeze!r}")
        checked = {
            "max_steps": None if self.max_steps is None else whole_number("max_steps", self.max_steps, minimum=0),
            "learning_rate": positive_number("learning_rate", self.learning_rate),
            "freeze": sorted(map(str, freeze)),
            "n_voxels": None if self.n_voxels is None else whole_number("n_voxels", self.n_voxels),
            "validation_fraction": positive_number("validation_fraction", self.validation_fraction),
            "patience": whole_number("patience", self.patience),
            "batch_size": whole_number("batch_size", self.batch_size, minimum=2),
            "seed": whole_number("seed", self.seed, minimum=0),
            "trainer": check_options(self.trainer),
        }
        for name, value in checked.items():  # as plain Python values, which JSON can hold
            object.__setattr__(self, name, value)
        if self.validation_fraction >= 1:
            raise InputError(f"validation_fraction must lie between 0 and 1; got {self.validation_fraction}")

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "FinetuneSettings":
        """Build the settings, with a clear error for an unknown one.

        Args:
            keywords: the attributes, by name.

        Returns:
            The settings.
        """
        known = inspect.signature(cls).parameters
        if unknown := [name for name in keywords if name not in known]:
            raise InputError(f"fine-tuning has no setting {unknown[0]!r}; use {', '.join(known)}")
        return cls(**keywords)

    @property
    def n_steps(self) -> int:
        """`max_steps`, or its default for the objective."""
        return DEFAULT_STEPS[self.objective] if self.max_steps is None else self.max_steps

    @property
    def n_processes(self) -> int:
        """How many processes are started for the tuning."""
        return self.trainer.get("devices", 1)

    @property
    def precision(self) -> str:
        """The trainer's, by default "32-true"."""
        return self.trainer.get("precision", "32-true")

    def deciding(self) -> dict[str, Any]:
        """List the settings that decide the result.

        Returns:
            JSON values by name.
        """
        values = asdict(replace(self, checkpoints=None, trainer={}, optimizer=None, lr_scheduler=None))
        del values["checkpoints"], values["trainer"]
        values |= {"optimizer": describe_maker(self.optimizer), "lr_scheduler": describe_maker(self.lr_scheduler)}
        values |= {key: self.trainer[key] for key in CLIPPING if key in self.trainer}
        return values | {"max_steps": self.n_steps, "precision": self.precision}

    def unobserved(self) -> "FinetuneSettings":
        """Leave out loggers, callbacks and profilers, which keep state from one run to the next.

        Returns:
            Settings for a further run.
        """
        observers = ("logger", "callbacks", "profiler", "default_root_dir")
        return replace(self, trainer={key: value for key, value in self.trainer.items() if key not in observers})
