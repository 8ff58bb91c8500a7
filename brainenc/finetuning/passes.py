"""Features of many stimuli, with gradients, in memory that does not grow with stimuli times activations."""

import math
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from brainenc.core import memory
from brainenc.core.arrays import as_tensor, to_device
from brainenc.core.blocks import Halving
from brainenc.core.devices import is_out_of_memory
from brainenc.core.module import device_of
from brainenc.core.resources import current_resources
from brainenc.data.stimuli import Stimuli, StimulusView, origin_of
from brainenc.data.video.volumes import is_film
from brainenc.features.base import apply_features, outputs_for

BUDGETS_FOR_ACTIVATIONS = 2


class FeaturePasses:
    """Runs a module over rows of `stimuli` in chunks.

    `mixed` is the 16-bit type that the module may use, if any. Each process takes its share of the stimuli, and gets
    all the features and the whole gradient.
    """

    def __init__(self, module: nn.Module, stimuli: Stimuli) -> None:
        self.module = module
        self.stimuli = stimuli
        self.dtype: torch.dtype | None = None
        self.mixed: torch.dtype | None = None
        # Read now, since a GPU's backward pass runs in another thread, which does not see the resources.
        self.processes = current_resources().processes
        self._budget = memory.budget()

    def differentiable(self, rows: np.ndarray) -> Tensor:
        """Compute features (n, ...) whose backward pass recomputes each chunk, unless all activations fit at once."""
        if self.processes.size == 1 and len(self.chunks(len(rows))) == 1:
            try:
                return self.apply(rows)
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error):
                    raise
        return _Recomputed.apply(self, rows, *self.parameters)

    @torch.no_grad()
    def constant(self, rows: np.ndarray) -> Tensor:
        """Compute features (n, ...) without gradients."""
        whole = None
        work = Halving(lambda chunk: self.apply(rows[chunk]))
        for chunk, part in chain.from_iterable(map(work, self.chunks(len(rows)))):
            if whole is None:
                whole = memory.empty((len(rows), *part.shape[1:]), part).zero_()
            whole[chunk] = part
        if whole is None:  # more processes than stimuli
            whole = torch.zeros_like(self.apply(rows), memory_format=torch.contiguous_format)
        return self.processes.summed(whole)

    def apply(self, rows: np.ndarray) -> Tensor:
        device = device_of(self.module)
        with torch.autocast(device.type, self.mixed, enabled=self.mixed is not None, cache_enabled=False):
            if is_film(self.stimuli) and len(rows):
                prototype = torch.empty(0, dtype=self.dtype or origin_of(self.stimuli)[2], device=device)
                return as_tensor(outputs_for(self.module, StimulusView(self.stimuli, rows), prototype), "features")
            batch = as_tensor(self.stimuli[rows], "stimuli").detach()
            features = apply_features(self.module, to_device(batch.to(self.dtype or batch.dtype), device))
        return as_tensor(features, "features")

    def chunks(self, n: int) -> list[slice]:
        """Cut this process's share of `range(n)` into chunks."""
        share = self.processes.share(n)
        parts = memory.chunks(share.stop - share.start, self._bytes_each, BUDGETS_FOR_ACTIVATIONS * self._budget)
        return [slice(share.start + part.start, share.start + part.stop) for part in parts]

    @property
    def parameters(self) -> list[Tensor]:
        return [parameter for parameter in self.module.parameters() if parameter.requires_grad]

    @cached_property
    def _bytes_each(self) -> float:
        """What one more stimulus adds to the tensors that the backward pass keeps, and at least a few copies of it."""
        growth = (self._saved_bytes(4) - self._saved_bytes(2)) / 2
        return max(growth, 1 if is_film(self.stimuli) else 32 * math.prod(self.stimuli.shape[1:]))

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
        ctx.passes = passes
        ctx.rows = rows
        return passes.constant(rows)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        passes: FeaturePasses = ctx.passes
        parameters = passes.parameters
        totals = [torch.zeros_like(parameter, memory_format=torch.contiguous_format) for parameter in parameters]

        def add_gradients(chunk: slice) -> None:
            with torch.enable_grad():
                features = passes.apply(ctx.rows[chunk])
            if features.requires_grad:
                parts = torch.autograd.grad(features, parameters, gradient[chunk], materialize_grads=True)
                for total, part in zip(totals, parts, strict=True):
                    total.add_(part)

        work = Halving(add_gradients)
        for chunk in passes.chunks(len(ctx.rows)):
            work(chunk)
        return None, None, *map(passes.processes.summed, totals)
