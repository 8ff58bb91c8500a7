"""The sparse coder's default optimiser beside the paper's, at full size, on the same kernels and Lightning loop."""

import math
import tempfile
import time
from functools import partial
from typing import Any

import geoopt
import torch
from lightning.pytorch import Callback

from benchmarks.harness import Target, Timing, Workload, photograph_folder, race
from benchmarks.job import measured_command
from brainenc.data.patches import folder_patches, folder_sizes
from brainenc.solvers.sparse_coding import Pooling, sparseness_loss
from brainenc.solvers.whitening import PrincipalComponents
from brainenc.training import StiefelAdam
from brainenc.training.plan import TrainingPlan
from brainenc.training.sparse_coding import learn_weights

POOLING = Pooling("topographic", 25, 5)


class Stopwatch(Callback):
    """Training time against the loss on all patches, which is evaluated off the clock."""

    def __init__(self, every: int, goal: float = -math.inf) -> None:
        self.every, self.goal = every, goal
        self.seconds, self.loss, self.n_steps = 0.0, math.inf, 0

    def on_train_start(self, *args: Any) -> None:
        self._since = time.perf_counter()

    def on_train_batch_end(self, trainer: Any, module: Any, *args: Any) -> None:
        if trainer.global_step % self.every == 0:
            module.weights.sum().item()  # waits for a GPU
            self.seconds += time.perf_counter() - self._since
            self.loss = float(sparseness_loss(module.weights, module.whitened, POOLING)[0])
            self.n_steps, trainer.should_stop = trainer.global_step, self.loss <= self.goal
            self._since = time.perf_counter()


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    folder = photograph_folder()
    if folder is None:
        print("  skipped: it needs a folder of photographs at $BRAINENC_DATA/photos")
        return []
    patches = folder_patches(folder_sizes(folder, None), 32, 50_000, seed=0)
    components = PrincipalComponents.of(patches)
    whitened = ((patches - components.mean.float()) @ components.whitening(625).float().T).to(device)

    paper = Stopwatch(every=100)
    weights, _ = learn_weights(whitened, POOLING, TrainingPlan("paper", 100), callbacks=[paper])
    Timing([paper.seconds], None).row("the paper's method, 100 iterations", f"loss {paper.loss:.4f}")
    watches = [Stopwatch(every=10, goal=paper.loss) for _ in range(3)]
    for seed, watch in enumerate(watches):
        learn_weights(whitened, POOLING, TrainingPlan(seed=seed), callbacks=[watch])
        Timing([watch.seconds], None).row(
            f"default optimiser, seed {seed}, {watch.n_steps} steps", f"loss {watch.loss:.4f}"
        )
    sooner = sorted(paper.seconds / watch.seconds if watch.loss <= paper.loss else 0 for watch in watches)[1]
    whole = Stopwatch(every=TrainingPlan().n_steps)
    learn_weights(whitened, POOLING, TrainingPlan(), callbacks=[whole])
    Timing([whole.seconds], None).row(f"default optimiser, all {whole.n_steps} steps", f"loss {whole.loss:.4f}")
    _compare_steps(weights, sparseness_loss(weights, whitened[:2048], POOLING)[1], rounds, device)

    with tempfile.TemporaryDirectory() as scratch:
        command = partial(measured_command, scratch, "learn", f"images={folder.resolve()}", f"device={device}")
        timing = race({"learn": command}, 1, device)["learn"]
    timing.row("brainenc learn, photographs to report, with imports")
    return [
        Target("sparse coder: times sooner than the paper's method (median)", sooner, 10),
        Target("brainenc learn: seconds", timing.best, 300, is_ceiling=True),
        Target("brainenc learn: peak GB, imports included", timing.output[1] / 1e9, 2, is_ceiling=True),
    ]


def _compare_steps(weights: torch.Tensor, gradient: torch.Tensor, rounds: int, device: torch.device) -> None:
    def hundred_steps(optimizer: torch.optim.Optimizer) -> None:
        for _ in range(100):
            optimizer.param_groups[0]["params"][0].grad = gradient.clone()
            optimizer.step()

    optimizers = {"StiefelAdam": StiefelAdam([torch.nn.Parameter(weights.clone())])}
    for manifold in (geoopt.EuclideanStiefel(), geoopt.CanonicalStiefel()):
        parameter = geoopt.ManifoldParameter(weights.clone(), manifold=manifold)
        optimizers[f"geoopt RiemannianAdam, {type(manifold).__name__}"] = geoopt.optim.RiemannianAdam([parameter])
    entrants: dict[str, Any] = {name: partial(hundred_steps, optimizer) for name, optimizer in optimizers.items()}
    for name, timing in race(entrants, rounds, device).items():
        timing.row(f"100 steps of {name}")
