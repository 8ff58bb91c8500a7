"""Models that predict and decode fMRI responses to images: stimuli -> features -> head -> voxels."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from brainenc.core.errors import BrainencWarning, InputError
from brainenc.core.version import __version__

if TYPE_CHECKING:
    from brainenc.analysis import (
        Group,
        GroupMaps,
        SubjectRuns,
        analyse_subjects,
        betas_of_subjects,
        for_subjects,
        group,
        open_result,
    )
    from brainenc.analysis.comparison import compare
    from brainenc.analysis.fitting import analyse, analyse_finetuning
    from brainenc.analysis.inspection import inspect
    from brainenc.analysis.learning import learn_coder
    from brainenc.analysis.results import Results
    from brainenc.analysis.saved import open_run
    from brainenc.bold import estimate_betas, inspect_study
    from brainenc.cli.in_python import run_experiment
    from brainenc.contract import check_contract
    from brainenc.core.resources import resources
    from brainenc.finetuning import finetune, finetune_shared
    from brainenc.model import EncodingModel, load
    from brainenc.recipes import recipe
    from brainenc.saved import export_features, identify_run, predict_run, probe_run

__all__ = [
    "BrainencWarning",
    "EncodingModel",
    "Group",
    "GroupMaps",
    "InputError",
    "Results",
    "SubjectRuns",
    "__version__",
    "analyse",
    "analyse_finetuning",
    "analyse_subjects",
    "betas_of_subjects",
    "check_contract",
    "compare",
    "estimate_betas",
    "export_features",
    "finetune",
    "finetune_shared",
    "for_subjects",
    "group",
    "identify_run",
    "inspect",
    "inspect_study",
    "learn_coder",
    "load",
    "open_result",
    "open_run",
    "predict_run",
    "probe_run",
    "recipe",
    "resources",
    "run_experiment",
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
    "learn_coder": "analysis",
    "Group": "analysis",
    "GroupMaps": "analysis",
    "SubjectRuns": "analysis",
    "analyse_subjects": "analysis",
    "betas_of_subjects": "analysis",
    "for_subjects": "analysis",
    "group": "analysis",
    "open_result": "analysis",
    "open_run": "analysis",
    "estimate_betas": "bold",
    "inspect_study": "bold",
    "run_experiment": "cli.in_python",
    "check_contract": "contract",
    "export_features": "saved",
    "identify_run": "saved",
    "predict_run": "saved",
    "probe_run": "saved",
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
    "saved",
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
