"""The base of every module that brainenc can store, and helpers for any module."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import CPU

FORM_KEY = "form_as_json"  # of a state dict. No attribute may have this name, or torch.func would refuse the dict
UNSHOWN = ("fitted", "maps", "_blueprint")  # settings that only a model file needs


def device_of(module: nn.Module, values: object = None) -> torch.device:
    """Find the module's device, or while that is the CPU, that of `values`."""
    tensors = chain(module.buffers(), module.parameters(), [values] if isinstance(values, Tensor) else [])
    devices = (tensor.device for tensor in tensors)
    return next((device for device in devices if device.type not in ("cpu", "meta")), CPU)


@contextmanager
def evaluating(module: nn.Module) -> Iterator[None]:
    """Switch off dropout and batch statistics, then give each submodule its own mode back."""
    modes = [(part, part.training) for part in module.modules()]
    if any(training for _, training in modes):
        module.eval()
    try:
        yield
    finally:
        for part, training in modes:
            if part.training != training:
                part.training = training


def tuned_on(module: nn.Module) -> list[int]:
    """List the fingerprints of the stimuli whose responses have shaped a module, or any part of it."""
    return sorted({identity for part in module.modules() for identity in getattr(part, "_brainenc_tuned_on", ())})


def mark_tuned(module: nn.Module, fingerprints: Iterable[int]) -> None:
    """Note the stimuli that a module was tuned on. It is a plain attribute, so a user's state dict keeps its keys."""
    vars(module)["_brainenc_tuned_on"] = sorted({*tuned_on(module), *map(int, fingerprints)})


def tensors_of(module: nn.Module, prefix: str = "") -> dict[str, Tensor]:
    """Give a module's state dict without its `fitted_form`s, which a model file keeps in its description."""
    state = module.state_dict(prefix=prefix)
    return {key: values for key, values in state.items() if key.rpartition(".")[2] != FORM_KEY}


class StorableModule(nn.Module):
    """A module that is rebuilt from its constructor's arguments and its state dict."""

    _later_buffers: tuple[str, ...] = ()
    """Those that an earlier release did not store. They stay empty when its state is loaded."""

    def settings(self) -> dict[str, Any]:
        """Say how to build this module again.

        Returns:
            The constructor's arguments by name, as JSON values.
        """
        return {}

    @classmethod
    def restore(cls, settings: dict[str, Any]) -> Self:
        """Build a module that is ready for a saved state dict.

        Args:
            settings: what `settings` returned when that was saved.

        Returns:
            The module, with empty buffers.
        """
        return cls(**settings)

    def fitted_form(self) -> dict[str, Any]:
        """Say what a fit has decided beside the tensors, such as sizes and names. The state dict carries it.

        Returns:
            JSON values by name; by default none.
        """
        return {}

    def take_form(self, form: dict[str, Any]) -> None:
        """Get ready for the tensors of a fitted module.

        Args:
            form: what its `fitted_form` returned.
        """

    def _attributes(self, *names: str) -> dict[str, Any]:
        return {name: getattr(self, name) for name in names}

    def extra_repr(self) -> str:
        """Describe the module for `print`.

        Returns:
            Its settings, on one line.
        """
        return ", ".join(f"{key}={value!r:.60}" for key, value in self.settings().items() if key not in UNSHOWN)

    def _reserve(self, *names: str) -> None:
        """Register buffers whose shapes only fitting decides."""
        for name in names:
            self.register_buffer(name, torch.empty(0, dtype=torch.float32))

    def _save_to_state_dict(self, destination: dict[str, Tensor], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if form := self.fitted_form():  # as bytes, so that any format for tensors can store it
            text = np.frombuffer(bytearray(json.dumps(form).encode()), np.uint8)
            destination[prefix + FORM_KEY] = torch.from_numpy(text)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        if (text := state_dict.pop(prefix + FORM_KEY, None)) is not None:
            device = device_of(self)
            self.take_form(json.loads(bytes(text.to(torch.uint8).tolist())))
            if device != CPU:
                self.to(device)  # for any new parts
        for name in self._later_buffers:
            state_dict.setdefault(prefix + name, self.get_buffer(name)[:0])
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
