"""Stacking (Lin et al. 2024): the convex blend of several models' predictions with the least held-out error.

With e_i a model's held-out residuals and R_ij = mean(e_i e_j), a voxel's weights minimise wᵀ R w, subject to w ≥ 0 and
Σ w = 1. They are w = u / Σ u, where u ≥ 0 minimises ½ uᵀ R u - Σ u: both have the same optimality conditions.
"""

import torch
from torch import Tensor

JITTER = 1e-10  # of R's mean diagonal; it shares the weight evenly among identical models
PIVOTS_A_MODEL = 30


def stacking_weights(products: Tensor) -> Tensor:
    """Solve for the weights w (n_voxels, n_models) by principal pivoting (Murty 1974).

    `products` are R (n_voxels, n_models, n_models), in float64.
    """
    n_models = products.shape[1]
    identity = torch.eye(n_models, dtype=products.dtype, device=products.device)
    scale = products.diagonal(dim1=1, dim2=2).mean(1)[:, None, None]
    products = products / torch.where(scale > 0, scale, 1) + JITTER * identity
    is_free = torch.ones_like(products[:, 0], dtype=torch.bool)
    rank = torch.arange(1, 1 + n_models, device=products.device)
    for pivot in range(PIVOTS_A_MODEL * n_models):
        # Solve R u = 1 for the free models, with u = 0 for the others.
        system = torch.where(is_free[:, :, None] & is_free[:, None, :], products, identity)
        u = torch.linalg.solve_ex(system, is_free.to(products)).result
        gradient = (products @ u[:, :, None])[:, :, 0] - 1
        # A free model with a negative weight must be fixed, and a fixed one that would lower the error freed.
        is_wrong = torch.where(is_free, u < 0, gradient < -1e-9)
        if not is_wrong.any():
            break
        if pivot >= n_models:  # changing all at once is quick but can cycle; changing only the last cannot
            is_wrong &= rank == (rank * is_wrong).amax(1, keepdim=True)
        is_free ^= is_wrong
    u = u.clamp_min(0)
    return u / u.sum(1, keepdim=True)
