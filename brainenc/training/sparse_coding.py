"""Learning the sparse coder's W from whitened patches."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule
from torch import Tensor, nn

from brainenc.core.arrays import to_numpy
from brainenc.core.version import __version__
from brainenc.solvers.sparse_coding import Pooling, sparseness_loss
from brainenc.solvers.stiefel import nearest_orthonormal, polish
from brainenc.training.loop import train
from brainenc.training.optimizers import StiefelAdam, StiefelLineSearch
from brainenc.training.plan import TrainingPlan

WARM_UP_STEPS = 10


class SparseCoding(LightningModule):
    """Minimises the pooled sparseness loss of whitened patches (n, n_cells) over orthonormal W.

    The start, each batch and each step size depend on the seed and the step's number alone, so a resumed run
    arrives where an unbroken one would.
    """

    losses: Tensor

    def __init__(self, whitened: Tensor, pooling: Pooling, plan: TrainingPlan) -> None:
        super().__init__()
        self.automatic_optimization = False  # the gradient is analytic
        self.whitened, self.pooling, self.plan = whitened, pooling, plan
        random = np.random.default_rng([plan.seed, 1]).standard_normal((whitened.shape[1],) * 2)
        self.weights = nn.Parameter(
            nearest_orthonormal(torch.from_numpy(random)).to(whitened.dtype).to(whitened.device)
        )
        self.register_buffer("losses", whitened.new_full((plan.n_steps,), torch.nan))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        if self.plan.optimizer == "paper":
            return StiefelLineSearch([self.weights])
        return StiefelAdam([self.weights], self.plan.learning_rate)

    def training_step(self, *args: Any) -> None:
        step, optimizer = self.global_step, self.trainer.optimizers[0]
        patches = self.whitened
        if isinstance(optimizer, StiefelAdam):
            schedule = min(1, (step + 1) / WARM_UP_STEPS) * (1 - step / self.plan.n_steps)
            optimizer.param_groups[0]["lr"] = self.plan.learning_rate * schedule
            if self.plan.batch_size < len(patches):
                rows = np.random.default_rng([self.plan.seed, 2, step]).choice(
                    len(patches), self.plan.batch_size, False
                )
                patches = patches.index_select(0, torch.from_numpy(rows).to(patches.device))

        def closure() -> Tensor:
            loss, self.weights.grad = sparseness_loss(self.weights, patches, self.pooling)
            return loss

        counted: Any = self.optimizers()  # Lightning's wrapper, which counts the steps
        self.losses[step] = counted.step(closure)
        if isinstance(optimizer, StiefelLineSearch) and optimizer.stalled:
            self.trainer.should_stop = True


def learn_weights(
    whitened: Tensor,
    pooling: Pooling,
    plan: TrainingPlan,
    checkpoints: Path | None = None,
    callbacks: Sequence[Callback] = (),
) -> tuple[Tensor, Tensor]:
    """W (n_cells, n_cells) and the loss at each step.

    A checkpoint is named after the patches and the settings, so only the very same training ever resumes from it.
    """
    module = SparseCoding(whitened, pooling, plan)
    checkpoint = None
    if checkpoints is not None:
        digest = hashlib.sha1(repr((__version__, pooling, plan)).encode(), usedforsecurity=False)
        digest.update(to_numpy(whitened.contiguous()).data)
        checkpoint = checkpoints / f"sparse_coder_{digest.hexdigest()[:16]}.ckpt"
    if plan.n_steps:
        train(module, plan.n_steps, whitened.device, "sparse coding", checkpoint, callbacks)
    losses = module.losses.to(whitened.device)
    return polish(module.weights.detach().to(whitened.device)), losses[~losses.isnan()]
