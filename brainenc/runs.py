"""Run folders. The files are described in docs/files.md."""

import csv
import dataclasses
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from brainenc.analysis import Results
from brainenc.core import archive
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError
from brainenc.core.files import require_free, temporary_name, write_json
from brainenc.data.dataset import Dataset
from brainenc.decoding.identification import Identification
from brainenc.evaluation.held_out import HeldOut
from brainenc.features.sparse_coder import SparseCoder
from brainenc.probing.cells import CellProperties
from brainenc.report.page import render_coder_report, render_report, render_search_report
from brainenc.scenes.search import CategorySearch

__all__: list[str] = []

FORMAT_VERSION = 1
SIMULATED = "# The responses of this run are simulated.\n"
RUN_FILES = ("config.yaml", archive.MODEL_FILE, "results.h5", "voxels.tsv", "report.html", "metrics.json")
CODER_FILES = ("config.yaml", archive.CODER_FILE, "cells.tsv", "report.html", "metrics.json")
SEARCH_FILES = ("config.yaml", "search.h5", "voxels.tsv", "report.html", "metrics.json")
IDENTIFICATION_FILES = ("identification.tsv", "identification.json")


@contextmanager
def staged(folder: Path, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """Yield a hidden folder to write `names` into. Only once all are whole do they move to `folder`."""
    folder = folder.resolve()
    stage = temporary_name(folder / "run" if folder.is_dir() else folder)
    stage.mkdir(parents=True)
    try:
        yield stage
    except BaseException:
        shutil.rmtree(stage, ignore_errors=True)
        raise
    try:
        require_free([folder / name for name in names], overwrite)
    except InputError as error:  # another process got there during the work
        raise InputError(f"{error}; this run's files are kept in {stage}") from error
    if folder.exists():  # other files in it are the user's, and stay
        for name in names:
            (stage / name).replace(folder / name)
        stage.rmdir()
    else:
        stage.rename(folder)


def write_run(
    folder: Path, results: Results, dataset: Dataset, config: str, provenance: dict[str, Any], overwrite: bool
) -> None:
    """`config` is YAML text; `provenance` holds JSON values on how the run was made, for metrics.json."""
    metrics = {"format_version": FORMAT_VERSION} | results.metrics | provenance
    with staged(folder, RUN_FILES, overwrite) as stage:
        (stage / "config.yaml").write_text(SIMULATED * dataset.simulated + config, encoding="utf-8")
        results.model.save(stage / archive.MODEL_FILE)
        _write_results(stage / "results.h5", results, dataset)
        _write_table(stage / "voxels.tsv", results.voxels, dataset.simulated)
        write_json(stage / "metrics.json", metrics)
        report = render_report(results, dataset, metrics, config)
        (stage / "report.html").write_text(report, encoding="utf-8", errors="backslashreplace")


def write_coder(
    folder: Path, coder: SparseCoder, cells: CellProperties, metrics: dict[str, Any], config: str, overwrite: bool
) -> None:
    with staged(folder, CODER_FILES, overwrite) as stage:
        (stage / "config.yaml").write_text(config, encoding="utf-8")
        coder.save(stage / archive.CODER_FILE)
        _write_table(stage / "cells.tsv", _cell_columns(cells), simulated=False)
        write_json(stage / "metrics.json", {"format_version": FORMAT_VERSION} | metrics)
        report = render_coder_report(cells, metrics, config)
        (stage / "report.html").write_text(report, encoding="utf-8", errors="backslashreplace")


def write_search(folder: Path, search: CategorySearch, metrics: dict[str, Any], config: str, overwrite: bool) -> None:
    tables = []
    for name in search.correlations:
        own, count = search.best_for_voxels(name), search.correlations[name].shape[2]
        tables.append({"subject": np.full(count, name), "voxel": np.arange(count)} | own)
    voxels = {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
    arrays: dict[str, Any] = {"n_categories": search.n_categories, "vocabulary_sizes": search.vocabulary_sizes}
    arrays |= {f"correlations/{name or 'data'}": own for name, own in search.correlations.items()}
    with staged(folder, SEARCH_FILES, overwrite) as stage:
        (stage / "config.yaml").write_text(SIMULATED * metrics["simulated"] + config, encoding="utf-8")
        _write_arrays(stage / "search.h5", "search", arrays, metrics["simulated"])
        _write_table(stage / "voxels.tsv", voxels, metrics["simulated"])
        write_json(stage / "metrics.json", {"format_version": FORMAT_VERSION} | metrics)
        report = render_search_report(search, voxels, metrics, config)
        (stage / "report.html").write_text(report, encoding="utf-8", errors="backslashreplace")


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
    with staged(folder, IDENTIFICATION_FILES, overwrite) as stage:
        _write_table(stage / "identification.tsv", columns, summary["simulated"])
        write_json(stage / "identification.json", {"format_version": FORMAT_VERSION} | summary)


def read_held_out(folder: Path) -> tuple[HeldOut, list[str] | None]:
    """A run's held-out responses and predictions, and the file name of each test trial if there were files."""
    path = folder / "results.h5"
    try:
        with h5py.File(path, "r") as file:
            archive.check_stamp(file, "results", FORMAT_VERSION)
            names = file["test_stimulus_names"].asstr()[()].tolist() if "test_stimulus_names" in file else None
            return HeldOut(**{name: stored[()] for name, stored in file["held_out"].items()}), names
    except (OSError, KeyError) as error:
        raise InputError(f"{path} is missing or damaged; give stimuli and responses") from error


def _cell_columns(cells: CellProperties) -> dict[str, np.ndarray]:
    fits = {name: to_numpy(values) for name, values in cells.fits.columns().items()}
    return {"cell": np.arange(len(cells.receptive_fields))} | fits


def _write_results(path: Path, results: Results, dataset: Dataset) -> None:
    arrays: dict[str, Any] = {f"voxels/{name}": values for name, values in results.voxels.items()}
    arrays |= results.arrays
    for field in dataclasses.fields(results.held_out):
        arrays[f"held_out/{field.name}"] = getattr(results.held_out, field.name)
    arrays |= {"stimulus_names": dataset.stimulus_names, "test_stimulus_names": dataset.test_stimulus_names}
    if results.cells is not None:
        arrays |= {f"cells/{name}": values for name, values in _cell_columns(results.cells).items()}
    if (outcome := results.identification) is not None:
        arrays |= {"identification/trial": outcome.trial, "identification/n_distractors": outcome.n_distractors}
        for rule, rivals in outcome.n_rivals.items():
            arrays[f"identification/{rule}/n_rivals"] = rivals
            arrays[f"identification/{rule}/choice"] = outcome.choice[rule]
    _write_arrays(path, "results", arrays, dataset.simulated)


def _write_arrays(path: Path, kind: str, arrays: dict[str, Any], simulated: bool) -> None:
    with h5py.File(path, "w") as file:
        archive.stamp(file, kind, FORMAT_VERSION)
        file.attrs["simulated"] = simulated
        for name, values in arrays.items():
            if values is None:
                continue
            array = np.asarray(values)
            if array.dtype.kind == "U":
                array = np.char.encode(array, "utf-8", "backslashreplace").astype(h5py.string_dtype())
            file[name] = array


def _write_table(path: Path, columns: dict[str, Any], simulated: bool) -> None:
    if simulated:
        columns = columns | {"data": ["simulated"] * len(next(iter(columns.values())))}
    cells = [[_cell(value) for value in np.asarray(column).tolist()] for column in columns.values()]
    with path.open("w", newline="", encoding="utf-8", errors="backslashreplace") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        writer.writerow(columns)
        writer.writerows(zip(*cells, strict=True))


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "NaN" if value != value else f"{value:.7g}"
    text = str(value)
    # A spreadsheet would run these as formulas. A negative ROI code is only a number.
    return "'" + text if text.startswith(("=", "+", "-", "@")) and not text[1:].isdigit() else text
