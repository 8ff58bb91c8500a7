"""A user's own optimiser and schedule, given as Lightning takes them: as functions that build them."""

import inspect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from brainenc.core.errors import InputError
from brainenc.features import ParameterRule
from brainenc.finetuning.parameters import limits_of
from brainenc.solvers.images.stiefel import nearest_orthonormal

MakeOptimizer = Callable[[list[Tensor]], torch.optim.Optimizer]
MakeScheduler = Callable[[torch.optim.Optimizer], Any]


def check_makers(optimizer: object, scheduler: object) -> None:
    """Build both on a dummy parameter, so that a mistake shows before any long work."""
    dummy = [torch.zeros(2, 2, device="cpu", requires_grad=True)]
    make_optimizer = partial(torch.optim.SGD, lr=1.0) if optimizer is None else optimizer
    built = _built("optimizer", make_optimizer, dummy, torch.optim.Optimizer, "partial(torch.optim.AdamW, lr=1e-4)")
    closure = inspect.signature(built.step).parameters.get("closure")
    if closure is not None and closure.default is closure.empty:
        raise InputError(f"optimizer: {type(built).__name__} needs several passes a step; choose another, such as Adam")
    if scheduler is not None:
        example = "partial(torch.optim.lr_scheduler.StepLR, step_size=10)"
        _built("lr_scheduler", scheduler, built, torch.optim.lr_scheduler.LRScheduler, example)


def _built(name: str, make: Any, argument: Any, kind: type, example: str) -> Any:
    if not callable(make):
        raise InputError(f"{name} must be a class or a function that builds one, as in {example}; got {make!r:.60}")
    try:
        built = make(argument)
    except (TypeError, ValueError, KeyError) as error:
        raise InputError(f"{name} cannot be built ({error}); give it as in {example}") from error
    if not isinstance(built, kind):
        raise InputError(f"{name} builds a {type(built).__name__}, which is no {kind.__name__}; try {example}")
    return built


def describe_maker(make: object) -> str | None:
    """Name a class or function with its bound arguments, in the same words in every process."""
    if make is None:
        return None
    if not isinstance(make, partial):
        return f"{make.__module__}.{getattr(make, '__qualname__', type(make).__qualname__)}"
    named = [
        f"{key}={describe_maker(value) if callable(value) else repr(value)}" for key, value in make.keywords.items()
    ]
    return f"{describe_maker(make.func)}({', '.join([*map(repr, make.args), *sorted(named)])})"


class Constraints:
    """Brings parameters back within their rules after the step of an optimiser that knows nothing of those."""

    def __init__(self, parameters: Sequence[tuple[Tensor, ParameterRule]]) -> None:
        self._parameters = parameters
        self._limits = [limits_of(parameter.detach(), rule) for parameter, rule in parameters]

    @torch.no_grad()
    def restore(self) -> None:
        for (parameter, rule), limits in zip(self._parameters, self._limits, strict=True):
            if rule.orthonormal:
                upright = parameter if parameter.shape[0] >= parameter.shape[1] else parameter.T
                upright.copy_(nearest_orthonormal(upright))
            if limits is not None:
                parameter.clamp_(*limits)
