import torch
from torch.utils._python_dispatch import TorchDispatchMode

FREE = {"empty", "empty_like", "new_empty", "lift_fresh", "_unsafe_view", "detach", "_local_scalar_dense"}


class Watcher(TorchDispatchMode):
    """Records the largest tensor made, the bytes of each new storage, the operators, and the host's waits."""

    largest = n_waits = n_operators = 0

    def __init__(self):
        super().__init__()
        self.allocated = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        self.n_waits += name in ("_local_scalar_dense", "nonzero")
        self.n_operators += not function.is_view and name not in FREE
        if isinstance(result, torch.Tensor):
            self.largest = max(self.largest, result.numel())
            is_buffer = name == "lift_fresh" and result.dtype == torch.uint8  # from `memory.empty`
            if is_buffer or function._schema.returns[0].alias_info is None:
                self.allocated.append(result.numel() * result.element_size())
        return result
