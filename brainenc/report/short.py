"""Short summaries of what has no report of its own, and summaries as rows for pandas."""

from typing import TYPE_CHECKING, Any

import numpy as np
from torch import nn

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import counted, first_few
from brainenc.data import Dataset
from brainenc.data.dataset import regions_of
from brainenc.data.stimuli import Stimuli
from brainenc.model import EncodingModel
from brainenc.report.drawing import BLUE, Figure, new_plot
from brainenc.report.terminal import Summary
from brainenc.report.wording import Table, number, titled, word_of
from brainenc.saved import Outputs

if TYPE_CHECKING:
    from pandas import DataFrame

LONGEST_SETTINGS = 400  # characters


def dataset_summary(dataset: Dataset) -> Summary:
    """Sum a data set up from its shapes, without reading a stimulus."""
    rows = [[name, f"{len(trials.stimuli):,}", _shape_text(trials.stimuli)] for name, trials in dataset.sets.items()]
    regions = [f"{name} ({members.sum():,})" for name, members in regions_of(dataset.rois).items()]
    lines = [counted(dataset.n_voxels, dataset.unit) + (f", in {first_few(regions, 12)}." if regions else ".")]
    if dataset.groups is not None:
        lines.append(f"The training trials lie in {counted(len(np.unique(dataset.groups)), 'group')}.")
    if dataset.tr is not None:
        lines.append(f"They are a time series, {dataset.tr:g} s apart.")
    if dataset.field_of_view is not None:
        lines.append(f"The stimuli span {dataset.field_of_view:g}°.")
    items: list[str | Table] = [(["", "trials", "one stimulus"], rows), " ".join(lines)]
    return Summary(titled(f"Dataset {dataset.name}", about_dataset(dataset)), items)


def about_dataset(dataset: Dataset) -> dict[str, Any]:
    """Say whether the responses are simulated and what their columns are called, as a run's metrics do."""
    return {"simulated": dataset.simulated, "unit": dataset.unit}


def about_model(model: EncodingModel) -> dict[str, Any]:
    return {"simulated": False} | model.info


def model_summary(model: EncodingModel) -> Summary:
    """Sum a model up by its parts' settings and, once it is fitted, its voxels."""
    title = f"EncodingModel: {type(model.features).__name__} + {type(model.head).__name__}"
    items: list[str | Table] = [f"Features: {_described(model.features)}", f"Head: {_described(model.head)}"]
    if not model.head.is_fitted:
        return Summary(title, [*items, "It is not fitted yet."])
    scores = to_numpy(model.head.cv_score)
    known = scores[np.isfinite(scores)]
    statistics = [number(np.median(known)), number(known.max())] if len(known) else ["n/a"] * 2
    row = [f"{len(scores):,}", f"{len(model.training_fingerprints):,}", *statistics]
    items.append(([f"{word_of(model.info)}s", "training trials", "median cv_score", "best"], [row]))
    return Summary(titled(title, about_model(model)), items)


def model_figure(model: EncodingModel) -> Figure | None:
    """Draw the distribution of the voxels' scores within the training set."""
    scores = to_numpy(model.head.cv_score)
    if not np.isfinite(scores).any():
        return None
    figure, axes = new_plot(2.4)
    axes.hist(scores[np.isfinite(scores)], bins=30, color=BLUE)
    axes.set_xlabel("coefficient of determination, cross-validated within the training set")
    axes.set_ylabel(f"{word_of(model.info)}s")
    return figure


def outputs_summary(outputs: Outputs) -> Summary:
    n_stimuli, n_columns = outputs.summary["shape"]
    stimuli = counted(n_stimuli, "stimulus", "stimuli")
    if "feature_names" in outputs.summary:
        return Summary(None, [f"{stimuli} x {counted(n_columns, 'feature')}"])
    voxels = counted(n_columns, "simulated " * outputs.summary["simulated"] + outputs.summary["unit"])
    return Summary(None, [f"Predicted {stimuli} x {voxels}"])


def outputs_table(outputs: Outputs) -> "DataFrame":
    from pandas import DataFrame  # slow to load

    return DataFrame(np.array(outputs.values), outputs.stimulus_names, outputs.column_names)


def region_rows(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Make a row of all voxels' statistics, and then one for each ROI."""
    regions = [("all", summary["overall"]), *summary["rois"].items()]
    return [{"roi": name} | _flattened(statistics) for name, statistics in regions]


def pair_rows(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """Make a row for each pair of compared runs in each region."""
    return [
        {"run": pair["run"], "rival": pair["rival"]} | row for pair in summary["pairs"] for row in region_rows(pair)
    ]


def _flattened(statistics: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Turn nested values into columns such as pearson_r_mean."""
    columns: dict[str, Any] = {}
    for key, value in statistics.items():
        columns |= _flattened(value, f"{prefix}{key}_") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return columns


def _shape_text(stimuli: Stimuli) -> str:
    if stimuli.kinds is not None:
        return ", ".join(f"{name} {_shape_text(of_kind)}" for name, of_kind in stimuli.kinds.items())
    return " x ".join(map(str, stimuli.shape[1:])) or "1"


def _described(module: nn.Module) -> str:
    """Write a module as a call, with the feature models that it wraps and without a network's layers."""
    parts = getattr(module, "parts", None)
    if isinstance(parts, nn.ModuleDict):
        return f"{type(module).__name__}({', '.join(f'{name}={_described(part)}' for name, part in parts.items())})"
    settings = module.extra_repr()
    return f"{type(module).__name__}({settings[:LONGEST_SETTINGS]}{'...' * (len(settings) > LONGEST_SETTINGS)})"
