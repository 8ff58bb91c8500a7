"""A random projection that costs one addition an input: each input joins one output, with a random sign.

Inner products, which are all that ridge sees of its features, are kept on average.
"""

import numpy as np
import torch
from torch import Tensor


def draw_sketch(n_inputs: int, n_outputs: int, seed: list[int]) -> tuple[Tensor, Tensor]:
    """Draw the inputs and the signs (terms, n_outputs) that each output sums. Spare places have sign 0."""
    rng = np.random.default_rng(seed)
    shape = (-(-n_inputs // n_outputs), n_outputs)
    inputs = np.zeros(shape, np.int32)
    signs = np.zeros(shape, np.int8)
    inputs.flat[:n_inputs] = rng.permutation(n_inputs)
    signs.flat[:n_inputs] = rng.choice([-1, 1], n_inputs)
    return torch.from_numpy(inputs), torch.from_numpy(signs)


def apply_sketch(values: Tensor, inputs: Tensor, signs: Tensor) -> Tensor:
    """Project values (n, n_inputs) to (n, n_outputs)."""
    terms = values.index_select(1, inputs.flatten().to(values.device)).unflatten(1, inputs.shape)
    return (terms * signs.to(values)).sum(1)
