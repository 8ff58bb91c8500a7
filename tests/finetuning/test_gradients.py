import numpy as np
import pytest
import torch
from torch import nn

from brainenc.data import Dataset
from brainenc.features import GaborPyramid, ParameterRule
from brainenc.finetuning import FinetuneSettings
from brainenc.finetuning.objectives import ClosedForm, training_head
from brainenc.finetuning.parameters import RuledAdam
from brainenc.finetuning.passes import FeaturePasses
from brainenc.finetuning.split import split_trials
from brainenc.heads import Ridge
from tests.planted import crops, plant


def small_network():
    return nn.Sequential(nn.Unflatten(1, (1, 12)), nn.Conv2d(1, 3, 5, 2), nn.Tanh()).double()


@pytest.fixture
def split(rng):
    images = crops(62, 12, rng).astype(np.float64) / 255
    data = plant(GaborPyramid(bandwidth=1.6), images, 2, np.full(20, 0.7), rng)
    again = np.r_[:60, :10]  # some stimuli are repeated
    return split_trials([Dataset(data.images[again], data.responses[again].astype(np.float64))], 0.2, 0)


def objective_and_gradient(module, split):
    passes = FeaturePasses(module, split.stimuli)
    objective = ClosedForm(Ridge([3.0]), split, FinetuneSettings()).fit_heads(passes)
    gradient = torch.cat([part.flatten() for part in torch.autograd.grad(objective, passes.parameters)])
    return objective.detach(), gradient, len(passes.chunks(split.n_training))


@pytest.mark.parametrize("make", [lambda: GaborPyramid(12).double(), small_network])
def test_chunked_and_unchunked_gradients_agree(make, split, monkeypatch):
    module = make()
    *whole, n_chunks = objective_and_gradient(module, split)
    assert n_chunks == 1
    assert whole[1].norm() > 1e-3
    monkeypatch.setattr("brainenc.core.memory.BUDGET", 30_000)
    *chunked, n_chunks = objective_and_gradient(module, split)
    assert n_chunks > 3
    torch.testing.assert_close(chunked, whole, rtol=1e-8, atol=1e-11)


def test_the_objective_has_the_slope_of_finite_differences(split):
    module = small_network()
    _, gradient, _ = objective_and_gradient(module, split)
    start, direction = nn.utils.parameters_to_vector(module.parameters()).detach(), torch.randn_like(gradient)
    ends = []
    for step in (1e-6, -1e-6):
        nn.utils.vector_to_parameters(start + step * direction, module.parameters())
        ends.append(objective_and_gradient(module, split)[0])
    assert float(ends[0] - ends[1]) / 2e-6 == pytest.approx(float(gradient @ direction), rel=1e-5)


def test_no_more_stimuli_keep_their_activations_at_once_in_a_larger_set(monkeypatch):
    monkeypatch.setattr("brainenc.core.memory.BUDGET", 100_000)
    module = nn.Sequential(nn.Linear(4, 2000), nn.Tanh(), nn.Linear(2000, 3))
    sizes = []
    module.register_forward_hook(lambda module, inputs, output: sizes.append(len(output) * output.requires_grad))
    FeaturePasses(module, torch.randn(500, 4)).differentiable(np.arange(500)).sum().backward()
    assert 10 < max(sizes) <= 2 * 100_000 / (2000 * 4)


def test_the_optimiser_is_adam_until_a_bound_stops_it():
    free, bounded, reference = (nn.Parameter(torch.tensor([0.0, 1.0, 3.0])) for _ in range(3))
    rules = [(free, ParameterRule(0.1)), (bounded, ParameterRule(0.1, -1, 1.5))]
    optimizers = [RuledAdam(rules, 2.0), torch.optim.Adam([reference], 0.2, betas=(0.8, 0.99), eps=1e-12)]
    for _ in range(8):
        for optimizer in optimizers:
            optimizer.zero_grad()
        (torch.stack([free, bounded, reference]) - torch.tensor([-5.0, 5.0, 9.0])).square().sum().backward()
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(free, reference)
    assert bounded.tolist() == [-1, 1.5, 3]  # the last one started beyond its bound, and goes no further


def test_many_fixed_penalties_are_rounded_to_few(rng):
    given = np.r_[10 ** rng.uniform(0, 4, 500), 0, np.nan]
    rounded = np.array(training_head(Ridge(voxel_alphas=given)).voxel_alphas)
    assert len(np.unique(rounded[:500])) <= 65
    np.testing.assert_allclose(rounded, given, rtol=0.08)
