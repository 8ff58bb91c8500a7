"""Optimisers that keep a matrix's rows or columns, whichever are fewer, orthonormal."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from brainenc.core.errors import InputError, positive_number
from brainenc.solvers.adam import update_moments
from brainenc.solvers.images import stiefel

POLISH_EVERY = 16  # steps; rotations are exact, so only rounding has to be undone
SUFFICIENT_DECREASE = 1e-4
MOST_HALVINGS = 30


def _upright(matrix: Tensor) -> Tensor:
    """View a matrix so that its columns are the orthonormal ones."""
    return matrix if matrix.shape[0] >= matrix.shape[1] else matrix.T


class _StiefelOptimizer(torch.optim.Optimizer):
    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Take further matrices, which must be orthonormal already.

        Args:
            param_group: as for any optimiser of torch.
        """
        super().add_param_group(param_group)
        positive_number("lr", param_group["lr"])
        for parameter in param_group["params"]:
            if parameter.ndim != 2:
                raise InputError(f"{type(self).__name__} takes matrices; got shape {tuple(parameter.shape)}")
            matrix = _upright(parameter.detach())
            if not (stiefel.polish(matrix) - matrix).abs().max() < 1e-3 or not matrix.norm(dim=0).min() > 0.9:
                raise InputError(f"{type(self).__name__} needs an orthonormal start; see torch.nn.init.orthogonal_")


class StiefelAdam(_StiefelOptimizer):
    """Adam on the angles between each pair of rows, applied as a Cayley rotation.

    Each pair gets a step size of its own, which suits problems, like sparse coding, in which the rows are the units
    that matter.

    Args:
        params: orthonormal matrices (rows, columns), or groups of them.
        lr: roughly the angle, in radians, by which a row turns in one step, whatever the loss's scale.
        betas: Adam's two rates of decay.
    """

    def __init__(self, params: Iterable[Any], lr: float = 0.01, betas: tuple[float, float] = (0.5, 0.99)) -> None:
        if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
            raise InputError(f"betas must be two numbers from 0 to below 1; got {betas!r}")
        super().__init__(params, {"lr": lr, "betas": tuple(betas)})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step.

        Args:
            closure: sets the gradients afresh and returns the loss, unless they are set already.

        Returns:
            That loss, or None without a closure.
        """
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is not None:
                    turn_by_adam(parameter, self.state[parameter], group["lr"], *group["betas"])
        return loss


def turn_by_adam(parameter: Tensor, state: dict[str, Any], lr: float, beta1: float, beta2: float) -> None:
    """Take one step of `StiefelAdam`, in place."""
    assert parameter.grad is not None
    matrix = _upright(parameter)
    slopes = stiefel.rotation_gradient(matrix, _upright(parameter.grad))
    bias_correction = update_moments(slopes, state, beta1, beta2)
    spread = state["square"].sqrt()
    # Pairs that the loss ignores have slopes of pure rounding error, which must not be scaled up to full steps.
    spread += 1e-3 * spread.mean() + torch.finfo(spread.dtype).tiny
    size = lr / math.sqrt(len(matrix)) * bias_correction
    angles = (state["mean"] / spread).mul_(-size)
    turned = stiefel.rotate(matrix, angles)
    matrix.copy_(turned if state["step"] % POLISH_EVERY else stiefel.polish(turned))


class StiefelLineSearch(_StiefelOptimizer):
    """The method of Güçlü and van Gerven (2014, eq. 9-12), for a loss that is the same at every step.

    It follows the tangent gradient, orthogonalises, and halves the step until Armijo's condition holds. Each search
    starts at twice the last step.

    Args:
        params: one orthonormal matrix (rows, columns), in a list.
        lr: the first step's length, as an angle in radians.
    """

    def __init__(self, params: Iterable[Any], lr: float = 0.1) -> None:
        super().__init__(params, {"lr": lr, "stalled": False})
        if sum(len(group["params"]) for group in self.param_groups) != 1:
            raise InputError("StiefelLineSearch takes exactly one matrix")

    @property
    def stalled(self) -> bool:
        """True once no step helps."""
        return self.param_groups[0]["stalled"]

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step.

        Args:
            closure: sets the gradient afresh and returns the loss, as for L-BFGS.

        Returns:
            The loss after the step.
        """
        if closure is None:
            raise InputError("StiefelLineSearch.step needs a closure that computes the loss and its gradient")
        group = self.param_groups[0]
        parameter = group["params"][0]
        matrix = _upright(parameter)
        state = self.state[parameter]

        def evaluate() -> dict[str, Tensor]:
            with torch.enable_grad():
                loss = closure()
            return {"loss": loss.detach(), "gradient": _upright(parameter.grad).clone()}

        if not state:
            state.update(evaluate())
        start = matrix.clone()
        direction = stiefel.tangent(matrix, state["gradient"])
        slope = float((direction * state["gradient"]).sum())
        length = float(direction.norm())
        if slope > 0:
            one_radian = math.sqrt(matrix.shape[1]) / length
            size = min(2 * state["size"], one_radian) if "size" in state else group["lr"] * one_radian
            for _ in range(MOST_HALVINGS):
                matrix.copy_(stiefel.nearest_orthonormal(start - size * direction))
                trial = evaluate()
                if state["loss"] - trial["loss"] >= SUFFICIENT_DECREASE * size * slope:
                    state.update(trial, size=size)  # the accepted trial's gradient serves the next step
                    return state["loss"]
                size /= 2
        matrix.copy_(start)
        group["stalled"] = True
        return state["loss"]
