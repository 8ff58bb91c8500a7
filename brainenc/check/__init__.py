"""Whether a GPU gives the CPU's answers, and how much sooner: `python -m brainenc.check --device cuda`."""

from brainenc.check.running import JobCheck, check_device

__all__ = ["JobCheck", "check_device"]
