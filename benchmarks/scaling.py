"""Time and working memory, the peak less the outputs, as the voxels or the samples grow."""

from functools import partial

import numpy as np
import torch

import brainenc
from benchmarks.harness import Bench, Row, Target
from brainenc.core import memory
from brainenc.data import Dataset
from brainenc.evaluation import pearson_r
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

N_TEST = 500


def _gigabytes(module: torch.nn.Module, *arrays: np.ndarray) -> float:
    return sum(array.nbytes for array in (*module.state_dict().values(), *arrays)) / 1e9


def _with_voxels(bench: Bench, factor: int) -> Row:
    """Copies of the workload's voxels, fitted, scored and identified."""
    work = bench.work
    seen, new = work.split(work.images)
    data = Dataset(seen, np.tile(work.responses, factor), new, np.tile(work.test_responses, factor), simulated=True)

    def analyse() -> brainenc.Results:
        return brainenc.analyse(brainenc.EncodingModel(GaborPyramid(), Ridge()).to(bench.device), data)

    timing = bench.timed(analyse, 2)
    found = timing.output
    outputs = _gigabytes(found.model, found.held_out.measured, found.held_out.predicted)
    scores = {"mean r": found.metrics["overall"]["pearson_r"]["mean"], "working GB": timing.peak_gb - outputs}
    return bench.note(f"analyse, {data.n_voxels:,} voxels", timing, scores, point=("voxels", data.n_voxels))


def _with_samples(bench: Bench, sizes: list[int], n_features: int) -> list[Row]:
    """Gaussian features with planted weights, and noise as strong as the signal: r can reach 0.707."""
    draw = partial(torch.randn, generator=torch.Generator().manual_seed(0))
    rows = []
    x = draw(N_TEST + sizes[-1], n_features)
    y = draw(len(x), bench.work.size.n_voxels).addmm_(x, draw(n_features, bench.work.size.n_voxels) / n_features**0.5)
    for n in sizes:
        timing = bench.timed(partial(Ridge().fit, x[N_TEST:][:n].to(bench.device), y[N_TEST:][:n]))
        r = pearson_r(y[:N_TEST], timing.output.predict(x[:N_TEST])).mean()
        scores = {"mean r": r, "working GB": timing.peak_gb - _gigabytes(timing.output)}
        rows.append(bench.note(f"Ridge, {n:,} samples x {n_features:,} features", timing, scores, point=("samples", n)))
    return rows


def run(bench: Bench) -> list[Target]:
    one, *_, ten = (_with_voxels(bench, factor) for factor in bench.sized((1, 3, 10), (1, 10)))
    *_, tall = _with_samples(bench, *bench.sized(([3750, 7500, 15_000, 30_000], 3000), ([40, 80], 10)))
    growth = ten.accuracy["working GB"] - one.accuracy["working GB"]
    return [
        Target("ten times the voxels: times the time", ten.seconds / one.seconds, 11, is_ceiling=True),
        Target("ten times the voxels: further working GB, within one budget", growth, memory.BUDGET / 1e9, True),
        Target("most samples: working GB", tall.accuracy["working GB"], 1, is_ceiling=True),
    ]
