import torch
from torch.utils._python_dispatch import TorchDispatchMode


class Watcher(TorchDispatchMode):
    """Records the largest tensor made, and how often the host waits for a value."""

    largest = n_waits = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.n_waits += any(name in str(function) for name in ("_local_scalar_dense", "nonzero"))
        self.largest = max(self.largest, result.numel() if isinstance(result, torch.Tensor) else 0)
        return result
