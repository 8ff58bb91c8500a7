"""Learning the sparse coder's W from whitened patches."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from brainenc.core.arrays import cast_like
from brainenc.core.blocks import on_first_process
from brainenc.core.digests import digest
from brainenc.core.resources import current_resources
from brainenc.core.version import __version__
from brainenc.solvers.images.sparse_coding import Pooling, group_by_energy, sparseness_loss
from brainenc.solvers.images.stiefel import nearest_orthonormal, polish
from brainenc.training.loop import train
from brainenc.training.optimizers import StiefelAdam, StiefelLineSearch
from brainenc.training.plan import TrainingPlan

GROUPING_PATCHES = 20_000


class SparseCoding(LightningModule):
    """Minimises the pooled sparseness loss of whitened patches (n, n_cells) over orthonormal W.

    Each batch and each step size depend on the seed and the step's number alone, so a resumed run
    arrives where an unbroken one would. Each process takes its share of every batch.
    """

    losses: Tensor

    def __init__(self, whitened: Tensor, start: Tensor, pooling: Pooling, plan: TrainingPlan) -> None:
        super().__init__()
        self.automatic_optimization = False  # the gradient is analytic
        self.whitened = whitened
        self.pooling = pooling
        self.plan = plan
        self.weights = nn.Parameter(start.clone(memory_format=torch.contiguous_format))
        self.register_buffer("losses", whitened.new_full((plan.n_steps,), torch.nan))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.plan.optimizer == "paper":
            return StiefelLineSearch([self.weights])
        return StiefelAdam([self.weights], self.plan.learning_rate)

    def training_step(self, *args: object) -> None:
        step = self.global_step
        optimizer = self.trainer.optimizers[0]
        if isinstance(optimizer, StiefelLineSearch) and optimizer.stalled:
            self.trainer.should_stop = True
            return
        patches = self.whitened
        processes = current_resources().processes
        if isinstance(optimizer, StiefelAdam):
            optimizer.param_groups[0]["lr"] = self.plan.rate_at(step)
            if self.plan.batch_size < len(patches):
                rng = np.random.default_rng([self.plan.seed, 2, step])
                rows = rng.choice(len(patches), self.plan.batch_size, replace=False)
                patches = patches.index_select(0, torch.from_numpy(rows).to(patches.device))

        share = patches[processes.share(len(patches))]

        def closure() -> Tensor:
            loss, gradient = sparseness_loss(self.weights, share if len(share) else patches[:1], self.pooling)
            if processes.size > 1:
                both = processes.summed(torch.cat([loss[None], gradient.flatten()]) * (len(share) / len(patches)))
                loss = both[0]
                gradient = both[1:].view_as(gradient)
            self.weights.grad = gradient
            return loss

        counted: Any = self.optimizers()  # Lightning's wrapper, which counts the steps
        self.losses[step] = counted.step(closure)


def learn_weights(
    whitened: Tensor,
    pooling: Pooling,
    plan: TrainingPlan,
    checkpoints: Path | None = None,
    callbacks: Sequence[Callback] = (),
) -> tuple[Tensor, Tensor]:
    """Learn W (n_cells, n_cells), and return it with the loss at each step.

    ISA tends to get stuck with parts of several subspaces in one pool. So midway a short spell of ICA pulls the
    parts apart, and the cells are grouped anew. The losses leave that spell out.
    """
    random = np.random.default_rng([plan.seed, 1]).standard_normal((whitened.shape[1],) * 2)
    weights = cast_like(on_first_process(lambda: nearest_orthonormal(torch.from_numpy(random))), whitened)

    def descend(start: Tensor, objective: Pooling, n_steps: int, rate: float) -> tuple[Tensor, Tensor]:
        stage = replace(plan, max_steps=n_steps, learning_rate=rate * plan.learning_rate)
        return _descend(whitened, start, objective, stage, checkpoints, callbacks)

    n_before = plan.n_steps * 4 // 10
    n_unmixing = plan.n_steps * 15 // 100
    if pooling.kind != "isa" or pooling.size == 1 or n_unmixing == 0:
        return descend(weights, pooling, plan.n_steps, 1)
    weights, early_losses = descend(weights, pooling, n_before, 1)
    weights, _ = descend(weights, Pooling("none", pooling.grid_size, 1), n_unmixing, 0.25)
    sample = whitened[:: max(1, len(whitened) // GROUPING_PATCHES)]
    weights = weights[on_first_process(lambda: group_by_energy(weights @ sample.T, pooling.size))]
    weights, late_losses = descend(weights, pooling, plan.n_steps - n_before - n_unmixing, 0.4)
    return weights, torch.cat([early_losses, late_losses])


def _descend(
    whitened: Tensor,
    start: Tensor,
    pooling: Pooling,
    plan: TrainingPlan,
    checkpoints: Path | None,
    callbacks: Sequence[Callback],
) -> tuple[Tensor, Tensor]:
    module = SparseCoding(whitened, start, pooling, plan)
    checkpoint = None
    if checkpoints is not None:
        # Named after everything that decides the result, so that only the very same training resumes from it.
        checkpoint = checkpoints / f"sparse_coder_{digest(__version__, pooling, plan, whitened, start)[:16]}.ckpt"
    if plan.n_steps:
        train(module, plan.n_steps, whitened.device, "sparse coding", checkpoint, callbacks)
    losses = module.losses.to(whitened.device)
    return polish(module.weights.detach().to(whitened.device)), losses[~losses.isnan()]
