"""The arguments of Lightning's Trainer that a user may set. They are checked here, before Lightning is loaded."""

from collections.abc import Mapping
from importlib.util import find_spec
from typing import Any

from brainenc.core.errors import InputError, one_of, positive_number, whole_number

CLIPPING = ("gradient_clip_val", "gradient_clip_algorithm")
OPTIONS = (
    *("logger", "default_root_dir", "log_every_n_steps", "callbacks", "profiler"),
    *("precision", "devices", "strategy", "max_time", "deterministic", "detect_anomaly"),
    *CLIPPING,
)
PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")  # a ridge solve cannot be done in 16 bits
PRECISION_ALIASES = {"32": "32-true", "64": "64-true", "bf16": "bf16-mixed", "16": "16-mixed"}
STRATEGIES = ("auto", "ddp", "ddp_spawn")  # all mean the same
LOGGERS = ("csv", "tensorboard")


def check_options(options: Mapping[str, Any] | None) -> dict[str, Any]:
    """Check the trainer's options.

    Returns those that are set, with precision by its full name and callbacks as a list.
    """
    if not isinstance(options or {}, Mapping):
        raise InputError(f"trainer must be a dictionary of arguments for Lightning's Trainer; got {options!r:.60}")
    if unknown := [key for key in options or {} if key not in OPTIONS]:
        raise InputError(f"trainer.{unknown[0]} cannot be set; the trainer takes {', '.join(OPTIONS)}")
    checked = {key: value for key, value in (options or {}).items() if value is not None}
    if "precision" in checked:
        name = str(checked["precision"])
        checked["precision"] = one_of("trainer.precision", PRECISION_ALIASES.get(name, name), PRECISIONS)
    one_of("trainer.strategy", checked.get("strategy", "auto"), STRATEGIES)
    if checked.get("gradient_clip_val", 0) != 0:  # as in Lightning, 0 turns it off
        checked["gradient_clip_val"] = positive_number("trainer.gradient_clip_val", checked["gradient_clip_val"])
    one_of("trainer.gradient_clip_algorithm", checked.get("gradient_clip_algorithm", "norm"), ("norm", "value"))
    for key in ("devices", "log_every_n_steps"):
        whole_number(f"trainer.{key}", checked.get(key, 1))
    if isinstance(logger := checked.get("logger"), str):
        one_of("trainer.logger", logger, LOGGERS)
        if logger == "tensorboard" and not (find_spec("tensorboard") or find_spec("tensorboardX")):
            raise InputError("trainer.logger=tensorboard needs that package; run pip install tensorboard")
    callbacks = checked.get("callbacks", [])
    if isinstance(callbacks, Mapping):
        callbacks = list(callbacks.values())
    checked["callbacks"] = list(callbacks) if isinstance(callbacks, list | tuple) else [callbacks]
    return checked
