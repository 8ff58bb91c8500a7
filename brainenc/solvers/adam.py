"""Adam's step (Kingma and Ba 2015, algorithm 1), without an optimiser object, which takes seconds to import."""

from typing import Any

import torch
from torch import Tensor


def update_moments(gradient: Tensor, state: dict[str, Any], beta1: float, beta2: float) -> float:
    """Update the running `mean` and `square` in `state`, which starts empty. Returns the step's bias correction."""
    if not state:
        state.update(step=0, mean=torch.zeros_like(gradient), square=torch.zeros_like(gradient))
    state["step"] = step = int(state["step"]) + 1
    state["mean"].lerp_(gradient, 1 - beta1)
    state["square"].lerp_(gradient * gradient.conj(), 1 - beta2)
    return (1 - beta2**step) ** 0.5 / (1 - beta1**step)


def move_by_adam(
    parameter: Tensor, state: dict[str, Any], size: float, beta1: float, beta2: float, epsilon: float = 1e-12
) -> None:
    """Move a parameter against its `grad`, in place. A gradient well below `epsilon` takes a smaller step."""
    assert parameter.grad is not None
    bias_correction = update_moments(parameter.grad.to_dense(), state, beta1, beta2)
    spread = state["square"].sqrt().add_(epsilon * (1 - beta2 ** state["step"]) ** 0.5)
    parameter.addcdiv_(state["mean"], spread, value=-size * bias_correction)
