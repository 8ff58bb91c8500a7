"""How each kind of result is printed, shown in a notebook, turned into tables, and saved."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from brainenc.analysis import LearnedCoder, Results
from brainenc.analysis.comparison import Comparison
from brainenc.analysis.groups.group import Group
from brainenc.analysis.inspection import Inspection
from brainenc.bold import Betas, StudyInspection
from brainenc.core.arrays import best_first, numpy_columns, to_numpy
from brainenc.core.presenting import Saveable, Shown
from brainenc.data import Dataset
from brainenc.data.dataset import voxel_labels
from brainenc.model import EncodingModel
from brainenc.report import reports, runs
from brainenc.report.drawing import Figure
from brainenc.report.folder import ResultFolder
from brainenc.report.page import Report, render
from brainenc.report.pages import betas, coder, comparison, group, inspection, probes, run, search, study
from brainenc.report.printing import Printing
from brainenc.report.sections import cells
from brainenc.report.short import (
    about_dataset,
    about_model,
    dataset_summary,
    model_figure,
    model_summary,
    outputs_summary,
    outputs_table,
    pair_rows,
    region_rows,
)
from brainenc.report.terminal import Summary, indented, show
from brainenc.report.wording import identification_lines, word_of
from brainenc.saved import IdentifiedRun, Outputs, ProbedRun
from brainenc.scenes import CategorySearch

T = TypeVar("T")

NOTEBOOK = """<div>
{% if summary.title %}<p><b>{{ summary.title }}</b></p>{% endif %}
{% for item in summary.items %}
  {% if item is string %}<p style="white-space: pre-line">{{ item }}</p>
  {% else %}{{ table(*item) }}{% endif %}
{% endfor %}
{% if figures %}<img src="{{ figures.main }}" alt="The main figure" style="max-width: min(100%, 42rem)">{% endif %}
</div>"""


@dataclass(frozen=True)
class View(Generic[T]):
    """One kind of result's summary, its tables by name, its main figure, and the `files` that it `write`s.

    `about` gives JSON values that say whether it is "simulated", and name its "unit".
    """

    summary: Callable[[T], Summary]
    tables: Callable[[T], dict[str, object]]
    figure: Callable[[T], Figure | None]
    write: Callable[[ResultFolder, T, dict[str, Any]], None] | None = None
    files: tuple[str, ...] = ()
    about: Callable[[T], dict[str, Any]] = lambda _: {}
    report: Callable[[T], Report] | None = None


def _identification_summary(identified: IdentifiedRun) -> Summary:
    summary = identified.summary
    word = word_of(summary)
    notice = [f"The model was fitted to simulated {word}s."] * summary["simulated"]
    return Summary(None, [*notice, indented(identification_lines(summary, word))])


def _betas_figure(found: Betas) -> Figure | None:
    column, key, label = betas.SCORES[found.metrics["per"]]
    score = found.voxels[column] if found.metrics[key] else None
    return betas.hrf_and_accuracy(found.found, score, label) if found.metrics["n_fitted"] else None


def _probes_figure(probed: ProbedRun) -> Figure | None:
    best = best_first(probed.voxels[probed.metrics["score"]], probes.N_PORTRAITS)
    rows = [(f"{word_of(probed.metrics)} {voxel}", probed.probes, voxel) for voxel in best]
    return probes.portraits(rows, probed.metrics["fields"]["unit"]) if rows else None


def _responses_figure(dataset: Dataset) -> Figure:
    return inspection.response_matrix(to_numpy(dataset.responses), dataset.unit)


def _model_tables(model: EncodingModel) -> dict[str, object]:
    model.head.require_fitted()
    names = {} if model.voxel_names is None else {"name": model.voxel_names}
    return {"voxels": voxel_labels(model.head.n_voxels, None) | names | numpy_columns(model.head.voxel_statistics())}


VIEWS: dict[type, View[Any]] = {
    Results: View[Results](
        lambda found: run.run_summary(found.metrics, with_sections=found.folder is None),
        lambda found: {"voxels": found.voxels, "rois": region_rows(found.metrics)},
        lambda found: run.scores_by_roi(found.voxels["pearson_r"], found.voxels.get("roi"), found.metrics),
        runs.write_run,
        runs.RUN_FILES,
        lambda found: found.metrics,
        report=reports.of_run,
    ),
    Comparison: View[Comparison](
        lambda found: comparison.comparison_summary(reports.of_comparison(found).metrics),
        lambda found: {"pairs": pair_rows(found.summary), "voxels": runs.compared_voxels(found)},
        lambda found: comparison.scatters(found.scores, found.summary),
        runs.write_comparison,
        runs.COMPARISON_FILES,
        lambda found: found.summary,
        report=reports.of_comparison,
    ),
    Group: View[Group](
        lambda found: group.group_summary(found.summary),
        lambda found: {"pairs": found.pairs, "scores": found.scores, "subjects": found.subjects},
        lambda found: group.scores_by_region(found.summary),
        runs.write_group,
        runs.GROUP_FILES,
        lambda found: found.summary,
        report=reports.of_group,
    ),
    Inspection: View[Inspection](
        lambda found: inspection.inspection_summary(found.summary),
        lambda found: {"voxels": found.voxels},
        lambda found: None if found.dataset is None else _responses_figure(found.dataset),
        runs.write_inspection,
        runs.TABLE_FILES,
        lambda found: found.summary,
        report=reports.of_inspection,
    ),
    StudyInspection: View[StudyInspection](
        lambda found: study.study_summary(found.summary),
        lambda found: {"runs": found.summary["runs"]},
        lambda found: study.motion(found.confounds),
        runs.write_study,
        runs.COMMON_FILES,
        lambda found: {"simulated": found.simulated},
        report=reports.of_study,
    ),
    Betas: View[Betas](
        lambda found: Summary(None, betas.betas_lines(found.metrics)),
        lambda found: {"voxels": found.voxels, "stimuli": found.stimuli},
        _betas_figure,
        runs.write_betas,
        runs.BETAS_FILES,
        lambda found: found.metrics,
        report=reports.of_betas,
    ),
    ProbedRun: View[ProbedRun](
        lambda found: probes.probes_summary(found.metrics),
        lambda found: {"voxels": found.voxels},
        _probes_figure,
        runs.write_probes,
        runs.PROBE_FILES,
        lambda found: found.metrics,
        report=reports.of_probes,
    ),
    IdentifiedRun: View[IdentifiedRun](
        _identification_summary,
        lambda found: {"patterns": found.patterns},
        lambda found: run.identification_curve(found.summary),
        runs.write_identification,
        runs.IDENTIFICATION_FILES,
        lambda found: found.summary,
        report=reports.of_identification,
    ),
    LearnedCoder: View[LearnedCoder](
        lambda found: coder.cells_summary(found.cells.summary()),
        lambda found: {"cells": found.cells.columns()},
        lambda found: cells.mosaic(found.cells),
        runs.write_coder,
        runs.CODER_FILES,
        report=reports.of_coder,
    ),
    CategorySearch: View[CategorySearch](
        lambda found: Summary(None, [search.search_line(found.summary())]),
        lambda found: {"voxels": reports.searched_voxels(found)},
        search.search_maps,
        runs.write_search,
        runs.SEARCH_FILES,
        lambda found: {"simulated": found.simulated},
        report=reports.of_search,
    ),
    Dataset: View[Dataset](
        dataset_summary,
        lambda data: {"voxels": voxel_labels(data.n_voxels, data.rois) | data.voxel_columns()},
        _responses_figure,
        about=about_dataset,
    ),
    EncodingModel: View[EncodingModel](model_summary, _model_tables, model_figure, about=about_model),
    Outputs: View[Outputs](outputs_summary, lambda found: {"values": outputs_table(found)}, lambda _: None),
}


def summary_of(result: Shown) -> Summary:
    return _view_of(type(result)).summary(result)


def tables_of(result: Shown) -> dict[str, object]:
    return _view_of(type(result)).tables(result)


def as_text(result: Shown) -> str:
    text = io.StringIO()
    show(summary_of(result), text)
    return "\n".join(line.rstrip() for line in text.getvalue().splitlines() if line.strip())


def as_html(result: Shown) -> str:
    view = _view_of(type(result))
    summary = view.summary(result)
    figure = view.figure(result)
    return render(NOTEBOOK, {} if figure is None else {"main": figure}, view.about(result), summary=summary)


def require_room(kind: type, folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which a result of this kind would replace files, or a part of a fitted run."""
    files = _view_of(kind).files
    target = ResultFolder(folder, "", overwrite)
    if "report.html" in files and not issubclass(kind, Results):
        target.require_no_run(files)
    else:
        target.require_free(files)


def is_simulated(result: Shown) -> bool:
    return bool(_view_of(type(result)).about(result).get("simulated"))


def figures_of(result: Saveable) -> dict[str, Figure]:
    report = _view_of(type(result)).report
    assert report is not None
    return report(result).figures()


def save(
    result: Saveable, folder: Path, overwrite: bool, made: dict[str, Any], figures: str | None, width: str | float
) -> None:
    write = _view_of(type(result)).write
    assert write is not None
    target = ResultFolder(folder, result.provenance.config, overwrite, printing=Printing.of(figures, width))
    if result.provenance.command is None:  # a command has looked before its work, and keeps its files if it is too late
        require_room(type(result), folder, overwrite)
    write(target, result, {"seconds": result.provenance.seconds} | made)


def _view_of(kind: type) -> View[Any]:
    return next(VIEWS[base] for base in kind.__mro__ if base in VIEWS)
