"""A model's predictions or features for some stimuli, with names: all that `predict` and `export` do."""

import copy
import csv
import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError, flag, hearing
from brainenc.core.files import PathLike, atomic, require_free, write_json
from brainenc.core.memory import gather
from brainenc.core.module import device_of
from brainenc.core.outputs import cell_text
from brainenc.core.presenting import Provenance, Shown
from brainenc.core.processes import SINGLE_PROCESS
from brainenc.core.resources import current_resources, using
from brainenc.data.stimuli import Stimuli, as_stimuli
from brainenc.features import LabelFeatures
from brainenc.features.base import as_feature_model
from brainenc.features.layout import feature_names
from brainenc.features.wrapping import for_stimuli
from brainenc.heads import Ridge
from brainenc.model import EncodingModel
from brainenc.saved.fitted_run import FittedRun, RunSource

DELIMITERS = {".csv": ",", ".tsv": "\t"}

Batches = Iterable[tuple[slice, Tensor]]


@dataclass(frozen=True, repr=False)
class Outputs(Shown):
    """A row of predictions or features for each stimulus. `to_pandas` gives them with their names.

    Attributes:
        values: (n_stimuli, n_columns). Those that went to an .npy file are mapped from it.
        stimulus_names: of the rows, if the stimuli had names.
        column_names: of the voxels or the features, if they have names.
        summary: JSON values, as in the record beside a file.
    """

    values: np.ndarray
    stimulus_names: list[str] | None
    column_names: list[str] | None
    summary: dict[str, Any]


def predict_run(
    run: RunSource,
    stimuli: Any,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
    device: torch.device | str | None = None,
    command: str | None = None,
    **reading: Any,
) -> Outputs:
    """Predict the responses to stimuli. New files are treated as those of the run were.

    Args:
        run: a run folder, a model file, results or a fitted model.
        stimuli: a folder of images, a file, or an array (n, ...).
        out: an .npy file, which is written a batch at a time, or a .csv or .tsv file. OUT.json says what it holds.
        overwrite: whether those may be replaced.
        device: to move the model to.
        command: the command line to note in OUT.json.
        **reading: attributes of `Reading`.

    Returns:
        The predictions (n, n_voxels), in the unit of the training responses.
    """
    path = _free_path(out, overwrite)
    with hearing() as heard:
        fitted = FittedRun.open(run, device, reading)
        model = fitted.model
        shown = fitted.stimuli(stimuli, fitted.reading.groups)
        dtype = model.head.response_mean.dtype
        batches = ((rows, values.to(dtype)) for rows, values in model.predict_batches(shown))
        names = model.voxel_names or [str(voxel) for voxel in range(model.head.n_voxels)]
        values = _collected(batches, shown, names, path)
    summary = {"simulated": model.info.get("simulated", False), "unit": model.info.get("unit", "voxel")}
    summary |= {"shape": (len(shown), len(names)), "stimulus_names": shown.names}
    summary["voxel_names"] = model.voxel_names
    if isinstance(model.features, LabelFeatures):
        with using(processes=SINGLE_PROCESS):
            summary["labels"] = model.features.coverage(shown)
    _write_record(path, summary, Provenance(heard, device=str(device_of(model)), command=command))
    return Outputs(values, shown.names, model.voxel_names, summary)


def export_features(
    source: RunSource | nn.Module,
    stimuli: Any,
    out: PathLike | None = None,
    *,
    overwrite: bool = False,
    device: torch.device | str | None = None,
    command: str | None = None,
    **reading: Any,
) -> Outputs:
    """Compute any model's features of some stimuli, with a name for each.

    Args:
        source: a run folder, a model file, results or a model; or a feature model or any module. A copy of one that is
            not fitted is first fitted to these stimuli, which sets its pixel scale.
        stimuli: a folder of images, a file, or an array (n, ...).
        out, overwrite, device, command: as for `predict_run`.
        **reading: attributes of `Reading`.

    Returns:
        The features (n, n_features). A map's are named by band, channel, row and column.

    Example:
        >>> brainenc.export_features(GaborPyramid(), images).column_names[-2:]
        ['4_cycles:c7:y3:x3', 'luminance:c0']
    """
    path = _free_path(out, overwrite)
    if isinstance(source, nn.Module) and not isinstance(source, EncodingModel):
        source = EncodingModel(source, Ridge())
    if isinstance(source, EncodingModel) and not as_feature_model(source.features).is_fitted:
        source = copy.deepcopy(source)
    with hearing() as heard:
        fitted = FittedRun.open(source, device, reading)
        model = fitted.model
        shown = as_stimuli(model.align(fitted.stimuli(stimuli, fitted.reading.groups)))
        features = for_stimuli(model.features, shown)
        if not as_feature_model(features).is_fitted:
            model = EncodingModel(as_feature_model(features).fit(shown), Ridge()).to(device_of(model))
        names = feature_names(features, shown)
        values = _collected(model.transform_batches(shown), shown, names, path)
    summary = {"shape": (len(shown), len(names)), "stimulus_names": shown.names, "feature_names": names}
    _write_record(path, summary, Provenance(heard, device=str(device_of(model)), command=command))
    return Outputs(values, shown.names, names, summary)


def _free_path(out: PathLike | None, overwrite: bool) -> Path | None:
    if out is None:
        return None
    path = Path(out).expanduser()
    if path.suffix not in (".npy", *DELIMITERS):
        raise InputError(f"out must be an .npy file, or a .csv or .tsv file; got {path}")
    require_free([path, _record_of(path)], flag("overwrite", overwrite))
    return path


def _record_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.json")


def _collected(batches: Batches, stimuli: Stimuli, names: list[str], path: Path | None) -> np.ndarray:
    """Join batches as (n, n_columns), and write them to any file. Of several processes, the first one writes."""
    rows_of = ((rows, values.reshape(len(values), math.prod(values.shape[1:]))) for rows, values in batches)
    if path is not None and not current_resources().processes.is_first:
        deque(rows_of, maxlen=0)  # it does its share
        return np.empty((len(stimuli), 0))
    if path is not None and path.suffix == ".npy":
        _write_array(path, rows_of, (len(stimuli), len(names)))
        return np.load(path, mmap_mode="r")
    values = to_numpy(gather(rows_of, len(stimuli)))
    if path is not None:
        _write_table(path, values, stimuli.names, names)
    return values


def _write_array(path: Path, batches: Batches, shape: tuple[int, int]) -> None:
    with atomic(path) as temporary, temporary.open("wb") as file:
        for rows, batch in batches:
            values = to_numpy(batch)
            if rows.start == 0:
                header = {"descr": values.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(values.tobytes())


def _write_table(path: Path, values: np.ndarray, row_names: list[str] | None, column_names: list[str]) -> None:
    """Write a table that reads back by its names, with every digit that the values have."""
    with atomic(path) as temporary, temporary.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, delimiter=DELIMITERS[path.suffix], lineterminator="\n")
        writer.writerow([*(["stimulus"] if row_names else []), *map(cell_text, column_names)])
        for row, numbers in enumerate(values):
            writer.writerow([*([cell_text(row_names[row])] if row_names else []), *numbers.astype(str)])


def _write_record(path: Path | None, summary: dict[str, Any], made: Provenance) -> None:
    if path is not None and current_resources().processes.is_first:
        write_json(_record_of(path), summary | made.record())
