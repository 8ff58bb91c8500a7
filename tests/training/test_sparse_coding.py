import signal

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback

from brainenc import InputError
from brainenc.solvers.images.sparse_coding import Pooling, sparseness_loss
from brainenc.training.plan import TrainingPlan
from brainenc.training.sparse_coding import learn_weights
from tests.oracles import pooling_matrix

TORUS = Pooling("topographic", 4, 3)


@pytest.mark.parametrize("layout", [("topographic", 7, 5), ("topographic", 4, 3), ("isa", 4, 2), ("none", 3, 1)])
def test_loss_and_analytic_gradient_equal_autograds(layout, small_chunks):
    n_cells = layout[1] ** 2
    weights = torch.randn(n_cells, n_cells, dtype=torch.float64, requires_grad=True)
    patches = torch.randn(50, n_cells, dtype=torch.float64)
    expected = (torch.tensor(pooling_matrix(*layout)) @ (weights @ patches.T) ** 2).log1p().mean()
    loss, gradient = sparseness_loss(weights, patches, Pooling(*layout))
    torch.testing.assert_close(loss, expected)
    torch.testing.assert_close(gradient, torch.autograd.grad(expected, weights)[0])


@pytest.fixture
def patches():
    return torch.randn(600, 16) * torch.rand(600, 16) ** 2 * 2


class Interrupt(Callback):
    def __init__(self, at=None):
        self.at, self.n_steps = at, 0

    def on_train_batch_start(self, trainer, *args):
        if trainer.global_step == self.at:
            raise KeyboardInterrupt
        self.n_steps += 1


@pytest.mark.parametrize("optimizer", ["adam", "paper"])
def test_an_interrupted_run_resumes_to_the_same_result(patches, optimizer, tmp_path, monkeypatch):
    monkeypatch.setattr("brainenc.training.loop.CHECKPOINT_SECONDS", 0)
    plan, handler = TrainingPlan(optimizer, np.int64(20), batch_size=100), signal.getsignal(signal.SIGINT)
    expected = learn_weights(patches, TORUS, plan)
    with pytest.raises(KeyboardInterrupt):
        learn_weights(patches, TORUS, plan, tmp_path, [Interrupt(at=7)])
    assert signal.getsignal(signal.SIGINT) is handler
    (checkpoint,) = tmp_path.iterdir()
    assert torch.load(checkpoint, weights_only=True)["global_step"] == 7
    for steps_left in (13, 0):
        counter = Interrupt()
        torch.testing.assert_close(learn_weights(patches, TORUS, plan, tmp_path, [counter]), expected, rtol=0, atol=0)
        assert counter.n_steps == steps_left


def test_isa_resumes_in_any_stage(patches, tmp_path, monkeypatch):
    monkeypatch.setattr("brainenc.training.loop.CHECKPOINT_SECONDS", 0)
    arguments = patches, Pooling("isa", 4, 4), TrainingPlan(max_steps=20, batch_size=100)
    for step in (5, 2, 7):  # the stages have 8, 3 and 9 steps
        with pytest.raises(KeyboardInterrupt):
            learn_weights(*arguments, tmp_path, [Interrupt(at=step)])
    counter = Interrupt()
    assert learn_weights(*arguments, tmp_path, [counter])[0].equal(learn_weights(*arguments)[0])
    assert counter.n_steps == 2


def test_other_patches_or_settings_do_not_resume_and_damage_is_named(patches, tmp_path):
    plan = TrainingPlan(max_steps=3)
    learn_weights(patches, TORUS, plan, tmp_path)
    (checkpoint,) = tmp_path.iterdir()
    for arguments in ((patches * 2, TORUS, plan), (patches, TORUS, TrainingPlan(max_steps=3, seed=1))):
        counter = Interrupt()
        learn_weights(*arguments, tmp_path, [counter])
        assert counter.n_steps == 3
    checkpoint.write_bytes(checkpoint.read_bytes()[:900])
    with pytest.raises(InputError, match="damaged; remove it"):
        learn_weights(patches, TORUS, plan, tmp_path)


def test_the_papers_method_never_climbs_and_stops_when_it_stalls(patches, tmp_path):
    arguments = patches[:, :4].contiguous(), Pooling("none", 2, 1), TrainingPlan("paper", 500), tmp_path
    _, losses = learn_weights(*arguments)
    assert (losses.diff() <= 0).all()
    assert 2 < len(losses) < 500
    assert learn_weights(*arguments)[1].equal(losses)


def test_training_is_silent_and_changes_no_global_state(patches, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    learn_weights(patches, TORUS, TrainingPlan(max_steps=5, batch_size=50))
    assert torch.equal(state, torch.get_rng_state())
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())
