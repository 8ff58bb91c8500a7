"""Moving on the Stiefel manifold of matrices with orthonormal columns."""

import torch
from torch import Tensor

from brainenc.core.devices import eigh


def tangent(matrix: Tensor, gradient: Tensor) -> Tensor:
    """Compute the gradient within the manifold, G - W G'W (Güçlü and van Gerven 2014, eq. 10)."""
    return gradient - matrix @ (gradient.T @ matrix)


def nearest_orthonormal(matrix: Tensor) -> Tensor:
    """Orthogonalise symmetrically, as W (W'W)^-1/2 (their eq. 12). The columns must be independent."""
    eigenvalues, vectors = eigh(matrix.T @ matrix)
    return polish(matrix @ ((vectors * eigenvalues.rsqrt()) @ vectors.T))


def polish(matrix: Tensor) -> Tensor:
    """Take one Newton-Schulz step, which squares a small departure from orthonormality."""
    return torch.addmm(matrix, matrix, matrix.T @ matrix, beta=1.5, alpha=-0.5)


def rotation_gradient(matrix: Tensor, gradient: Tensor) -> Tensor:
    """Compute the skew matrix whose entry (i, j) is the loss's slope in the angle that turns row i towards row j."""
    product = gradient @ matrix.T
    return product - product.T


def rotate(matrix: Tensor, angles: Tensor) -> Tensor:
    """Turn the rows by a skew matrix of angles. The Cayley transform is orthogonal for a step of any size."""
    system = angles * -0.5
    system.diagonal().add_(1)
    return 2 * torch.linalg.solve_ex(system, matrix).result - matrix
