"""The base of every module that brainenc can store."""

from typing import Any

import torch
from torch import nn


class StorableModule(nn.Module):
    """A module that is rebuilt from its constructor's arguments and its state dict."""

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments as JSON values."""
        return {}

    def extra_repr(self) -> str:
        return ", ".join(f"{key}={value!r:.60}" for key, value in self.settings().items())

    def _reserve(self, *names: str) -> None:
        """Register buffers whose shapes only fitting decides."""
        for name in names:
            self.register_buffer(name, torch.empty(0, dtype=torch.float32))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # Take the shapes that fitting gave, so that a new module can load them, and lose no precision.
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state_dict:
                setattr(self, name, torch.empty_like(state_dict[prefix + name], device=buffer.device))
        for name, parameter in self.named_parameters(recurse=False):
            stored = state_dict.get(prefix + name, parameter)
            if parameter.numel() == 0:
                parameter.data = parameter.new_empty(stored.shape)
            if stored.dtype == torch.float64:
                parameter.data = parameter.data.double()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
