"""Batch normalisation folded into the convolution before it, which spares a pass over every map.

With fixed statistics, normalising W x + b is the convolution (k W) x + k (b - mean) + beta, where
k = gamma / √(variance + eps). The network stays as it is: its calls are replaced as they are made, from the present
weights, so gradients and stored files are those of the plain network.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

NORM_ARGUMENTS = ("input", "running_mean", "running_var", "weight", "bias", "training", "momentum", "eps")


@dataclass(frozen=True)
class Pair:
    """A convolution and its normalisation, by the names of their tensors in the network."""

    weight: str
    bias: str | None
    mean: str
    variance: str
    gamma: str
    beta: str
    eps: float


class PairFinder(TorchFunctionMode):
    """Watches one pass for convolutions whose output goes to a normalisation and nowhere else."""

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self._names = {id(tensor): name for name, tensor in _tensors_of(network).items()}
        self._convolved: dict[int, tuple[Tensor, list[Any]]] = {}  # holding an output keeps its id from being reused
        self._n_uses = Counter[int]()
        self._candidates: list[tuple[list[Tensor], Pair]] = []

    def __torch_function__(
        self, function: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        output = function(*args, **(kwargs or {}))
        if any(True for _ in _tensors_in(output)) or function is Tensor.__setitem__:
            self._n_uses.update(map(id, _tensors_in([args, list((kwargs or {}).values())])))
        if function is torch.conv2d and len(args) > 2:
            self._convolved[id(output)] = output, list(args[1:3])
            self._n_uses[id(output)] = 0
        elif function is functional.batch_norm:
            self._note_norm(dict(zip(NORM_ARGUMENTS, args, strict=False)) | (kwargs or {}))
        return output

    def pairs(self) -> list[Pair]:
        return [pair for tensors, pair in self._candidates if all(self._n_uses[id(one)] == 1 for one in tensors)]

    def _note_norm(self, norm: dict[str, Any]) -> None:
        if id(norm["input"]) not in self._convolved or norm["training"]:
            return
        _, (weight, bias) = self._convolved[id(norm["input"])]
        tensors = [weight, *(norm[key] for key in NORM_ARGUMENTS[1:5])]
        if all(id(tensor) in self._names for tensor in tensors + [bias] * (bias is not None)):
            first, *of_norm = (self._names[id(tensor)] for tensor in tensors)
            pair = Pair(first, self._names.get(id(bias)), of_norm[0], of_norm[1], of_norm[2], of_norm[3], norm["eps"])
            self._candidates.append(([norm["input"], weight, norm["running_mean"]], pair))


class Folded(TorchFunctionMode):
    """Within it, each pair is one convolution."""

    def __init__(self, network: nn.Module, pairs: list[Pair]) -> None:
        super().__init__()
        tensors = _tensors_of(network)
        self._skipped = {id(tensors[pair.mean]) for pair in pairs}
        self._folded = {}
        if not pairs:
            return
        # All pairs' channels are worked on together, since a GPU pays for each operator.
        widths = [len(tensors[pair.mean]) for pair in pairs]
        mean = torch.cat([tensors[pair.mean] for pair in pairs])
        gamma = torch.cat([tensors[pair.gamma] for pair in pairs])
        beta = torch.cat([tensors[pair.beta] for pair in pairs])
        variance = torch.cat([tensors[pair.variance] for pair in pairs])
        eps = variance.new_tensor(np.repeat([pair.eps for pair in pairs], widths))
        factors = gamma * (variance + eps).rsqrt()
        offsets = beta - factors * mean
        for pair, factor, offset in zip(pairs, factors.split(widths), offsets.split(widths), strict=True):
            weight = tensors[pair.weight] * factor[:, None, None, None]
            bias = offset if pair.bias is None else offset + factor * tensors[pair.bias]
            self._folded[id(tensors[pair.weight])] = weight.contiguous(memory_format=torch.channels_last), bias

    def __torch_function__(
        self, function: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.conv2d and len(args) > 2 and id(args[1]) in self._folded:
            args = (args[0], *self._folded[id(args[1])], *args[3:])
        elif function is functional.batch_norm and id(args[1]) in self._skipped:
            return args[0]
        return function(*args, **(kwargs or {}))


def _tensors_of(network: nn.Module) -> dict[str, Tensor]:
    return dict(chain(network.named_parameters(), network.named_buffers()))


def _tensors_in(value: object) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _tensors_in(item)
