"""Each kind of result's `Report`."""

from functools import partial
from typing import Any

import numpy as np

from brainenc.analysis.comparison import Comparison
from brainenc.analysis.groups.group import Group
from brainenc.analysis.inspection import Inspection
from brainenc.analysis.learning import LearnedCoder
from brainenc.analysis.results import Results
from brainenc.bold.betas import Betas
from brainenc.bold.study import StudyInspection
from brainenc.report.page import Report, render
from brainenc.report.pages.betas import render_betas_report
from brainenc.report.pages.coder import render_coder_report
from brainenc.report.pages.comparison import render_comparison
from brainenc.report.pages.group import render_group
from brainenc.report.pages.inspection import render_inspection
from brainenc.report.pages.probes import render_probes
from brainenc.report.pages.run import identification_curve, render_report
from brainenc.report.pages.search import render_search_report
from brainenc.report.pages.study import render_study
from brainenc.saved.identifying import IdentifiedRun
from brainenc.saved.probing import ProbedRun
from brainenc.scenes.search import CategorySearch


def of_run(results: Results) -> Report:
    return Report(results.metrics, partial(render_report, results))


def of_coder(learned: LearnedCoder) -> Report:
    return Report({"cells": learned.cells.summary()}, partial(render_coder_report, learned.cells))


def of_search(search: CategorySearch) -> Report:
    return Report(search.summary(), partial(render_search_report, search, searched_voxels(search)))


def of_betas(betas: Betas) -> Report:
    return Report(betas.metrics, partial(render_betas_report, betas.found, betas.voxels, betas.geometry))


def of_inspection(inspection: Inspection) -> Report:
    assert inspection.dataset is not None
    return Report(inspection.summary, partial(render_inspection, inspection, inspection.dataset))


def of_study(study: StudyInspection) -> Report:
    return Report({"simulated": study.simulated, "study": study.summary}, partial(render_study, study.confounds))


def of_probes(probed: ProbedRun) -> Report:
    return Report(probed.metrics, partial(render_probes, probed.probes, probed.voxels, probed.arrays, probed.geometry))


def of_comparison(comparison: Comparison) -> Report:
    metrics = comparison.summary | {"experiment": comparison.experiment}
    return Report(metrics, partial(render_comparison, comparison, comparison.findings))


def of_group(group: Group) -> Report:
    return Report(group.summary, partial(render_group, group))


def of_identification(identified: IdentifiedRun) -> Report:
    """It has a figure, and no page."""

    def draw(metrics: dict[str, Any], config: str) -> str:
        return render("", {"identification": identification_curve(metrics)}, metrics)

    return Report(identified.summary, draw)


def searched_voxels(search: CategorySearch) -> dict[str, np.ndarray]:
    """Make one table of all subjects' voxels, with each one's best settings."""
    tables = []
    for name, correlations in search.correlations.items():
        count = correlations.shape[2]
        tables.append({"subject": np.full(count, name), "voxel": np.arange(count)} | search.best_for_voxels(name))
    return {key: np.concatenate([table[key] for table in tables]) for key in tables[0]}
