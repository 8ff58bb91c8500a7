"""What groups cost: runs in ridge with few features, and repeats in a whole model."""

from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.harness import Bench, Target
from brainenc import EncodingModel
from brainenc.evaluation import pearson_r
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

N_RUNS = 12
N_TEST = 500


def _with_runs(bench: Bench, n: int, n_features: int) -> Target:
    """Correlated Gaussian features, under voxels of which most are weak."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    n_voxels = bench.work.size.n_voxels
    mixing = draw(n_features, n_features) * torch.arange(1, n_features + 1)[:, None] ** -0.6
    x = draw(N_TEST + n, n_features) @ mixing
    signal = x @ draw(n_features, n_voxels)
    y = draw(signal.shape).addcmul_(signal, 0.6 * torch.linspace(0, 1, n_voxels) ** 2 / signal.std(0))

    def fit(groups: np.ndarray | None) -> Ridge:
        return Ridge().fit(x[N_TEST:].to(bench.device), y[N_TEST:], groups)

    name = f"Ridge, {n:,} samples x {n_features:,} features"
    in_runs = f"the same in {N_RUNS} runs"
    timings = bench.race({name: partial(fit, None), in_runs: partial(fit, np.arange(n) * N_RUNS // n)}, 2)
    r = {key: pearson_r(y[:N_TEST], timing.output.predict(x[:N_TEST])).mean() for key, timing in timings.items()}
    plain = bench.note(name, timings[name], {"mean r": r[name]})
    grouped = bench.note(in_runs, timings[in_runs], {"mean r": r[in_runs]}, against=plain)
    return Target(f"ridge in runs, {n:,} samples: times that without", grouped.ratio, 3, is_ceiling=True)


def _with_repeats(bench: Bench) -> Target:
    """The two trials' noise cancels in their mean."""
    work = bench.work
    seen, new = work.split(work.images)
    noise = np.random.default_rng(0).standard_normal(work.responses.shape, np.float32)
    twice = np.concatenate([seen, seen]), np.concatenate([work.responses + noise, work.responses - noise])

    def fit(images: np.ndarray, responses: np.ndarray) -> EncodingModel:
        return EncodingModel(GaborPyramid(), Ridge()).to(bench.device).fit(images, responses)

    entrants: dict[str, Any] = {"EncodingModel.fit on the means": partial(fit, seen, work.responses)}
    timings = bench.race(entrants | {"the same on two trials of each": partial(fit, *twice)})
    (name, on_means), (other, on_trials) = timings.items()
    plain = bench.note(name, on_means, {"mean r": work.mean_r(on_means.output.predict(new))})
    repeated = bench.note(other, on_trials, {"mean r": work.mean_r(on_trials.output.predict(new))}, against=plain)
    return Target("a model on two repeats: times that on their means", repeated.ratio, 1.5, is_ceiling=True)


def run(bench: Bench) -> list[Target]:
    sizes, n_features = bench.sized(([1000, 2000, 3000, 6000, 15_000, 30_000], 1000), ([48], 10))
    return [*(_with_runs(bench, n, n_features) for n in sizes), _with_repeats(bench)]
