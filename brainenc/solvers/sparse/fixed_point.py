"""The limit of backfitting with soft thresholding, found for all functions of many voxels at once.

With the symbols of `backfitting.py`, the limit is the θ that its update leaves unchanged: θ = s (1 - λ / ||s||)₊.
Updating all functions together would overshoot where features are correlated. So each step goes a share t of the way,

    u = θ + t (s - θ),    θ ← u (1 - t λ / ||u||)₊,

which has the same limit. The steps gather momentum, as in FISTA, which is dropped whenever it leads uphill.
s - θ is linear in θ, so a step needs only the inner products of the bases, and nothing as long as the samples.
"""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from brainenc.core.arrays import steps_like
from brainenc.core.memory import chunks

STEPS_A_ROUND = 8  # between two checks, each of which waits for the device
POWER_STEPS = 5
MARGIN = 1.1  # on the largest eigenvalue, whose estimate is too low
PANEL = 160  # rows of the inner products


def backfitting_limit(
    bases: Tensor,
    shrinkage: Tensor,
    start: Tensor,
    residuals: Tensor,
    penalties: Tensor,
    tolerance: Tensor,
    most_steps: int,
) -> tuple[Tensor, Tensor]:
    """Iterate until backfitting's update would move no function by `tolerance`.

    Args:
        bases: U of all functions, (n_voxels, m * n_basis, n).
        shrinkage: (n_voxels, m, n_basis), and 0 for a function that must stay zero.
        start: θ (n_voxels, m, n_basis).
        residuals: (n_voxels, n) at the start.
        penalties, tolerance: (n_voxels,).
        most_steps: after which it gives up.

    Returns:
        θ, and which voxels got there (n_voxels,).
    """
    n_voxels = len(start)
    shape = start.shape
    # s - θ = pull - θ A, with A = I + (UUᵀ - I) diag(shrinkage).
    shares = shrinkage.view(n_voxels, 1, -1)
    coupling = _inner_products(bases).mul_(shares)
    coupling.diagonal(dim1=1, dim2=2).add_(1 - shares[:, 0])
    theta = start.view(n_voxels, 1, -1)
    pull = (torch.baddbmm(theta, residuals[:, None], bases.mT) * shares - theta).baddbmm_(theta, coupling)

    steepness = _largest_eigenvalue(coupling, shares)
    ahead = theta  # where momentum has carried θ
    limit = theta
    age = torch.zeros_like(steepness)  # steps since the last restart
    counts = steps_like(min(STEPS_A_ROUND, most_steps), age).view(-1, 1, 1, 1)
    has_arrived = torch.zeros_like(age, dtype=torch.bool)
    for _ in range(0, most_steps, STEPS_A_ROUND):
        t = 1 / (MARGIN * steepness)
        threshold = t * penalties[:, None, None]
        ages = age + counts
        for reach in 1 + ages / (ages + 3):
            origin = ahead
            last = theta
            u = torch.addcmul(origin, t, torch.baddbmm(pull, origin, coupling, alpha=-1)).view(shape)
            excess = threshold / vector_norm(u, dim=2, keepdim=True).maximum(threshold)
            theta = torch.addcmul(u, u, excess, value=-1).view_as(last)
            ahead = last.lerp(theta, reach)

        # A voxel keeps the θ at which it first arrives, so that its result does not depend on the others.
        step = theta - origin
        limit = torch.where(has_arrived, limit, theta)
        largest_move = vector_norm(step.view(shape), dim=2, keepdim=True).amax(1, keepdim=True)
        has_arrived |= largest_move <= t * tolerance[:, None, None]
        if has_arrived.all():
            break
        # Drop momentum that leads uphill, and shorten the steps if this one met a steeper direction.
        is_downhill = step @ (theta - last).mT > 0
        age = (age + STEPS_A_ROUND) * is_downhill
        ahead = torch.where(is_downhill, ahead, theta)
        steepness = steepness.fmax(_length(step @ coupling) / _length(step))
    return limit.view(shape), has_arrived.flatten()


def _inner_products(bases: Tensor) -> Tensor:
    """Compute UUᵀ (n_voxels, size, size), at little over half the arithmetic."""
    n_voxels, size, _ = bases.shape
    products = bases.new_empty(n_voxels, size, size)
    for panel in chunks(size, 1, PANEL):
        below = bases[:, panel.start :] @ bases[:, panel].mT
        products[:, panel.start :, panel] = below
        products[:, panel, panel.start :] = below.mT
    return products


def _largest_eigenvalue(coupling: Tensor, shares: Tensor) -> Tensor:
    """Estimate it (n_voxels, 1, 1) by the power method. It is at least 1."""
    direction = shares
    for _ in range(POWER_STEPS):
        direction = direction @ coupling
    return (_length(direction @ coupling) / _length(direction)).nan_to_num(1).clamp_min(1)


def _length(rows: Tensor) -> Tensor:
    return vector_norm(rows, dim=2, keepdim=True)
