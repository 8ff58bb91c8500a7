"""The results in a run folder."""

import json
import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np
from torch import nn

from brainenc.analysis.results import Results
from brainenc.core.errors import InputError
from brainenc.core.files import PathLike
from brainenc.core.outputs import opened_arrays, stored_array
from brainenc.core.presenting import Provenance
from brainenc.data import Geometry
from brainenc.decoding import Identification
from brainenc.evaluation import Diagnostic
from brainenc.evaluation.held_out import HeldOut
from brainenc.heads import Head
from brainenc.model import load

STATISTICS = ("mean", "median", "value", "standard_error", "p_value", "low", "high")
# What every run has, in results.h5 and in metrics.json. The rest belongs to diagnostics.
COMMON_GROUPS = {"voxels", "held_out", "identification", "geometry", "stimulus_names", "test_stimulus_names"}
COMMON_METRICS = (
    "data",
    "model",
    "evaluation",
    "overall",
    "rois",
    "identification",
    "responsive",
    "methods",
    "versions",
    "finetuning",
    "categories",
)


@dataclass(frozen=True)
class SavedRun:
    """What a run folder holds beside its model. The fields are those of `Results`."""

    voxels: dict[str, np.ndarray]
    metrics: dict[str, Any]
    held_out: HeldOut
    identification: Identification | None
    geometry: Geometry | None = None

    @classmethod
    def read(cls, folder: PathLike) -> Self:
        place = Path(folder).expanduser()
        try:
            metrics = json.loads((place / "metrics.json").read_text(encoding="utf-8"), object_hook=_with_nan)
        except (OSError, ValueError) as error:
            raise InputError(f"{place} has no readable metrics.json; give a folder that fit wrote") from error
        with opened_arrays(place / "results.h5", "results", "give a folder that fit wrote") as file:
            voxels = _arrays_in(file["voxels"])
            voxels = {name: voxels[name] for name in _column_order(place) if name in voxels} | voxels
            held_out = HeldOut(**{name: array[()] for name, array in file["held_out"].items()})
            outcome = None
            if (group := file.get("identification")) is not None:
                rules = metrics["identification"]["rules"]
                rivals = {rule: group[rule]["n_rivals"][()] for rule in rules}
                choice = {rule: group[rule]["choice"][()] for rule in rules}
                n_voxels = metrics["identification"]["n_voxels"]
                outcome = Identification(
                    group["trial"][()],
                    group["n_distractors"][()],
                    rivals,
                    choice,
                    n_voxels,
                    stretch=metrics["identification"].get("stretch", 1),
                )
            geometry = Geometry.restore(file["geometry"]) if "geometry" in file else None
        return cls(voxels, metrics, held_out, outcome, geometry)


Run = SavedRun | Results


def open_run(folder: PathLike, *, features: nn.Module | None = None, head: Head | None = None) -> Results:
    """Read the folder that `Results.save`, `brainenc fit` or `brainenc finetune` wrote, in any release.

    Args:
        folder: the run folder.
        features, head: if the model was made with a module of your own, an instance to load its state into.

    Returns:
        The results, with the model on the CPU. They have no `dataset`, and their diagnostics no `details`.

    Example:
        >>> folder = brainenc.analyse(EncodingModel(Pixels(), Ridge()), Dataset(images, responses)).save("run")
        >>> brainenc.open_run(folder).voxels["pearson_r"].shape
        (5,)
    """
    place = Path(folder).expanduser()
    run = SavedRun.read(place)
    arrays: dict[str, np.ndarray] = {}
    with opened_arrays(place / "results.h5", "results", "give a folder that fit wrote") as file:
        for kind in file.keys() - COMMON_GROUPS:
            arrays |= {f"{kind}/{name}": values for name, values in _arrays_in(file[kind]).items()}
    diagnostics = {}
    for kind, summary in run.metrics.items():
        if kind not in COMMON_METRICS and isinstance(summary, dict):
            own = {name.partition("/")[2]: values for name, values in arrays.items() if name.startswith(f"{kind}/")}
            diagnostics[kind] = Diagnostic(kind, summary, arrays=own)
    made = {key: run.metrics[key] for key in ("warnings", "seconds", "device", "command") if key in run.metrics}
    model = load(place, features=features, head=head)
    return Results(
        model, **vars(run), arrays=arrays, diagnostics=diagnostics, folder=place, provenance=Provenance(**made)
    )


def _arrays_in(group: h5py.Group) -> dict[str, np.ndarray]:
    """Read all arrays within a group, by their paths."""
    paths: list[str] = []
    group.visit(paths.append)
    return {path: stored_array(group[path]) for path in paths if isinstance(group[path], h5py.Dataset)}


def _column_order(folder: Path) -> list[str]:
    """Read the headings of voxels.tsv, since HDF5 sorts its names."""
    with suppress(OSError), (folder / "voxels.tsv").open(encoding="utf-8", errors="replace") as table:
        return table.readline().rstrip().split("\t")
    return []


def _with_nan(entries: dict[str, Any]) -> dict[str, Any]:
    """Turn the statistics that JSON had to store as null back into NaN."""
    return {key: math.nan if value is None and key in STATISTICS else value for key, value in entries.items()}
