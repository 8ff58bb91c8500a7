"""Fine-tuning the Gabor pyramid: the cost of a step, and held-out accuracy against time beside plain Adam."""

import copy
import time
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback
from torch import nn

import brainenc
from benchmarks.harness import Bench, Target
from benchmarks.workload import Workload
from brainenc.check.measures import Timing, synchronise
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

SECONDS = [30.0, 60.0, 120.0]
TOY_SECONDS = [0.05]
ADAM_RATES = (3e-6, 1e-5, 3e-5)  # for the linear layer; the best of them counts at each time
ADAM_FEATURE_RATE = 0.02
ADAM_BATCH = 128

Curve = list[tuple[float, float]]


class Recorder(Callback):
    """Each step's duration, and the parameters that the run would return if it stopped there."""

    def __init__(self) -> None:
        self.started = time.perf_counter()
        self.steps = list[float]()
        self.kept = list[tuple[float, Any]]()

    def on_train_batch_start(self, *args: Any) -> None:
        self._step_started = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *args: Any) -> None:
        synchronise(module.device)
        now = time.perf_counter()
        self.steps.append(now - self._step_started)
        best = dict(zip(module.rules, module.best.buffers(), strict=True))
        self.kept.append((now - self.started, copy.deepcopy(best)))


def _fit(work: Workload, features: GaborPyramid, device: torch.device) -> brainenc.EncodingModel:
    return brainenc.EncodingModel(features, Ridge()).to(device).fit(work.split(work.images)[0], work.responses)


def _tuned(
    work: Workload, start: brainenc.EncodingModel, objective: str, device: torch.device, limits: list[float]
) -> tuple[Curve, Recorder]:
    """The times include the final fit of the head."""
    recorder = Recorder()
    trainer = {"callbacks": [recorder], "max_time": {"seconds": limits[-1]}}
    brainenc.finetune(
        start, work.split(work.images)[0], work.responses, objective=objective, validation="split", trainer=trainer
    )
    curve = []
    for limit in limits:
        features: Any = copy.deepcopy(start.features)
        clock = time.perf_counter()
        _fit(work, features, device)
        refit = time.perf_counter() - clock
        in_time = [state for seconds, state in recorder.kept if seconds + refit <= limit]
        features.load_state_dict(in_time[-1] if in_time else {}, strict=False)
        predicted = _fit(work, features, device).predict(work.split(work.images)[1])
        curve.append((float(limit), work.mean_r(predicted.cpu())))
    return curve, recorder


def _plain_adam(
    work: Workload, start: brainenc.EncodingModel, rate: float, device: torch.device, limit: float
) -> Curve:
    """With brainenc's feature scaling and a layer that starts at zero. The clock stops for scoring."""
    head: Any = start.head
    features = copy.deepcopy(start.features)
    rng = np.random.default_rng(0)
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

    curve = []
    spent = 0.0
    while spent < limit:
        clock = time.perf_counter()
        for rows in np.array_split(rng.permutation(len(responses)), max(1, len(responses) // ADAM_BATCH)):
            optimizer.zero_grad()
            (predict(images[rows]) - responses[rows]).square().mean().backward()
            optimizer.step()
        synchronise(device)
        spent += time.perf_counter() - clock
        with torch.no_grad():
            curve.append((spent, work.mean_r(predict(work.split(images)[1]).cpu())))
    return curve


def run(bench: Bench) -> list[Target]:
    work = bench.work
    device = bench.device
    limits = bench.sized(SECONDS, TOY_SECONDS)

    fit = bench.timed(lambda: _fit(work, GaborPyramid(), device), None)
    bench.note("plain fit", fit, {"mean r": work.mean_r(fit.output.predict(work.split(work.images)[1]))})
    closed_form, recorder = _tuned(work, fit.output, "closed_form", device, limits)
    step = float(np.median(recorder.steps[:-1] or recorder.steps))
    bench.note("a step of the default objective, with validation (median)", Timing([step]))
    for name, curve in (("closed form", closed_form), ("joint", _tuned(work, fit.output, "joint", device, limits)[0])):
        bench.note(name, Timing(limits[-1:]), {f"mean r within {limit:g} s": score for limit, score in curve})
    adam = [point for rate in ADAM_RATES for point in _plain_adam(work, fit.output, rate, device, limits[-1])]
    scores = {f"mean r within {limit:g} s": _best(adam, limit) for limit in limits}
    bench.note("plain Adam, its best rate and epoch on the test set", Timing(limits[-1:]), scores)

    steps = f"trainer.max_steps={bench.sized(3, 1)}"
    out = f"out={bench.folder / 'tuned'}"
    whole = bench.command("finetune", *work.write(bench.folder), steps, out)
    bench.note("brainenc finetune, 3 steps, files to report", whole)
    return [
        Target("fine-tuning: a step over a plain fit (medians)", step / float(np.median(fit.seconds)), 4, True),
        Target("fine-tuning: peak GB of the whole command", whole.peak_gb, 3, is_ceiling=True),
        Target("fine-tuning: final mean r over plain Adam's best", closed_form[-1][1] / _best(adam, limits[-1]), 1),
    ]


def _best(curve: Curve, limit: float) -> float:
    return max((score for seconds, score in curve if seconds <= limit), default=np.nan)
