"""Many small nonlinear least-squares problems at once."""

from collections.abc import Callable

import torch
from torch import Tensor

Model = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Parameters (n, k) -> values (n, m) and their Jacobian (n, k, m)."""


def least_squares(
    model: Model, start: Tensor, targets: Tensor, lower: Tensor, upper: Tensor, n_steps: int = 40
) -> tuple[Tensor, Tensor]:
    """The parameters (n, k), within bounds (k,), that best fit targets (n, m), and their squared errors (n,).

    Each problem has its own damping, and keeps a step only if it lowers its error.
    """
    parameters = start.clamp(lower, upper)
    values, jacobian = model(parameters)
    residuals = targets - values
    errors = residuals.square().sum(1)
    damping = torch.full_like(errors, 1e-2)
    for _ in range(n_steps):
        downhill = (jacobian @ residuals[:, :, None])[:, :, 0]
        # A parameter that is pressed against its bound sits the step out, or it would hold the others back.
        free = ~(((parameters <= lower) & (downhill < 0)) | ((parameters >= upper) & (downhill > 0)))
        curvature = jacobian @ jacobian.mT * (free[:, :, None] & free[:, None])
        diagonal = curvature.diagonal(dim1=1, dim2=2)
        diagonal += damping[:, None] * diagonal + 1e-12 * diagonal.amax(1, keepdim=True) + ~free
        trial = (parameters + torch.linalg.solve_ex(curvature, downhill * free).result).clamp(lower, upper)

        values, trial_jacobian = model(trial)
        trial_residuals = targets - values
        trial_errors = trial_residuals.square().sum(1)
        better = trial_errors < errors  # false for NaN
        parameters = torch.where(better[:, None], trial, parameters)
        residuals = torch.where(better[:, None], trial_residuals, residuals)
        jacobian = torch.where(better[:, None, None], trial_jacobian, jacobian)
        errors = torch.where(better, trial_errors, errors)
        damping = torch.where(better, damping / 3, damping * 4).clamp(1e-9, 1e9)
    return parameters, errors
