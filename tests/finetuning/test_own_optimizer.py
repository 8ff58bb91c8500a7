import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from torch import nn
from torch.optim import lr_scheduler

from brainenc import EncodingModel, InputError, finetune
from brainenc.cli.main import main
from brainenc.features import GaborPyramid, ParameterRule
from brainenc.finetuning import FinetuneSettings
from brainenc.finetuning.optimizers import Constraints
from brainenc.finetuning.validation import Gain
from brainenc.heads import Ridge
from tests.planted import crops

pytestmark = pytest.mark.filterwarnings("ignore::brainenc.BrainencWarning")


class Watcher(Callback):
    """Notes each step's rate, gradient and movement."""

    def __init__(self):
        self.rates, self.gradients, self.moves = [], [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])
        self.gradients.append(module.features.weight.grad.clone())
        self.before = module.features.weight.detach().clone()

    def on_train_batch_end(self, trainer, module, *arguments):
        if len(self.moves) < len(self.rates):
            self.moves.append(module.features.weight.detach() - self.before)


def problem(rng):
    x = rng.standard_normal((150, 6)).astype(np.float32)
    return x, x[:, :2] @ rng.standard_normal((2, 5)) + 0.3 * rng.standard_normal((150, 5))


def watched(rng, trainer=None, **settings):
    watcher = Watcher()
    start = EncodingModel(nn.Linear(6, 2, bias=False), Ridge())
    finetune(start, *problem(rng), max_steps=3, trainer={"callbacks": [watcher]} | (trainer or {}), **settings)
    return watcher


def test_sgd_takes_its_own_steps_on_its_own_schedule(rng):
    halving = partial(lr_scheduler.StepLR, step_size=1, gamma=0.5)
    watcher = watched(rng, optimizer=partial(torch.optim.SGD, lr=0.4), lr_scheduler=halving)
    assert watcher.rates == pytest.approx([0.4, 0.2, 0.1])
    for rate, gradient, move in zip(watcher.rates, watcher.gradients, watcher.moves, strict=True):
        torch.testing.assert_close(move, -rate * gradient)


def test_a_schedule_steers_the_default_optimiser_too(rng):
    assert watched(rng, lr_scheduler=partial(lr_scheduler.ExponentialLR, gamma=0.1)).rates == pytest.approx(
        [1, 0.1, 0.01]
    )
    impatient = partial(lr_scheduler.ReduceLROnPlateau, patience=0, threshold=10, threshold_mode="abs")
    assert watched(rng, lr_scheduler=impatient).rates == pytest.approx([1, 1, 0.1])


@pytest.mark.parametrize(("algorithm", "size"), [("norm", torch.linalg.norm), ("value", lambda move: move.abs().max())])
def test_gradients_are_clipped(algorithm, size, rng):
    trainer = {"gradient_clip_val": 1e-3, "gradient_clip_algorithm": algorithm}
    watcher = watched(rng, trainer, optimizer=partial(torch.optim.SGD, lr=1.0))
    assert [float(size(move)) for move in watcher.moves] == pytest.approx([1e-3] * 3, rel=1e-2)


def test_bounds_and_orthonormality_hold_under_any_optimiser():
    bounded = nn.Parameter(torch.zeros(2))
    rows = nn.Parameter(torch.eye(2, 3))
    constraints = Constraints([(bounded, ParameterRule(1, -1, 2)), (rows, ParameterRule(1, orthonormal=True))])
    bounded.data += torch.tensor([-5, 5])
    rows.data += 0.3
    constraints.restore()
    assert bounded.tolist() == [-1, 2]
    torch.testing.assert_close(rows @ rows.T, torch.eye(2))


def test_a_run_with_a_schedule_resumes_from_its_checkpoint(rng, tmp_path):
    class Interrupter(Callback):
        def on_train_batch_end(self, trainer, *arguments):
            trainer.should_stop |= trainer.global_step == 3

    x, y = problem(rng)
    start = EncodingModel(nn.Linear(6, 2), Ridge())
    cosine = partial(lr_scheduler.CosineAnnealingLR, T_max=6)
    tune = partial(
        finetune, start, x, y, max_steps=6, optimizer=partial(torch.optim.AdamW, lr=0.1), lr_scheduler=cosine
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("brainenc.training.loop.CHECKPOINT_SECONDS", 0)
        tune(checkpoints=tmp_path, trainer={"callbacks": [Interrupter()]})
    assert torch.equal(tune(checkpoints=tmp_path).features.weight, tune().features.weight)


def test_mistakes_are_named():
    for settings, cause in (
        ({"optimizer": "adam"}, "a class or a function that builds one"),
        ({"optimizer": partial(torch.optim.Adam, rate=1)}, "optimizer cannot be built"),
        ({"optimizer": torch.optim.LBFGS}, "needs several passes a step"),
        ({"lr_scheduler": lr_scheduler.StepLR}, "lr_scheduler cannot be built.*step_size"),
        ({"trainer": {"gradient_clip_val": -1}}, "gradient_clip_val must be"),
    ):
        with pytest.raises(InputError, match=cause):
            FinetuneSettings(**settings)


@pytest.mark.slow
def test_the_command_tunes_a_users_module_from_the_working_folder(rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [entry for entry in sys.path if entry not in ("", ".")])
    Path("own_network.py").write_text("import torch\n\ndef narrow(width):\n    return torch.nn.Linear(6, width)\n")
    for name, values in zip(("x", "y"), problem(rng), strict=True):
        np.save(name, values)
    line = ["finetune", "data=arrays", "data.stimuli=x.npy", "data.responses=y.npy", "evaluation.n_folds=2"]
    line += ["features=module", "features._target_=own_network.narrow", "+features.width=2", "trainer.max_steps=5"]
    line += ["optimizer=adam", "optimizer.lr=0.1", "scheduler=cosine", "trainer.gradient_clip_val=1"]
    assert main([*line, "out=run"]) == 0
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["finetuning"]["settings"]["optimizer"] == "torch.optim.adam.Adam(lr=0.1)"
    before = metrics["finetuning"]["before"]["overall"]["pearson_r"]["mean"]
    assert metrics["overall"]["pearson_r"]["mean"] > before + 0.1


@pytest.mark.slow
@pytest.mark.parametrize(("n", "steps"), [(45, 2), (100, 5)])
def test_a_small_set_gets_few_steps(n, steps, rng):
    images = crops(n, 16, rng)
    responses = GaborPyramid(bandwidth=2).fit(images)(images).detach()[:, ::10]
    record = finetune(EncodingModel(GaborPyramid(), Ridge()), images, responses).info["finetuning"]
    assert record["curves"]["step"][-1] == steps


def test_many_parameters_need_a_clearer_gain_on_few_stimuli():
    assert Gain(2.0, 1.0, 20).is_clear()
    assert not Gain(2.0, 1.0, 20).is_clear(has_many_parameters=True)
    assert Gain(2.0, 1.0, 200).is_clear(has_many_parameters=True)
