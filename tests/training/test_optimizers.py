import copy

import numpy as np
import pytest
import torch
from scipy.linalg import polar

from brainenc import InputError
from brainenc.training import StiefelAdam, StiefelLineSearch


def procrustes(shape, device="cpu", scale=1.0):
    """An orthonormal start, a closure, and the known minimiser."""
    weights = torch.nn.Parameter(torch.nn.init.orthogonal_(torch.empty(shape)).to(device))
    target = weights.detach() @ (torch.eye(shape[1], device=device) * 3) + 0.5 * torch.randn(shape).to(device)

    def closure():
        weights.grad = None
        loss = scale * (weights - target).square().sum()
        loss.backward()
        return loss

    return weights, closure, polar(target.cpu().numpy())[0]


@pytest.mark.parametrize("shape", [(6, 6), (3, 8), (8, 3)])
@pytest.mark.parametrize("kind", [StiefelAdam, StiefelLineSearch])
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_the_nearest_orthonormal_matrix_is_found(shape, kind, scale, device):
    weights, closure, expected = procrustes(shape, device, scale)
    optimizer = kind([weights], lr=0.05)
    n_steps = 200 if kind is StiefelAdam else 80
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, n_steps)
    for _ in range(n_steps):
        optimizer.step(closure)
        schedule.step()
    np.testing.assert_allclose(weights.detach().cpu(), expected, atol=3e-3)


@pytest.mark.slow
def test_full_size_float32_stays_orthonormal_under_large_steps():
    weights = torch.nn.Parameter(torch.nn.init.orthogonal_(torch.empty(625, 625)))
    optimizer = StiefelAdam([weights], lr=0.8)
    for step in range(50):
        weights.grad = torch.randn(625, 1) * torch.randn(625) if step < 5 else torch.randn(625, 625)
        optimizer.step()
        assert (weights @ weights.T - torch.eye(625)).abs().max() < 1e-4


def test_a_line_search_step_is_the_papers():
    weights, closure, _ = procrustes((5, 5))
    before = float(closure().detach())
    w, g = weights.detach().numpy().copy(), weights.grad.numpy().copy()
    optimizer = StiefelLineSearch([weights], lr=50)  # far too long, so it has to backtrack
    assert optimizer.step(closure) < before
    moved = w - optimizer.state[weights]["size"] * (g - w @ g.T @ w)
    np.testing.assert_allclose(weights.detach(), polar(moved)[0], atol=1e-4)


@pytest.mark.parametrize("kind", [StiefelAdam, StiefelLineSearch])
def test_a_zero_gradient_moves_nothing(kind):
    weights, closure, _ = procrustes((4, 4), scale=0)
    before = copy.deepcopy(weights)
    kind([weights]).step(closure)
    torch.testing.assert_close(weights, before)


@pytest.mark.parametrize("start", [torch.ones(3, 3), torch.zeros(3, 3), torch.ones(3)])
def test_other_parameters_are_refused(start):
    with pytest.raises(InputError, match=r"orthonormal|matrices"):
        StiefelAdam([torch.nn.Parameter(start)])
