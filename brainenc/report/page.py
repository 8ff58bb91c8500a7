"""report.html: one file that needs no network."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from brainenc.analysis.results import Results
from brainenc.core.arrays import as_tensor, spaced_rows, to_numpy
from brainenc.core.errors import InputError
from brainenc.data.dataset import Dataset
from brainenc.data.frames import grey_frames, present_frames
from brainenc.data.geometry import Geometry
from brainenc.data.stimuli import StimulusView
from brainenc.evaluation.cells import CellProperties
from brainenc.evaluation.fields import summarised_voxels
from brainenc.heads.sparse import SparseHead
from brainenc.heads.sparse_additive import SparseAdditive
from brainenc.probing.survey import glance
from brainenc.report import category_wording, wording
from brainenc.report.voxel_table import png_uri, voxel_table
from brainenc.scenes.search import CategorySearch

if TYPE_CHECKING:
    from matplotlib.figure import Figure

N_BEST = 30
GLANCED_POSITIONS = 24


def render_report(results: Results, dataset: Dataset, metrics: dict[str, Any], config: str) -> str:
    from brainenc.report import figures  # matplotlib is slow to load, and only this needs it

    r = results.voxels["pearson_r"]
    best = np.argsort(-r, kind="stable")[: min(N_BEST, int(np.isfinite(r).sum()))]  # NaN sorts last
    drawn: dict[str, Figure] = {}
    if len(best):
        drawn["scores"] = figures.scores_by_roi(r, dataset.rois, list(metrics["rois"]))
        drawn["best"] = figures.best_voxels(results.held_out, best[:4], r)
    if metrics["identification"] is not None:
        drawn["identification"] = figures.identification_curve(metrics["identification"])
    if "finetuning" in metrics:
        drawn |= _finetuning_figures(results.voxels, metrics["finetuning"])
    if metrics["fields"] is not None:
        drawn |= _field_figures(results, dataset, best[:3])
    drawn |= _head_figures(results)
    if len(best) and dataset.geometry is not None and dataset.geometry.kind == "volume":
        drawn |= _slice_figures(results, dataset.geometry)
    if "categories" in metrics:
        drawn |= _category_figures(results)
    if dataset.simulated:
        mark_simulated(drawn)
    if results.model.takes_images:
        scored = dataset.stimuli if results.held_out.cross_validated else dataset.test_stimuli
        trials = results.held_out.trial
        shown = trials[spaced_rows(len(trials), 8)]
        examples = as_tensor(StimulusView(scored, shown[1:-1] if len(shown) == 8 else shown[:6])[:], "stimuli")
        first = grey_frames(examples)[:, :1]
        if (is_shown := present_frames(first)[:, 0]).any():
            drawn["stimuli"] = figures.example_stimuli(to_numpy(first[is_shown, 0]))

    if results.cells is not None:
        drawn |= _cell_figures(results.cells)
    columns = {name: values[best] for name, values in results.voxels.items()}
    probes = None
    if len(best) and results.model.takes_images:
        with suppress(InputError):  # blank training images leave nothing to probe
            probes = glance(results.model, best, GLANCED_POSITIONS, None, n_orientations=8)
    table = voxel_table(columns, probes)
    return render("report.html", drawn, title=wording.title(metrics), metrics=metrics, config=config, best=table)


def render_coder_report(cells: CellProperties, metrics: dict[str, Any], config: str) -> str:
    return render("coder.html", _cell_figures(cells), title="Sparse coder", metrics=metrics, config=config)


def render_search_report(
    search: CategorySearch, voxels: dict[str, np.ndarray], metrics: dict[str, Any], config: str
) -> str:
    from brainenc.report import category_figures

    drawn = {"search": category_figures.search_maps(search)}
    if search.best is not None:
        drawn["voxel_settings"] = category_figures.voxel_settings(search, voxels)
    if metrics["simulated"]:
        mark_simulated(drawn)
    title = "Search for scene categories" + " (simulated voxels)" * metrics["simulated"]
    return render("search.html", drawn, title=title, metrics=metrics, config=config)


def mark_simulated(drawn: dict[str, "Figure"]) -> None:
    from brainenc.report.figures import GREY

    for figure in drawn.values():
        figure.suptitle("simulated voxels", x=0.995, ha="right", fontsize=9, color=GREY)


def _category_figures(results: Results) -> dict[str, "Figure"]:
    from brainenc.report import category_figures

    drawn = {}
    summary = results.metrics["categories"]
    if summary["weights"] is not None:
        drawn["category_weights"] = category_figures.region_weights(summary)
    if summary["null"] is not None:
        drawn["null"] = category_figures.against_null(results.voxels["pearson_r"], results.voxels["pearson_r_null"])
    if (decoding := summary["decoding"]) is not None and decoding.get("examples"):
        drawn["decoding_scores"] = category_figures.decoding_scores(decoding, results.arrays)
        drawn["decoded_scenes"] = category_figures.decoded_scenes(decoding["examples"])
        if np.isfinite(decoding["decoders"][0]["auc"]).any():
            drawn["roc"] = category_figures.roc_curves(summary, results.arrays)
    return drawn


def _finetuning_figures(voxels: dict[str, np.ndarray], record: dict[str, Any]) -> dict[str, "Figure"]:
    from brainenc.report import finetuning_figures

    drawn = {}
    before = voxels["pearson_r_before"]
    after = voxels["pearson_r"]
    if np.nan_to_num(after - before).any():
        drawn["before_and_after"] = finetuning_figures.before_and_after(before, after)
    if record["curves"] is not None:
        drawn["finetuning_curves"] = finetuning_figures.learning_curves(record)
    if listed := [parameter for parameter in record["parameters"] if parameter["before"]]:
        drawn["parameter_values"] = finetuning_figures.parameter_values(listed)
    return drawn


def _field_figures(results: Results, dataset: Dataset, best: np.ndarray) -> dict[str, "Figure"]:
    from brainenc.report import field_figures

    drawn = {}
    summary = results.metrics["fields"]
    held_out = results.held_out
    if summary["overall"]["n_summarised"]:
        drawn["fields"] = field_figures.fields(
            results.voxels, summarised_voxels(results.voxels), list(summary["rois"]), summary["unit"]
        )
    if len(best):
        names = dataset.stimulus_names if held_out.cross_validated else dataset.test_stimulus_names
        drawn["profiles"] = field_figures.profiles(held_out, best, names, dataset.tr)
    return drawn


def _slice_figures(results: Results, geometry: Geometry) -> dict[str, "Figure"]:
    from brainenc.report.data_figures import slices

    voxels = results.voxels
    fields = results.metrics["fields"]
    r = voxels["pearson_r"]
    drawn = {"score_slices": slices(geometry, r, "Pearson r", vmin=0, vmax=max(np.nanmax(r), 0.1))}
    if fields is not None and fields["overall"]["n_summarised"]:
        x, y = (np.where(summarised_voxels(voxels), voxels[name], np.nan) for name in "xy")
        drawn["eccentricity_slices"] = slices(geometry, np.hypot(x, y), f"eccentricity\n({fields['unit']})", vmin=0)
        angle = np.degrees(np.arctan2(y, x))
        drawn["angle_slices"] = slices(geometry, angle, "polar angle (°)", "twilight", vmin=-180, vmax=180)
    return drawn


def _head_figures(results: Results) -> dict[str, "Figure"]:
    from brainenc.report import head_figures

    metrics = results.metrics
    head = results.model.head
    trends = results.residuals
    if metrics["bands"] is not None and metrics["overall"]["n_scored"]:
        return {"bands": head_figures.band_parts(metrics["bands"])}
    if not isinstance(head, SparseHead) or trends is None or not metrics["sparsity"]["n_with_terms"]:
        return {}
    drawn = {}
    ranked = np.argsort(-results.voxels["pearson_r"], kind="stable")
    best = ranked[results.voxels["n_terms"][ranked] > 0][:4]
    if isinstance(head, SparseAdditive):
        drawn["functions"] = head_figures.fitted_functions(head, best[:3])
    if len(head.bic_path(best[0])[0]):
        drawn["bic"] = head_figures.bic_paths(head, best)
    if trends.curvature.isfinite().any():
        drawn["residuals"] = head_figures.residuals_of_voxels(trends, best)
        drawn["residual_curves"] = head_figures.residual_curves(trends)
    if (metrics["identification"] or {}).get("by_threshold", {}).get("thresholds"):
        drawn["thresholds"] = head_figures.error_by_threshold(metrics["identification"])
    return drawn


def _cell_figures(cells: CellProperties) -> dict[str, "Figure"]:
    from brainenc.report import cell_figures

    drawn = {
        "mosaic": cell_figures.mosaic(cells),
        "maps": cell_figures.preference_maps(cells),
        "tuning": cell_figures.tuning_curves(cells),
    }
    return drawn | ({"learning": cell_figures.learning_curve(cells.losses)} if len(cells.losses) > 1 else {})


def render(template: str, drawn: dict[str, "Figure"], **values: Any) -> str:
    environment = Environment(loader=PackageLoader("brainenc.report", "."), autoescape=True, undefined=StrictUndefined)
    figures = {name: _data_uri(figure) for name, figure in drawn.items()}
    return environment.get_template(template).render(
        wording=wording, category_wording=category_wording, figures=figures, **values
    )


def _data_uri(figure: "Figure") -> str:
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    figure.set_dpi(160)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return png_uri(np.asarray(canvas.buffer_rgba())[..., :3])
