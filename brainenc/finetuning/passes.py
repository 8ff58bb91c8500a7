"""Features of many stimuli, with gradients, in memory that does not grow with stimuli times activations."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, distributed, nn
from torch.autograd.function import once_differentiable

from brainenc.core import memory
from brainenc.core.arrays import as_tensor, to_device
from brainenc.core.module import device_of
from brainenc.features.base import apply_features

BUDGETS_FOR_ACTIVATIONS = 2


class FeaturePasses:
    """Runs a module over rows of `stimuli` in chunks.

    `mixed` is the 16-bit type that the module may use, if any. Of `n_ranks` processes each takes its share of the
    stimuli and gets all the features; their gradients are then right on average, which is what DDP takes.
    """

    def __init__(self, module: nn.Module, stimuli: Any) -> None:
        self.module, self.stimuli = module, stimuli
        self.dtype: torch.dtype | None = None
        self.mixed: torch.dtype | None = None
        self.rank, self.n_ranks = 0, 1

    def differentiable(self, rows: np.ndarray) -> Tensor:
        """Features (n, ...) whose backward pass recomputes each chunk, unless all activations fit at once."""
        if self.n_ranks == 1 and len(self.chunks(len(rows))) == 1:
            return self.apply(rows)
        return _Recomputed.apply(self, rows, *self.parameters)

    @torch.no_grad()
    def constant(self, rows: np.ndarray) -> Tensor:
        """Features (n, ...) without gradients."""
        whole = None
        for chunk in self.chunks(len(rows)):
            part = self.apply(rows[chunk])
            if whole is None:
                whole = memory.empty((len(rows), *part.shape[1:]), part).zero_()
            whole[chunk] = part
        if whole is None:  # more processes than stimuli
            whole = torch.zeros_like(self.apply(rows))
        if self.n_ranks > 1:
            distributed.all_reduce(whole)
        return whole

    def apply(self, rows: np.ndarray) -> Tensor:
        device = device_of(self.module)
        batch = as_tensor(self.stimuli[rows], "stimuli").detach()
        with torch.autocast(device.type, self.mixed, enabled=self.mixed is not None, cache_enabled=False):
            features = apply_features(self.module, to_device(batch.to(self.dtype or batch.dtype), device))
        return as_tensor(features, "features")

    def chunks(self, n: int) -> list[slice]:
        """This process's share of `range(n)`."""
        start, stop = (n * rank // self.n_ranks for rank in (self.rank, self.rank + 1))
        parts = memory.chunks(stop - start, self._bytes_each, BUDGETS_FOR_ACTIVATIONS * memory.BUDGET)
        return [slice(start + part.start, start + part.stop) for part in parts]

    @property
    def parameters(self) -> list[Tensor]:
        return [parameter for parameter in self.module.parameters() if parameter.requires_grad]

    @cached_property
    def _bytes_each(self) -> float:
        """What one more stimulus adds to the tensors that the backward pass keeps, and at least a few copies of it."""
        growth = (self._saved_bytes(4) - self._saved_bytes(2)) / 2
        return max(growth, 32 * math.prod(self.stimuli.shape[1:]))

    def _saved_bytes(self, n: int) -> int:
        storages = {}

        def note(tensor: Tensor) -> None:
            if tensor.layout == torch.strided:
                storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()

        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(note, lambda nothing: nothing):
            self.apply(np.arange(n) % len(self.stimuli))
        return sum(storage.nbytes() for storage in storages.values())


class _Recomputed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, passes: FeaturePasses, rows: np.ndarray, *parameters: Tensor) -> Tensor:
        ctx.passes, ctx.rows = passes, rows
        return passes.constant(rows)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        passes: FeaturePasses = ctx.passes
        parameters = passes.parameters
        totals = [torch.zeros_like(parameter) for parameter in parameters]
        for chunk in passes.chunks(len(ctx.rows)):
            with torch.enable_grad():
                features = passes.apply(ctx.rows[chunk])
            if features.requires_grad:
                parts = torch.autograd.grad(features, parameters, gradient[chunk], materialize_grads=True)
                for total, part in zip(totals, parts, strict=True):
                    total.add_(part, alpha=passes.n_ranks)
        return None, None, *totals
