"""Run folders. The files are described in docs/files.md."""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.analysis.comparison import Comparison
from brainenc.analysis.inspection import Inspection
from brainenc.analysis.results import Results
from brainenc.bold.amplitudes import Amplitudes
from brainenc.core import archive
from brainenc.core.arrays import to_numpy
from brainenc.core.files import write_json
from brainenc.core.outputs import (
    FORMAT_VERSION,
    SIMULATED,
    SUBFOLDERS,
    files_in,
    opened_arrays,
    staged,
    stored_array,
    write_arrays,
    write_table,
    write_text,
)
from brainenc.data.dataset import Dataset, voxel_labels
from brainenc.data.geometry import Geometry
from brainenc.data.io.betas import BETAS_FILE
from brainenc.decoding.identification import Identification
from brainenc.evaluation.cells import CellProperties
from brainenc.evaluation.held_out import HeldOut
from brainenc.features.sparse_coder import SparseCoder
from brainenc.probing.survey import Probes
from brainenc.report.pages.betas import render_betas_report
from brainenc.report.pages.coder import render_coder_report
from brainenc.report.pages.comparison import render_comparison
from brainenc.report.pages.inspection import render_inspection
from brainenc.report.pages.probes import render_probes
from brainenc.report.pages.run import render_report
from brainenc.report.pages.search import render_search_report
from brainenc.scenes.search import CategorySearch

COMMON_FILES = ("config.yaml", "report.html", "metrics.json")
RUN_FILES = (*COMMON_FILES, archive.MODEL_FILE, "results.h5", "voxels.tsv")
CODER_FILES = (*COMMON_FILES, archive.CODER_FILE, "cells.tsv")
SEARCH_FILES = (*COMMON_FILES, "search.h5", "voxels.tsv")
BETAS_FILES = (*COMMON_FILES, BETAS_FILE, "stimuli.tsv", "voxels.tsv")
TABLE_FILES = (*COMMON_FILES, "voxels.tsv")
PROBE_FILES = (*TABLE_FILES, "probes.h5")
IDENTIFICATION_FILES = ("identification.tsv", "identification.json")


def write_run(
    folder: Path, results: Results, dataset: Dataset, config: str, provenance: dict[str, Any], overwrite: bool
) -> None:
    """`config` is YAML text; `provenance` holds JSON values on how the run was made, for metrics.json."""
    with staged(folder, overwrite) as stage:
        results.model.save(stage / archive.MODEL_FILE)
        _write_results(stage / "results.h5", results, dataset)
        write_table(stage / "voxels.tsv", results.voxels, dataset.simulated)
        given = {*dataset.voxel_columns(), *(f"true_{name}" for name in dataset.truth)}
        found = {name: values for name, values in results.voxels.items() if name not in given}
        write_maps(stage, dataset.geometry, found, dataset.simulated)
        _write_submission(stage / "submission", results, dataset)
        metrics = write_record(stage, results.metrics | provenance, config)
        write_text(stage / "report.html", render_report(results, dataset, metrics, config))


def write_record(stage: Path, metrics: dict[str, Any], config: str) -> dict[str, Any]:
    """Write config.yaml and metrics.json, after any maps. Returns the metrics as written."""
    whole = {"format_version": FORMAT_VERSION} | metrics | {"files": files_in(stage, SUBFOLDERS)}
    write_text(stage / "config.yaml", SIMULATED * metrics.get("simulated", False) + config)
    write_json(stage / "metrics.json", whole)
    return whole


def write_maps(stage: Path, geometry: Geometry | None, columns: dict[str, np.ndarray], simulated: bool) -> None:
    """A map for each column of real numbers, if the voxels' places are known."""
    if geometry is None:
        return
    if "x" in columns and "y" in columns:
        columns = columns | {"polar_angle": np.degrees(np.arctan2(columns["y"], columns["x"]))}
    for name, values in columns.items():
        if values.dtype.kind == "f":
            geometry.write_map(stage / "maps", re.sub(r"[^\w+-]", "_", name), values, "(simulated)" * simulated)


def write_coder(
    folder: Path, coder: SparseCoder, cells: CellProperties, metrics: dict[str, Any], config: str, overwrite: bool
) -> None:
    with staged(folder, overwrite) as stage:
        coder.save(stage / archive.CODER_FILE)
        write_table(stage / "cells.tsv", cells.columns(), simulated=False)
        write_text(stage / "report.html", render_coder_report(cells, write_record(stage, metrics, config), config))


def write_search(folder: Path, search: CategorySearch, metrics: dict[str, Any], config: str, overwrite: bool) -> None:
    tables = []
    for name in search.correlations:
        best = search.best_for_voxels(name)
        count = search.correlations[name].shape[2]
        tables.append({"subject": np.full(count, name), "voxel": np.arange(count)} | best)
    voxels = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    arrays: dict[str, Any] = {"n_categories": search.n_categories, "vocabulary_sizes": search.vocabulary_sizes}
    arrays |= {f"correlations/{name or 'data'}": r for name, r in search.correlations.items()}
    with staged(folder, overwrite) as stage:
        write_arrays(stage / "search.h5", "search", arrays, metrics["simulated"])
        write_table(stage / "voxels.tsv", voxels, metrics["simulated"])
        metrics = write_record(stage, metrics, config)
        write_text(stage / "report.html", render_search_report(search, voxels, metrics, config))


def write_betas(
    folder: Path,
    found: Amplitudes,
    voxels: dict[str, np.ndarray],
    geometry: Geometry | None,
    metrics: dict[str, Any],
    config: str,
    overwrite: bool,
) -> None:
    simulated = metrics["simulated"]
    has_image = ~np.isin(found.stimuli, metrics["other_conditions"])
    arrays = {name: getattr(found, name) for name in ("stimuli", "amplitudes", "standard_errors", "presentations")}
    arrays |= {"has_image": has_image, "hrf": found.hrf, "hrf_times": found.hrf_times}
    arrays |= {f"voxels/{name}": values for name, values in voxels.items()} | geometry_arrays(geometry)
    counts = {"n_events": found.presentations.sum(1), "n_runs": (found.presentations > 0).sum(1)}
    with staged(folder, overwrite) as stage:
        write_arrays(stage / BETAS_FILE, "betas", arrays, simulated)
        write_table(stage / "stimuli.tsv", {"stimulus": found.stimuli} | counts, simulated)
        write_table(stage / "voxels.tsv", voxels, simulated)
        write_maps(stage, geometry, voxels | {"amplitudes": found.amplitudes}, simulated)
        metrics = write_record(stage, metrics, config)
        write_text(stage / "report.html", render_betas_report(found, geometry, metrics, config))


def write_inspection(
    folder: Path, inspection: Inspection, dataset: Dataset, provenance: dict[str, Any], config: str, overwrite: bool
) -> None:
    with staged(folder, overwrite) as stage:
        write_table(stage / "voxels.tsv", inspection.voxels, dataset.simulated)
        metrics = write_record(stage, inspection.summary | provenance, config)
        write_text(stage / "report.html", render_inspection(inspection, dataset, metrics, config))


def write_probes(
    folder: Path,
    probes: Probes,
    voxels: dict[str, np.ndarray],
    arrays: dict[str, Any],
    geometry: Geometry | None,
    metrics: dict[str, Any],
    config: str,
    overwrite: bool,
) -> None:
    simulated = metrics["simulated"]
    columns = {f"voxels/{name}": values for name, values in voxels.items()}
    with staged(folder, overwrite) as stage:
        write_arrays(stage / "probes.h5", "probes", arrays | columns, simulated)
        write_table(stage / "voxels.tsv", voxels, simulated)
        write_maps(stage, geometry, voxels, simulated)
        metrics = write_record(stage, metrics, config)
        write_text(stage / "report.html", render_probes(probes, voxels, arrays, metrics, config))


def write_comparison(
    folder: Path, comparison: Comparison, metrics: dict[str, Any], config: str, overwrite: bool
) -> None:
    scores = {f"{metrics['score']}_{name}": values for name, values in comparison.scores.items()}
    voxels = voxel_labels(metrics["data"]["n_voxels"], comparison.rois)
    with staged(folder, overwrite) as stage:
        write_table(stage / "voxels.tsv", voxels | scores, metrics["simulated"])
        metrics = write_record(stage, metrics, config)
        write_text(stage / "report.html", render_comparison(comparison, metrics, config))


def write_identification(
    folder: Path, outcome: Identification, summary: dict[str, Any], names: dict[int, str], overwrite: bool
) -> None:
    """`names` gives the text for each value of the outcome's `trial` and `choice`."""
    columns: dict[str, Any] = {
        "trial": outcome.trial,
        "stimulus": [names[trial] for trial in outcome.trial],
        "n_distractors": outcome.n_distractors,
    }
    for rule, rivals in outcome.n_rivals.items():
        columns[f"{rule}_rank"] = rivals + 1
        columns[f"{rule}_choice"] = [names[choice] for choice in outcome.choice[rule]]
    with staged(folder, overwrite) as stage:
        write_table(stage / "identification.tsv", columns, summary["simulated"])
        write_json(stage / "identification.json", {"format_version": FORMAT_VERSION} | summary)


def read_held_out(folder: Path) -> tuple[HeldOut, list[str] | None]:
    """A run's held-out responses and predictions, and the file name of each test trial if there were files."""
    with opened_arrays(folder / "results.h5", "results", "give stimuli and responses") as file:
        names = stored_array(file["test_stimulus_names"]).tolist() if "test_stimulus_names" in file else None
        return HeldOut(**{name: stored[()] for name, stored in file["held_out"].items()}), names


def read_geometry(folder: Path) -> Geometry | None:
    """Where a run's voxels lie. None if that is not known, or if this is no run folder."""
    if not (folder / "results.h5").is_file():
        return None
    with opened_arrays(folder / "results.h5", "results", "give its model.h5 as the model") as file:
        return Geometry.restore(file["geometry"]) if "geometry" in file else None


def geometry_arrays(geometry: Geometry | None) -> dict[str, Any]:
    return {} if geometry is None else {f"geometry/{name}": values for name, values in geometry.arrays().items()}


def _write_results(path: Path, results: Results, dataset: Dataset) -> None:
    arrays: dict[str, Any] = {f"voxels/{name}": values for name, values in results.voxels.items()}
    arrays |= results.arrays | geometry_arrays(dataset.geometry)
    for field in dataclasses.fields(results.held_out):
        arrays[f"held_out/{field.name}"] = getattr(results.held_out, field.name)
    arrays |= {"stimulus_names": dataset.stimulus_names, "test_stimulus_names": dataset.test_stimulus_names}
    if (outcome := results.identification) is not None:
        arrays |= {"identification/trial": outcome.trial, "identification/n_distractors": outcome.n_distractors}
        for rule, rivals in outcome.n_rivals.items():
            arrays[f"identification/{rule}/n_rivals"] = rivals
            arrays[f"identification/{rule}/choice"] = outcome.choice[rule]
    write_arrays(path, "results", arrays, dataset.simulated)


def _write_submission(folder: Path, results: Results, dataset: Dataset) -> None:
    if dataset.challenge is None:
        return
    files = dataset.challenge.files
    predicted = to_numpy(results.model.predict(dataset.challenge.stimuli).float())
    for name, part in zip(files, np.split(predicted, np.cumsum(list(files.values()))[:-1], 1), strict=True):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / name, np.nan_to_num(part))
