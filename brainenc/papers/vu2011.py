"""Figures 5, 9 and 12 to 14 of Vu et al. (2011)."""

from collections.abc import Sequence

import numpy as np

from brainenc.core.errors import InputError, optional, whole_number
from brainenc.papers.experiment import Experiment
from brainenc.probing import probe
from brainenc.probing.canvas import Canvas
from brainenc.report.drawing import BLUE, GUIDE_LINE, VERMILION, logarithmic, new_panels
from brainenc.report.pages.comparison import Finding
from brainenc.report.pages.probes import portraits
from brainenc.report.wording import SCORE_NAMES

N_BINS = 30


def histograms(experiment: Experiment, models: Sequence[str]) -> Finding:
    names = experiment.present(models)
    comparison = experiment.comparison
    is_scored = ~np.isnan(comparison.scores[names[0]])
    scores = {name: comparison.scores[name][is_scored] for name in names}
    pairs = [(pair["run"], pair["rival"]) for pair in comparison.summary["pairs"]]
    differences = {f"{a} less {b}": scores[a] - scores[b] for a, b in pairs if a in scores and b in scores}
    label = SCORE_NAMES[comparison.summary["score"]]
    n_columns = max(len(scores), len(differences))
    figure, panels = new_panels(2.2, n_columns + len(differences), n_columns)
    summary = {}
    for columns, row, xlabel in ((scores, panels, label), (differences, panels[n_columns:], "difference")):
        edges = np.histogram_bin_edges(np.concatenate([[0], *columns.values()]), N_BINS)
        for axes, (name, values) in zip(row, columns.items(), strict=False):
            counts = np.histogram(values, edges)[0]
            summary[name] = {"edges": edges.tolist(), "counts": counts.tolist(), "median": float(np.median(values))}
            axes.stairs(counts, edges, fill=True, color=BLUE)
            axes.axvline(0, **GUIDE_LINE)
            axes.axvline(np.median(values), color=VERMILION, linewidth=1)
            axes.set(xlabel=xlabel, ylabel="voxels" if axes is row[0] else "", ylim=(0.5, 2 * is_scored.sum()))
            logarithmic(axes, "y", "{:,.0f}")
            axes.set_title(name, fontsize=8, parse_math=False)
    caption = "All scored voxels, counted on a logarithmic scale, with their median in red."
    return Finding("Scores and their differences (figures 5 and 9)", figure, caption, summary)


def one_voxel(experiment: Experiment, models: Sequence[str], voxel: int | None = None) -> Finding:
    """Show one voxel's field and tuning. By default it is the one in which the last model gains most over the first."""
    names = experiment.present(models)
    scores = experiment.comparison.scores
    chosen = optional(whole_number, "voxel", voxel, 0)
    if chosen is None:
        of_last = experiment.predicted_by(names[-1])
        of_all = np.min([scores[name] for name in names], 0) > experiment.comparison.summary["threshold"]
        gain = np.where(of_all if of_all.any() else of_last, scores[names[-1]] - scores[names[0]], -np.inf)
        chosen = int(gain.argmax())
    if chosen >= len(scores[names[0]]):
        raise InputError(f"voxel must be from 0 to {len(scores[names[0]]) - 1}; got {chosen}")
    rows = []
    summary = {}
    for name in names:
        model = experiment.model(name)
        probes = probe(model, [chosen], seed=experiment.seed)
        rows.append((f"{name}\n{scores[name][chosen]:.2f}", probes, 0))
        summary[name] = {key: float(values[0]) for key, values in probes.columns().items()}
    figure = portraits(rows, Canvas.of(model).unit)
    for column in (2, 3):  # the curves get one scale under all models
        panels = figure.axes[column::4]
        limits = np.array([axes.get_ylim() for axes in panels])
        for axes in panels:
            axes.set_ylim(limits.min(), limits.max())
    picked = f" Of the predicted voxels, {names[-1]} gains most in this one, so it is no typical one." * (voxel is None)
    caption = (
        f"Voxel {chosen} under each model, with its held-out {SCORE_NAMES[experiment.comparison.summary['score']]}: "
        f"predicted responses to points, gratings, noise and discs. Each map has its own colour scale.{picked}"
    )
    return Finding(
        "One voxel's field and tuning (figures 12 to 14)", figure, caption, {"voxel": chosen, "models": summary}
    )
