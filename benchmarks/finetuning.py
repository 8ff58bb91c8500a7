"""Fine-tuning the Gabor pyramid: the cost of a step, and held-out accuracy against time beside plain Adam."""

import copy
import tempfile
import time
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import nn

import brainenc
from benchmarks.harness import N_TRAIN, Target, Workload, race
from benchmarks.job import measured_command, write_arrays
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

SECONDS = (15, 30, 60, 120)
ADAM_RATES = (3e-6, 1e-5, 3e-5)  # for the linear layer; the best of them counts at each time
ADAM_FEATURE_RATE, ADAM_BATCH = 0.02, 128

Curve = list[tuple[float, float]]


class Recorder(Callback):
    """Each step's duration, and the parameters that the run would return if it stopped there."""

    def __init__(self) -> None:
        self.started, self.steps, self.kept = time.perf_counter(), list[float](), list[tuple[float, Any]]()

    def on_train_batch_start(self, *args: Any) -> None:
        self._step_started = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *args: Any) -> None:
        now = time.perf_counter()
        self.steps.append(now - self._step_started)
        self.kept.append(
            (now - self.started, copy.deepcopy(dict(zip(module.rules, module.best.buffers(), strict=True))))
        )


def _fit(work: Workload, features: GaborPyramid, device: torch.device) -> brainenc.EncodingModel:
    return brainenc.EncodingModel(features, Ridge()).to(device).fit(work.images[:N_TRAIN], work.responses)


def _tuned(
    work: Workload, start: brainenc.EncodingModel, objective: str, device: torch.device
) -> tuple[Curve, Recorder]:
    """The times include the final fit of the head."""
    recorder = Recorder()
    trainer = {"callbacks": [recorder], "max_time": {"seconds": SECONDS[-1]}}
    brainenc.finetune(start, work.images[:N_TRAIN], work.responses, objective=objective, trainer=trainer)
    curve = []
    for limit in SECONDS:
        features: Any = copy.deepcopy(start.features)
        clock = time.perf_counter()
        _fit(work, features, device)
        refit = time.perf_counter() - clock
        features.load_state_dict([{}, *(state for at, state in recorder.kept if at + refit <= limit)][-1], strict=False)
        curve.append((float(limit), work.mean_r(_fit(work, features, device).predict(work.images[N_TRAIN:]).cpu())))
    return curve, recorder


def _plain_adam(work: Workload, start: brainenc.EncodingModel, rate: float, device: torch.device) -> Curve:
    """With brainenc's feature scaling and a layer that starts at zero. The clock stops for scoring."""
    head: Any = start.head
    features, rng = copy.deepcopy(start.features), np.random.default_rng(0)
    images = torch.from_numpy(work.images).to(device)
    responses = (torch.from_numpy(work.responses).to(device) - head.response_mean) / head.response_std
    layer = nn.Linear(len(head.feature_mean), responses.shape[1], bias=False, device=device)
    nn.init.zeros_(layer.weight)
    groups: Any = [
        {"params": layer.parameters(), "lr": rate},
        {"params": features.parameters(), "lr": ADAM_FEATURE_RATE},
    ]
    optimizer = torch.optim.Adam(groups, fused=True)

    def predict(batch: torch.Tensor) -> torch.Tensor:
        values = features(batch)
        return layer((values - values.mean(0)) / head.feature_scale)

    curve, spent = [], 0.0
    while spent < SECONDS[-1]:
        clock = time.perf_counter()
        for rows in np.array_split(rng.permutation(N_TRAIN), N_TRAIN // ADAM_BATCH):
            optimizer.zero_grad()
            (predict(images[rows]) - responses[rows]).square().mean().backward()
            optimizer.step()
        spent += time.perf_counter() - clock
        with torch.no_grad():
            curve.append((spent, work.mean_r(predict(images[N_TRAIN:]).cpu())))
    return curve


def _row(name: str, scores: list[float]) -> None:
    print(f"  {name:<46}" + "".join(f"{score:>9.4f}" for score in scores), flush=True)


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    fit = race({"fit": lambda: _fit(work, GaborPyramid(), device)}, rounds, device)["fit"]
    fit.row("plain fit", f"mean r {work.mean_r(fit.output.predict(work.images[N_TRAIN:]).cpu()):.4f}")
    closed_form, recorder = _tuned(work, fit.output, "closed_form", device)
    step = float(np.median(recorder.steps[:-1] or recorder.steps))
    print(
        f"  {'one step of the default objective, with validation':<62}{step:>8.2f} s (median of {len(recorder.steps)})"
    )

    print(f"  {'mean held-out r within':<46}" + "".join(f"{limit:>7} s" for limit in SECONDS))
    _row("closed form", [score for _, score in closed_form])
    _row("joint", [score for _, score in _tuned(work, fit.output, "joint", device)[0]])
    adam: Curve = []
    for rate in ADAM_RATES:
        curve = _plain_adam(work, fit.output, rate, device)
        _row(f"plain Adam at {rate:g}, best epoch on the test set", [_best(curve, limit) for limit in SECONDS])
        adam += curve

    with tempfile.TemporaryDirectory() as folder:
        arguments = [*write_arrays(work, folder), f"device={device}", "trainer.max_steps=3", "out=tuned"]
        _, peak = measured_command(folder, "finetune", *arguments)
    return [
        Target(
            "fine-tuning: a step over a plain fit (medians)", step / float(np.median(fit.seconds)), 4, is_ceiling=True
        ),
        Target("fine-tuning: peak GB of the whole command", peak / 1e9, 3, is_ceiling=True),
        Target("fine-tuning: final mean r over plain Adam's best", closed_form[-1][1] / _best(adam, SECONDS[-1]), 1),
    ]


def _best(curve: Curve, limit: float) -> float:
    return max((score for seconds, score in curve if seconds <= limit), default=np.nan)
