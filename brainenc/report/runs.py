"""The folder that each kind of result writes. The files are described in docs/files.md.

Every writer takes `made`: JSON values on how the result was made, for metrics.json.
"""

import dataclasses
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.analysis import LearnedCoder, Results
from brainenc.analysis.comparison import Comparison
from brainenc.analysis.groups.group import Group
from brainenc.analysis.inspection import Inspection
from brainenc.bold import Betas, StudyInspection
from brainenc.core import archive
from brainenc.core.errors import InputError
from brainenc.core.files import write_json
from brainenc.core.outputs import FORMAT_VERSION, SUBFOLDERS, files_in
from brainenc.data import Geometry
from brainenc.data.dataset import Dataset, voxel_labels
from brainenc.data.loaders.betas import BETAS_FILE
from brainenc.report import reports
from brainenc.report.figure_tables import columns_of
from brainenc.report.folder import ResultFolder
from brainenc.saved import IdentifiedRun, ProbedRun
from brainenc.scenes import CategorySearch

COMMON_FILES = ("config.yaml", "report.html", "metrics.json")
METHODS_FILES = ("methods.md", "references.bib")
RUN_FILES = (*COMMON_FILES, *METHODS_FILES, archive.MODEL_FILE, "results.h5", "voxels.tsv")
CODER_FILES = (*COMMON_FILES, archive.CODER_FILE, "cells.tsv")
SEARCH_FILES = (*COMMON_FILES, "search.h5", "voxels.tsv")
BETAS_FILES = (*COMMON_FILES, *METHODS_FILES, BETAS_FILE, "stimuli.tsv", "voxels.tsv")
TABLE_FILES = (*COMMON_FILES, "voxels.tsv")
PROBE_FILES = (*TABLE_FILES, "probes.h5")
COMPARISON_FILES = (*TABLE_FILES, "comparison.h5")
GROUP_FILES = (*COMMON_FILES, *METHODS_FILES, "scores.tsv", "pairs.tsv", "subjects.tsv", "group.h5")
IDENTIFICATION_FILES = ("identification.tsv", "identification.json")


def write_run(folder: ResultFolder, results: Results, made: dict[str, Any]) -> None:
    dataset = results.dataset
    if dataset is None:
        _copy_run(folder, results)
        return
    given = {*dataset.voxel_columns(), *(f"true_{name}" for name in dataset.truth)}
    found = {name: values for name, values in results.voxels.items() if name not in given}
    with folder.staged(dataset.simulated) as stage:
        results.model.save(stage.path / archive.MODEL_FILE)
        stage.write_arrays("results", _result_arrays(results, dataset))
        stage.write_table("voxels", results.voxels)
        stage.write_maps(dataset.geometry, found)
        _write_submission(stage.path / "submission", results.submission)
        stage.finish(reports.of_run(results), made | {"seconds": results.metrics["seconds"]})


def write_coder(folder: ResultFolder, learned: LearnedCoder, made: dict[str, Any]) -> None:
    with folder.staged(simulated=False) as stage:
        learned.coder.save(stage.path / archive.CODER_FILE)
        stage.write_table("cells", learned.cells.columns())
        stage.finish(reports.of_coder(learned), made)


def write_search(folder: ResultFolder, search: CategorySearch, made: dict[str, Any]) -> None:
    voxels = reports.searched_voxels(search)
    arrays: dict[str, Any] = {"n_categories": search.n_categories, "vocabulary_sizes": search.vocabulary_sizes}
    arrays |= {f"correlations/{name or 'data'}": r for name, r in search.correlations.items()}
    with folder.staged(search.simulated) as stage:
        stage.write_arrays("search", arrays)
        stage.write_table("voxels", voxels)
        stage.finish(reports.of_search(search), made)


def write_betas(folder: ResultFolder, betas: Betas, made: dict[str, Any]) -> None:
    found = betas.found
    arrays = betas.arrays | {name: getattr(found, name) for name in ("stimuli", "amplitudes", "hrf", "hrf_times")}
    arrays["has_image"] = ~np.isin(found.stimuli, betas.metrics["other_conditions"])
    with folder.staged(betas.metrics["simulated"]) as stage:
        stage.write_arrays("betas", arrays | _voxel_arrays(betas.voxels, betas.geometry))
        stage.write_table("stimuli", betas.stimuli)
        stage.write_table("voxels", betas.voxels)
        stage.write_maps(betas.geometry, betas.voxels | {"amplitudes": found.amplitudes})
        stage.finish(reports.of_betas(betas), made)


def write_inspection(folder: ResultFolder, inspection: Inspection, made: dict[str, Any]) -> None:
    with folder.staged(inspection.summary["simulated"]) as stage:
        stage.write_table("voxels", inspection.voxels)
        stage.finish(reports.of_inspection(inspection), made)


def write_study(folder: ResultFolder, study: StudyInspection, made: dict[str, Any]) -> None:
    with folder.staged(study.simulated) as stage:
        stage.finish(reports.of_study(study), made)


def write_probes(folder: ResultFolder, probed: ProbedRun, made: dict[str, Any]) -> None:
    with folder.staged(probed.metrics["simulated"]) as stage:
        stage.write_arrays("probes", probed.arrays | _voxel_arrays(probed.voxels, None))
        stage.write_table("voxels", probed.voxels)
        stage.write_maps(probed.geometry, probed.voxels)
        stage.finish(reports.of_probes(probed), made)


def write_comparison(folder: ResultFolder, comparison: Comparison, made: dict[str, Any]) -> None:
    arrays = _voxel_arrays({}, comparison.geometry) | {"roi": comparison.rois}
    for name in ("scores", "is_significant"):
        if (by_run := getattr(comparison, name)) is not None:
            arrays[name] = np.stack(list(by_run.values()))
    with folder.staged(comparison.summary["simulated"]) as stage:
        stage.write_arrays("comparison", arrays)
        stage.write_table("voxels", compared_voxels(comparison))
        stage.finish(reports.of_comparison(comparison), made)


def write_group(folder: ResultFolder, group: Group, made: dict[str, Any]) -> None:
    maps = group.maps
    with folder.staged(group.summary["simulated"]) as stage:
        for name, rows in {"scores": group.scores, "pairs": group.pairs, "subjects": group.subjects}.items():
            if rows:
                stage.write_table(name, columns_of(rows))
        arrays: dict[str, Any] = {}
        if maps is not None:
            stage.write_maps(maps.geometry, maps.columns)
            arrays = {"names": list(maps.columns), "maps": np.stack(list(maps.columns.values())), "roi": maps.rois}
            arrays |= _voxel_arrays({}, maps.geometry)
        stage.write_arrays("group", arrays)
        stage.finish(reports.of_group(group), made)


def write_identification(folder: ResultFolder, identified: IdentifiedRun, made: dict[str, Any]) -> None:
    with folder.staged(identified.summary["simulated"]) as stage:
        stage.write_table("identification", identified.patterns)
        if stage.printing is not None:
            stage.write_figures(reports.of_identification(identified).figures())
        write_json(stage.path / "identification.json", {"format_version": FORMAT_VERSION} | identified.summary | made)


def compared_voxels(comparison: Comparison) -> dict[str, np.ndarray]:
    """Make the table of each run's score in each voxel."""
    summary = comparison.summary
    scores = {f"{summary['score']}_{name}": values for name, values in comparison.scores.items()}
    return voxel_labels(summary["data"]["n_voxels"], comparison.rois) | scores


def _copy_run(folder: ResultFolder, results: Results) -> None:
    """Copy the files of a run that was opened. Its report cannot be drawn again without its data."""
    if results.folder is None:
        raise InputError("these results have no dataset to draw their report from; take them from brainenc.analyse")
    with folder.staged(results.metrics["simulated"]) as stage:
        for name in (*RUN_FILES, *files_in(results.folder, SUBFOLDERS)):
            if name in METHODS_FILES and not (results.folder / name).exists():  # earlier releases wrote none
                continue
            (stage.path / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(results.folder / name, stage.path / name)
        if stage.printing is not None:
            stage.write_figures(reports.of_run(results).figures())


def _voxel_arrays(voxels: dict[str, np.ndarray], geometry: Geometry | None) -> dict[str, Any]:
    groups = {"voxels": voxels, "geometry": geometry.arrays() if geometry else {}}
    return {f"{group}/{name}": values for group, arrays in groups.items() for name, values in arrays.items()}


def _result_arrays(results: Results, dataset: Dataset) -> dict[str, Any]:
    arrays = _voxel_arrays(results.voxels, dataset.geometry) | results.arrays
    for field in dataclasses.fields(results.held_out):
        arrays[f"held_out/{field.name}"] = getattr(results.held_out, field.name)
    arrays |= {"stimulus_names": dataset.stimulus_names, "test_stimulus_names": dataset.test_stimulus_names}
    if (outcome := results.identification) is not None:
        arrays |= {"identification/trial": outcome.trial, "identification/n_distractors": outcome.n_distractors}
        for rule, rivals in outcome.n_rivals.items():
            arrays[f"identification/{rule}/n_rivals"] = rivals
            arrays[f"identification/{rule}/choice"] = outcome.choice[rule]
    return arrays


def _write_submission(folder: Path, submission: dict[str, np.ndarray]) -> None:
    for name, predicted in submission.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        np.save(folder / name, predicted)
