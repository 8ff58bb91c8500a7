"""The report and the summary of a fitted run."""

from typing import Any

import numpy as np

from brainenc.analysis import Results
from brainenc.core.arrays import as_tensor, spaced_rows, to_numpy
from brainenc.core.errors import counted
from brainenc.data import Dataset
from brainenc.data.dataset import voxel_labels
from brainenc.data.frames import grey_frames, present_frames
from brainenc.data.stimuli import StimulusView
from brainenc.data.video.volumes import middle_frames
from brainenc.evaluation.held_out import HeldOut
from brainenc.evaluation.normalised import NORMALISED
from brainenc.report.brains import for_report
from brainenc.report.drawing import (
    BLUE,
    GUIDE_LINE,
    MOST_DOTS,
    OF_STIMULI,
    VERMILION,
    Figure,
    add_scale,
    make_square,
    new_figure,
    new_plot,
    set_size_axis,
    voxel_panels,
)
from brainenc.report.figure_tables import with_table
from brainenc.report.maps import run_maps
from brainenc.report.page import render, render_page
from brainenc.report.sections import saved_figures, sections_of
from brainenc.report.terminal import MOST_ROWS, Summary, indented, last_rows
from brainenc.report.voxel_table import voxel_table
from brainenc.report.wording import (
    RULE_NAMES,
    SCORE_NAMES,
    Table,
    design,
    identification_lines,
    nothing_predicted,
    number,
    pooled,
    regions,
    titled,
    with_error,
    word_of,
)
from brainenc.storage import model_name

EXPLAINABLE_NAMES = {
    "flat_r2": "flat model",
    "r2_relative_to_zero": "this model",
    "monte_carlo_ceiling": "ceiling",
    "percent_explainable_variance": "explainable variance",
}


def render_report(results: Results, metrics: dict[str, Any], config: str) -> str:
    """Make a run's page. For one that was opened from its folder, only the figures are of use."""
    dataset = results.dataset
    r = results.voxels["pearson_r"]
    rois = results.voxels.get("roi")
    best = results.best_voxels
    drawn, brains = for_report(results.geometry, rois, run_maps(results) if results.geometry else {})
    if len(best):
        drawn["scores"] = scores_by_roi(r, rois, metrics)
        drawn["best"] = best_voxels(results.held_out, best[:4], r, word_of(metrics))
    if metrics["identification"] is not None:
        drawn["identification"] = identification_curve(metrics["identification"])
    if dataset is None:
        return render("", drawn | saved_figures(results), metrics)
    if results.model.takes_images and len(examples := _some_stimuli(dataset, results.held_out)):
        drawn["stimuli"] = example_stimuli(examples)

    of_best = {name: values[best] for name, values in results.voxels.items()}
    table = voxel_table(of_best, results.probes_of_best, dataset.unit)
    sections = {
        kind: render(section.template, section.draw(results, dataset), metrics, words=section)
        for kind, section in sections_of(metrics).items()
    }
    without_section = [kind for kind in results.diagnostics if kind not in sections]
    values = {"best": table, "sections": sections, "without_section": without_section, "brains": brains}
    return render_page("run", drawn, metrics, title=run_title(metrics), config=config, **values)


def run_summary(metrics: dict[str, Any], with_sections: bool = True) -> Summary:
    word = word_of(metrics)
    items: list[str | Table] = [
        *responsive_lines(metrics),
        design(metrics),
        _score_table(metrics),
        *nothing_predicted(metrics),
    ]
    if (n_hidden := len(regions(metrics, word)) - MOST_ROWS) > 0:
        items.append(f"The report has {counted(n_hidden, 'more ROI')}.")
    if metrics.get("algonauts_score") is not None:
        items.append(algonauts(metrics))
    if "flat_r2" in metrics["overall"]:
        items += ["Median R² relative to zero, in percent:", last_rows(explainable_table(metrics))]
    items.append(indented(identification_lines(metrics["identification"], word)))
    for section in sections_of(metrics).values() if with_sections else ():
        items += section.terminal(metrics)
    return Summary(run_title(metrics), items)


def responsive_lines(metrics: dict[str, Any]) -> list[str]:
    """Speak of the responsive voxels, if they are the minority. A mean over mostly silent ones would say little."""
    overall = metrics["overall"]
    found = metrics.get("responsive")
    if not found or not overall["n_significant"] or not 0 < 2 * found["n_voxels"] < overall["n_scored"]:
        return []
    voxels = counted(found["n_voxels"], f"responsive {word_of(metrics)}")
    line = (
        f"In the {voxels} of {overall['n_scored']:,}, chosen on training data alone, mean held-out Pearson r is "
        f"{with_error(found['pearson_r'])}."
    )
    means = {name: roi["pearson_r"]["mean"] for name, roi in metrics["rois"].items() if roi["n_significant"]}
    best = sorted(means, key=means.__getitem__, reverse=True)[:3]
    if len(metrics["rois"]) > 1 and best:
        line += f" The best regions are {', '.join(f'{name} ({number(means[name], 2)})' for name in best)}."
    return [line]


def normalised_table(metrics: dict[str, Any]) -> Table:
    rows = [
        [name, *(pooled(summary[score]) for score in NORMALISED)]
        for name, summary in regions(metrics, word_of(metrics))
    ]
    return ["ROI", *(SCORE_NAMES[score] for score in NORMALISED)], rows


def run_title(metrics: dict[str, Any]) -> str:
    return titled(f"{model_name(metrics['model'])} on {metrics['data']['name']}", metrics)


def _score_table(metrics: dict[str, Any]) -> Table:
    """Tabulate the scores for the terminal: the first regions, and the last row."""
    scores = {"pearson_r": "mean\nPearson r", "coefficient_of_determination": "mean coeff. of\ndetermination"}
    relative = {"noise_ceiling": "noise\nceiling", "normalised_r": "norm.\nr"}
    relative = {score: heading for score, heading in relative.items() if score in metrics["overall"]}
    rows = []
    for name, summary in regions(metrics, word_of(metrics)):
        ceiling = [number(summary[score]["mean"]) for score in relative]
        means = [with_error(summary[score]) for score in scores]
        rows.append([name, f"{summary['n_scored']:,}", *means, *ceiling, f"{summary['n_significant']:,}"])
    del rows[MOST_ROWS - 1 : -1]
    significant = f"signif. at\nFDR {metrics['evaluation']['fdr']:g}"
    scored = f"{word_of(metrics)}s\nscored"
    return ["ROI", scored, *scores.values(), *relative.values(), significant], rows


def explainable_table(metrics: dict[str, Any]) -> Table:
    """Tabulate each region's medians, in percent."""
    rows = [
        [name, *(number(summary[key]["median"] * (1 if "percent" in key else 100), 1) for key in EXPLAINABLE_NAMES)]
        for name, summary in regions(metrics, word_of(metrics))
    ]
    return ["ROI", *EXPLAINABLE_NAMES.values()], rows


def _some_stimuli(dataset: Dataset, held_out: HeldOut) -> np.ndarray:
    """Pick up to six held-out stimuli, as luminance (n, height, width); of several frames, the first."""
    shown = held_out.trial[spaced_rows(len(held_out.trial), 8)]
    shown = shown[1:-1] if len(shown) == 8 else shown[:6]
    examples = StimulusView(dataset.scored.stimuli, shown)
    first = grey_frames(as_tensor((middle_frames(examples) or examples)[:], "stimuli"))[:, :1]
    return to_numpy(first[present_frames(first)[:, 0], 0])


def algonauts(metrics: dict[str, Any]) -> str:
    return f"The Algonauts score, the mean over this subject's vertices, is {number(metrics['algonauts_score'], 2)}."


def identification_lead(summary: dict[str, Any] | None) -> str:
    if summary is None:
        return ""
    accuracy = next(iter(summary["rules"].values()))["accuracy"]
    return (
        f"The seen stimulus is identified among {summary['set_size']:,} for {100 * accuracy:.0f} % of the patterns "
        f"(chance {100 * summary['chance']:.2g} %)."
    )


def scores_by_roi(r: np.ndarray, rois: np.ndarray | None, metrics: dict[str, Any]) -> Figure:
    """Plot each voxel's Pearson r as a dot, under each region's median and quartiles."""
    groups = {f"all {word_of(metrics)}s": r} if rois is None else {name: r[rois == name] for name in metrics["rois"]}
    figure, axes = new_plot(1.1 + min(0.55, 40 / len(groups)) * len(groups))
    rng = np.random.default_rng(0)
    for row, scores in enumerate(groups.values()):
        scores = scores[~np.isnan(scores)]
        if len(scores):
            dots = rng.permutation(scores)[:MOST_DOTS]
            axes.scatter(dots, row + rng.uniform(-0.3, 0.3, len(dots)), s=7, c=BLUE, alpha=0.35, linewidths=0)
            low, median, high = np.percentile(scores, [25, 50, 75])
            axes.plot([low, high], [row, row], color="black", linewidth=2)
            axes.plot(median, row, "o", color="black", markerfacecolor="white", markeredgewidth=1.5)
    axes.axvline(0, **GUIDE_LINE)
    axes.set_yticks(range(len(groups)), [name[:30] for name in groups], parse_math=False)
    axes.set(xlabel="Pearson r on held-out stimuli", ylim=(len(groups) - 0.5, -0.5))
    return with_table(figure, voxel_labels(len(r), rois) | {"pearson_r": r})


def best_voxels(held_out: HeldOut, voxels: np.ndarray, r: np.ndarray, word: str) -> Figure:
    """Plot measured against predicted responses, one panel a voxel."""
    figure, panels = voxel_panels(2.4, voxels, word, "predicted", "measured")
    for voxel, axes in panels.items():
        measured = held_out.measured[:, voxel]
        predicted = held_out.predicted[:, voxel]
        axes.axline((measured.mean(), measured.mean()), slope=1, **GUIDE_LINE)
        axes.scatter(predicted, measured, s=10, c=BLUE, alpha=0.7, linewidths=0)
        make_square(axes)
        axes.set_title(f"{word} {voxel}, r = {r[voxel]:.2f}", fontsize=10)
    return figure


def identification_curve(summary: dict[str, Any]) -> Figure:
    figure, axes = new_plot(3.3)
    sizes = np.array(summary["set_sizes"])
    few = len(sizes) <= 10
    for (rule, result), colour, style in zip(summary["rules"].items(), (BLUE, VERMILION), ("-", "--"), strict=False):
        errors = 100 * np.array(result["error_by_set_size"])
        axes.plot(
            sizes, errors, style, color=colour, marker="o" if few else None, label=RULE_NAMES[rule], clip_on=False
        )
    set_size_axis(axes, sizes)
    axes.legend(frameon=False)
    return figure


def example_stimuli(images: np.ndarray) -> Figure:
    """Draw luminance images (n, height, width) on one grey scale, to show that they were read the right way up."""
    figure = new_figure(1.3)
    figure.set_label(OF_STIMULI)
    for place, image in enumerate(images):
        axes = figure.add_subplot(1, 6, place + 1, xticks=[], yticks=[])
        shown = axes.imshow(image, cmap="gray", vmin=images.min(), vmax=images.max(), origin="upper")
    add_scale(figure, shown, "luminance", aspect=10)
    return figure
