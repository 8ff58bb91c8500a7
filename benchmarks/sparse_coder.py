"""The sparse coder's default optimiser beside the paper's, at full size, on the same kernels and Lightning loop."""

import math
import time
from dataclasses import replace
from functools import partial
from typing import Any

import geoopt
import numpy as np
import torch
from lightning.pytorch import Callback

from benchmarks.harness import Bench, Row, Target
from benchmarks.workload import photograph_folder
from brainenc.check.measures import Timing
from brainenc.data.patches import folder_patches, folder_sizes, stimulus_patches
from brainenc.data.stimuli import as_stimuli
from brainenc.solvers.images.sparse_coding import Pooling, sparseness_loss
from brainenc.solvers.images.whitening import PrincipalComponents
from brainenc.training import StiefelAdam
from brainenc.training.plan import TrainingPlan
from brainenc.training.sparse_coding import learn_weights


class Stopwatch(Callback):
    """Training time against the loss on all patches, which is evaluated off the clock."""

    def __init__(self, every: int, goal: float = -math.inf) -> None:
        self.every = every
        self.goal = goal
        self.seconds = 0.0
        self.loss = math.inf
        self.n_steps = 0

    def on_train_start(self, *args: Any) -> None:
        self._since = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *args: Any) -> None:
        if trainer.global_step % self.every == 0:
            module.weights.sum().item()  # waits for a GPU
            self.seconds += time.perf_counter() - self._since
            self.loss = float(sparseness_loss(module.weights, module.whitened, module.pooling)[0])
            self.n_steps = trainer.global_step
            trainer.should_stop = self.loss <= self.goal
            self._since = time.perf_counter()


def run(bench: Bench) -> list[Target]:
    work = bench.work
    folder = None if bench.is_toy else photograph_folder()
    size, count, n_paper_steps = bench.sized((32, 50_000, 100), (4, 300, 2))
    pooling = bench.sized(Pooling("topographic", 25, 5), Pooling("topographic", 3, 1))
    plan = TrainingPlan(max_steps=bench.sized(None, 10))
    if folder is None:
        patches = stimulus_patches(as_stimuli(work.images), size, count, seed=0)
    else:
        patches = folder_patches(folder_sizes(folder, None), size, count, seed=0)
    components = PrincipalComponents.of(patches)
    whitening = components.whitening(pooling.grid_size**2).float()
    whitened = ((patches - components.mean.float()) @ whitening.T).to(bench.device)

    def train(tried: TrainingPlan, watch: Stopwatch) -> Stopwatch:
        learn_weights(whitened, pooling, tried, callbacks=[watch])
        return watch

    def note(name: str, watch: Stopwatch, **options: Any) -> Row:
        return bench.note(f"{name}, {watch.n_steps} steps", Timing([watch.seconds]), {"loss": watch.loss}, **options)

    paper = train(TrainingPlan("paper", n_paper_steps), Stopwatch(every=n_paper_steps))
    watches = [train(replace(plan, seed=seed), Stopwatch(every=10, goal=paper.loss)) for seed in range(3)]
    rows = [note(f"default optimiser to the paper's loss, seed {seed}", watch) for seed, watch in enumerate(watches)]
    note("the paper's method", paper, against=sorted(rows, key=lambda row: row.seconds)[1])
    sooner = sorted(paper.seconds / watch.seconds if watch.loss <= paper.loss else 0 for watch in watches)[1]
    note("default optimiser to its end", train(plan, Stopwatch(every=plan.n_steps)))
    weights = learn_weights(whitened, pooling, replace(plan, max_steps=10))[0]
    _compare_steps(bench, weights, sparseness_loss(weights, whitened[:2048], pooling)[1])

    np.save(bench.folder / "images.npy", work.images)
    small = bench.sized([], ["features.max_steps=2", f"features.patch_size={size}", f"features.n_patches={count}"])
    images = folder or bench.folder / "images.npy"
    timing = bench.command("learn", f"images={images}", *small, f"out={bench.folder / 'coder'}")
    bench.note("brainenc learn, photographs to report", timing)
    return [
        Target("sparse coder: times sooner than the paper's method (median)", sooner, 10),
        Target("brainenc learn: seconds", timing.best, 300, is_ceiling=True),
        Target("brainenc learn: peak GB, imports included", timing.peak_gb, 2, is_ceiling=True),
    ]


def _compare_steps(bench: Bench, weights: torch.Tensor, gradient: torch.Tensor) -> None:
    def steps(optimizer: torch.optim.Optimizer) -> None:
        for _ in range(bench.sized(100, 2)):
            optimizer.param_groups[0]["params"][0].grad = gradient.clone()
            optimizer.step()

    optimizers = {"StiefelAdam": StiefelAdam([torch.nn.Parameter(weights.clone())])}
    for manifold in (geoopt.EuclideanStiefel(), geoopt.CanonicalStiefel()):
        parameter = geoopt.ManifoldParameter(weights.clone(), manifold=manifold)
        optimizers[f"geoopt RiemannianAdam, {type(manifold).__name__}"] = geoopt.optim.RiemannianAdam([parameter])
    entrants: dict[str, Any] = {name: partial(steps, optimizer) for name, optimizer in optimizers.items()}
    ours = None
    for name, timing in bench.race(entrants).items():
        row = bench.note(f"a step of {name}", timing, factor=1 / bench.sized(100, 2), against=ours)
        ours = ours or row
