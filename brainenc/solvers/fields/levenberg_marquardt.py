"""Many small nonlinear least-squares problems at once.

With residuals r and the Jacobian J, a step solves (`curvature` + `restraint`) step = `downhill`, where the curvature is
JJ', the restraint is the damping on its diagonal, and downhill is Jr (Marquardt 1963).
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

Misfit = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""Parameters (n, k) and their problems' numbers (n,) -> targets minus values (n, m), the values' Jacobian (n, k, m)."""

TRIAL_STEPS = 3  # that a start gets before it can be abandoned
OPTIMISM = 3.0  # how many times its predicted progress a start may still make


@dataclass(frozen=True)
class Stopping:
    """A problem has converged once its next step promises less than `tolerance` of its error.

    Each `n_rivals` consecutive problems are starts of one fit. A start that cannot catch up with the best is abandoned.
    """

    max_steps: int = 40
    tolerance: float = 0.0
    n_rivals: int = 1


@dataclass(frozen=True)
class Fit:
    """`parameters` is (n, k); the squared `errors` and the others are (n,)."""

    parameters: Tensor
    errors: Tensor
    converged: Tensor
    n_steps: Tensor


def least_squares(
    misfit: Misfit, start: Tensor, lower: Tensor, upper: Tensor, stopping: Stopping, strides: Tensor | None = None
) -> Fit:
    """Run Levenberg-Marquardt from `start` (n, k), within bounds (k,). Only unfinished problems are evaluated.

    Each problem has its own damping, and keeps a step only if it lowers its error. `strides` (n, k) are long steps
    for each parameter; they keep one that hardly matters from leaping to its bound.
    """
    parameters = start.clamp(lower, upper)
    active = torch.arange(len(start), device=start.device)
    errors, downhill, curvature = _normal_equations(*misfit(parameters, active))  # (n,), (n, k), (n, k, k)
    damping = torch.full_like(errors, 1e-2)
    stiffness = torch.zeros_like(start) if strides is None else strides.square().reciprocal()
    converged = torch.zeros_like(errors, dtype=torch.bool)
    n_steps = torch.zeros_like(active)
    for number in range(stopping.max_steps + 1):
        here = parameters[active]
        error = errors[active]
        slope = downhill[active]
        # A parameter that is pressed against its bound sits the step out, or it would hold the others back.
        free = ~(((here <= lower) & (slope <= 0)) | ((here >= upper) & (slope >= 0)))
        # Solve for the damped step (n_active, k).
        system = curvature[active] * (free[:, :, None] & free[:, None])
        diagonal = system.diagonal(dim1=1, dim2=2)
        restraint = damping[active, None] * (diagonal + error[:, None] * stiffness[active])
        diagonal += restraint + 1e-12 * diagonal.amax(1, keepdim=True) + ~free
        step = torch.linalg.solve_ex(system, slope * free).result
        promised = torch.linalg.vecdot(step, slope + restraint * step)  # the fall in error, if the model were linear

        finished = promised <= stopping.tolerance * (error + 1e-12)
        converged[active] = finished
        # A start that cannot catch up with a rival start is given up.
        if stopping.n_rivals > 1 and number >= TRIAL_STEPS:
            best = errors.view(-1, stopping.n_rivals).amin(1)[active // stopping.n_rivals]
            finished = finished | ((error > best) & (error - OPTIMISM * promised > best))
        going = (~finished).nonzero()[:, 0]
        if len(going) == 0 or number == stopping.max_steps:
            break
        # Try the step, and keep it where the error fell.
        active = active[going]
        trial = (here + step)[going].clamp(lower, upper)
        outcome = _normal_equations(*misfit(trial, active))
        progress = (errors[active] - outcome[0]) / promised[going]
        better = progress > 0  # false for NaN
        for kept, new in zip((parameters, errors, downhill, curvature), (trial, *outcome), strict=True):
            kept[active] = torch.where(better.view(-1, *[1] * (new.ndim - 1)), new, kept[active])
        # A step that keeps little of its promise has overshot, and its successor would zigzag.
        factor = torch.where(progress > 0.5, 1 / 3, torch.where(progress > 0.25, 1.0, 4.0))
        damping[active] = (damping[active] * factor).clamp(1e-9, 1e9)
        n_steps[active] += 1
    return Fit(parameters, errors, converged, n_steps)


def _normal_equations(residuals: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return residuals.square().sum(1), (jacobian @ residuals[:, :, None])[:, :, 0], jacobian @ jacobian.mT
