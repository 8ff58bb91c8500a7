"""Which parameters are tuned, how they are kept valid, and how far they moved."""

from collections.abc import Callable, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import Tensor, nn

from brainenc.core.arrays import CPU
from brainenc.core.errors import InputError, first_few
from brainenc.features import FeatureModel, ParameterRule
from brainenc.solvers.adam import move_by_adam
from brainenc.training.optimizers import turn_by_adam

BETAS = (0.8, 0.99)
MOST_LISTED_VALUES = 32


def tunable(module: nn.Module, freeze: Sequence[str]) -> list[str]:
    """List the names of the parameters that take gradients and that no pattern in `freeze` matches."""
    parameters = dict(module.named_parameters())
    for pattern in freeze:
        if not any(_matches(name, pattern) for name in parameters):
            known = first_few(parameters, 12) or "none"
            raise InputError(f"freeze names {pattern!r}, but the feature model's parameters are: {known}")
    free = [name for name, parameter in parameters.items() if parameter.requires_grad]
    return [name for name in free if not any(_matches(name, pattern) for pattern in freeze)]


def _matches(name: str, pattern: str) -> bool:
    """Tell whether a pattern matches any run of a name's dotted parts. "bandwidth" also matches "bandwidth_offset"."""
    return any(fnmatchcase(f".{text}.", f"*.{pattern}.*") for text in (name, name.removesuffix("_offset")))


def _declared(module: nn.Module, ask: Callable[[FeatureModel], Mapping[str, Any]]) -> dict[str, Any]:
    """Collect what the feature models within a module say of their parameters, under the parameters' full names."""
    models = [(path, part) for path, part in module.named_modules() if isinstance(part, FeatureModel)]
    return {f"{path}.{name}".lstrip("."): entry for path, part in models for name, entry in ask(part).items()}


def rules_for(module: nn.Module, names: Sequence[str]) -> dict[str, ParameterRule]:
    """Find each parameter's rule.

    One without a rule moves by a share of its size: the smaller, the more move together.
    """
    declared = _declared(module, lambda model: model.parameter_rules())
    others = {name: module.get_parameter(name).detach() for name in names if name not in declared}
    n_values = sum(values.numel() for values in others.values())
    share = min(0.1, 0.05 * (100 / max(1, n_values)) ** 0.25)
    sizes = {name: float(values.abs().float().square().mean().sqrt()) for name, values in others.items()}
    return {
        name: declared.get(name) or ParameterRule(share * (sizes[name] if sizes[name] > 0 else 1)) for name in names
    }


def limits_of(parameter: Tensor, rule: ParameterRule) -> tuple[Tensor, Tensor] | None:
    """Find the bounds of a parameter's next step. A value that lies beyond one may stay there, or move towards it."""
    if not rule.is_bounded:
        return None
    lower = torch.as_tensor(rule.lower, dtype=parameter.dtype, device=parameter.device)
    upper = torch.as_tensor(rule.upper, dtype=parameter.dtype, device=parameter.device)
    return lower.minimum(parameter), upper.maximum(parameter)


class RuledAdam(torch.optim.Optimizer):
    """Adam with a step size for each parameter, within its bounds or on its manifold. `lr` multiplies every step."""

    def __init__(self, parameters: Sequence[tuple[Tensor, ParameterRule]], lr: float) -> None:
        super().__init__([parameter for parameter, _ in parameters], {"lr": lr})
        self._rules = [rule for _, rule in parameters]  # not in the groups, so that checkpoints hold only tensors

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        group = self.param_groups[0]
        for parameter, rule in zip(group["params"], self._rules, strict=True):
            if parameter.grad is None:
                continue
            update = turn_by_adam if rule.orthonormal else move_by_adam
            limits = limits_of(parameter, rule)
            update(parameter, self.state[parameter], group["lr"] * rule.step, *BETAS)
            if limits is not None:
                parameter.clamp_(*limits)
        return loss


@torch.no_grad()
def movements(before: nn.Module, after: nn.Module, rules: Mapping[str, ParameterRule]) -> list[dict[str, Any]]:
    """Describe each tuned parameter as JSON values: its change relative to its size, and its values if they are few."""
    readable = [_declared(module, lambda model: model.readable_parameters()) for module in (before, after)]
    rows = []
    for name, rule in rules.items():
        raw = [module.get_parameter(name).cpu() for module in (before, after)]
        (meaning, old), (_, new) = (
            known.get(name, (None, values)) for known, values in zip(readable, raw, strict=True)
        )
        lower = torch.as_tensor(rule.lower, dtype=raw[1].dtype, device=CPU)
        upper = torch.as_tensor(rule.upper, dtype=raw[1].dtype, device=CPU)
        listed = old.numel() <= MOST_LISTED_VALUES and not old.is_complex()
        rows.append(
            {
                "name": name,
                "meaning": meaning,
                "n_values": old.numel(),
                "relative_change": float((new - old).norm() / old.norm()) if old.any() else None,
                "n_at_bound": int(((raw[1] == lower) | (raw[1] == upper)).sum()),
                "before": old.flatten().tolist() if listed else None,
                "after": new.flatten().tolist() if listed else None,
            }
        )
    return rows
