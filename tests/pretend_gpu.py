"""A GPU that keeps its tensors on the CPU, and refuses what a real one would.

Unlike fake tensors, these have values, so whole fits run. It shows where tensors lie, and nothing about kernels.
"""

import weakref
from contextlib import ExitStack, contextmanager
from unittest import mock

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

CPU = torch.device("cpu")
MAY_MIX = {"copy_", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "reshape_as", "is_same_size"}
MAY_MIX |= {"grad", "backward", "__set__", "tensor_split"}
MAKE_FROM_ANYWHERE = {"new_tensor", "tensor", "as_tensor"}
_ON_GPU = weakref.WeakSet()


def _tensors(*values):
    return [own for own in tree_leaves(values) if isinstance(own, Tensor) and own.layout == torch.strided]


def _is_there(tensor):
    return tensor.untyped_storage() in _ON_GPU


def _put_there(result):
    _ON_GPU.update(own.untyped_storage() for own in _tensors(result))
    return result


class _Gradients(TorchDispatchMode):
    """Autograd's own operations pass no Python function."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        with torch._C.DisableTorchFunction():
            result = function(*args, **(kwargs or {}))
            return _put_there(result) if any(map(_is_there, _tensors(args))) else result


class _Functions(TorchFunctionMode):
    def __init__(self, kind):
        super().__init__()
        self.device = torch.device(kind, 0)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), function.__name__
        first_is_there = bool(args) and isinstance(args[0], Tensor) and any(map(_is_there, _tensors(args[0])))
        if name == "__get__":
            answers = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
            key = getattr(function.__self__, "__name__", "")
            return answers[key] if first_is_there and key in answers else function(*args)
        if name in ("to", "cpu"):
            return self._moved(name, first_is_there, *args, **kwargs)
        if name in ("numpy", "__array__") and first_is_there:
            if not kwargs.get("force"):
                raise TypeError("can't convert a tensor on the GPU to NumPy")
            return function(args[0].clone(), force=True)
        if name in ("pin_memory", "_parse_to"):
            return args[0].clone() if name == "pin_memory" else function(*args, **kwargs)
        if name == "adaptive_avg_pool2d" and first_is_there and self.device.type == "mps":
            sides = np.broadcast_to(args[1] if len(args) > 1 else kwargs["output_size"], 2)
            if (args[0].shape[-2:] % sides).any():
                raise RuntimeError("MPS pools adaptively only by a size that divides the input's")
        is_there = self._check(name, first_is_there, args, kwargs)
        if kwargs.get("device") is not None:
            is_there, kwargs["device"] = torch.device(kwargs["device"]).type != "cpu", CPU
            if is_there and kwargs.get("generator") is not None:
                raise RuntimeError("expected a generator of the GPU")
        result = function(*args, **kwargs)
        if is_there and name not in MAY_MIX:
            self._arrive(result)
        return result

    def _check(self, name, first_is_there, args, kwargs):
        """Whether the result lies on the GPU. Indices and single numbers may come from the CPU."""
        if name in MAY_MIX or name in MAKE_FROM_ANYWHERE:
            return first_is_there
        tensors = _tensors(args, kwargs)
        if name in ("__getitem__", "__setitem__"):
            if not first_is_there and any(_is_there(own) and own.ndim for own in _tensors(args[1])):
                raise RuntimeError("indices on the GPU for a tensor on the CPU")
            is_copy = not any(own.ndim for own in _tensors(args[1]))
            tensors = _tensors(args[0]) if is_copy else _tensors(args[0], args[2:])
        there = [own for own in tensors if _is_there(own)]
        if there and any(own.ndim and not _is_there(own) for own in tensors):
            raise RuntimeError(f"{name} got tensors on two devices")
        return bool(there)

    def _moved(self, name, is_there, tensor, *args, **kwargs):
        goal, dtype = (CPU if name == "cpu" else kwargs.get("device")), kwargs.get("dtype")
        for own in args:
            if isinstance(own, Tensor):
                goal, dtype = self.device if _is_there(own) else CPU, own.dtype
            elif isinstance(own, torch.dtype):
                dtype = own
            elif isinstance(own, str | torch.device):
                goal = own
        goes_there = is_there if goal is None else torch.device(goal).type != "cpu"
        if is_there and self.device.type == "mps" and dtype == torch.float64:
            raise TypeError("MPS cannot convert to float64, even on the way to the CPU")
        result = tensor.to(dtype or tensor.dtype, copy=goes_there != is_there or kwargs.get("copy", False))
        return self._arrive(result) if goes_there else result

    def _arrive(self, result):
        if self.device.type == "mps" and any(own.dtype == torch.float64 for own in _tensors(result)):
            raise TypeError("MPS has no float64")
        return _put_there(result)


@contextmanager
def pretend_gpu(kind):
    """Yields the device, whose `kind` is "cuda" or "mps"."""
    functions, run_backward = _Functions(kind), torch.autograd._engine_run_backward

    def backward(*args, **kwargs):
        with functions, _Gradients():
            return run_backward(*args, **kwargs)

    with ExitStack() as stack:
        stack.enter_context(mock.patch("torch.autograd._engine_run_backward", backward))
        stack.enter_context(functions)
        yield functions.device
