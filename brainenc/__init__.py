"""Models that predict and decode fMRI responses to images: stimuli -> features -> head -> voxels."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from brainenc.core.errors import BrainencWarning, InputError
from brainenc.core.version import __version__

if TYPE_CHECKING:
    from brainenc.analysis.comparison import compare
    from brainenc.analysis.fitting import analyse, analyse_finetuning
    from brainenc.analysis.inspection import inspect
    from brainenc.analysis.results import Results
    from brainenc.core.resources import resources
    from brainenc.finetuning import finetune, finetune_shared
    from brainenc.model import EncodingModel, load
    from brainenc.recipes import recipe

__all__ = [
    "BrainencWarning",
    "EncodingModel",
    "InputError",
    "Results",
    "__version__",
    "analyse",
    "analyse_finetuning",
    "compare",
    "finetune",
    "finetune_shared",
    "inspect",
    "load",
    "recipe",
    "resources",
]

# Loaded on first use, so that `brainenc --help` does not wait for torch.
_HOMES = {
    "EncodingModel": "model",
    "load": "model",
    "recipe": "recipes",
    "resources": "core.resources",
    "compare": "comparison",
    "inspect": "inspection",
    "Results": "analysis",
    "analyse": "analysis",
    "analyse_finetuning": "analysis",
    "finetune": "finetuning",
    "finetune_shared": "finetuning",
}
_PACKAGES = (
    "bold",
    "data",
    "decoding",
    "evaluation",
    "features",
    "finetuning",
    "heads",
    "probing",
    "report",
    "scenes",
    "sklearn",
    "stimuli",
    "training",
)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"brainenc.{_HOMES[name]}"), name)
    if name in _PACKAGES:
        return import_module(f"brainenc.{name}")
    raise AttributeError(f"module 'brainenc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
