"""Telling a plain call from one under `torch.compile`, `torch.export` or `torch.func`."""

import torch
from torch import Tensor


def is_traced() -> bool:
    """Tell whether torch is recording or transforming the present call. It then cannot give a tensor's values."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def is_on_host(values: Tensor) -> bool:
    """Tell whether a tensor's values can be read at no cost, so that a short cut may depend on them."""
    return not is_traced() and type(values) is Tensor and values.is_cpu
