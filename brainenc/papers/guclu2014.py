"""Figures 2B, 5C, 9 and 10 of Güçlü and van Gerven (2014)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from brainenc.analysis.fitting import held_out_sets
from brainenc.core.arrays import to_numpy
from brainenc.core.errors import InputError, without_warnings
from brainenc.evaluation.resampling import of_each_replicate
from brainenc.evaluation.summaries import resampled_score, resampling_of
from brainenc.features import GaborPyramid
from brainenc.papers.experiment import Experiment
from brainenc.probing import grating_tuning, shift_tolerance
from brainenc.probing.canvas import Canvas
from brainenc.probing.survey import summarise_shifts
from brainenc.report.drawing import (
    GREY,
    GUIDE_LINE,
    OF_STIMULI,
    add_scale,
    grouped_bars,
    legend,
    logarithmic,
    new_figure,
    new_panels,
)
from brainenc.report.pages.comparison import Finding
from brainenc.report.pages.probes import frequency_unit
from brainenc.report.wording import SCORE_NAMES

N_ORIENTATIONS = 8  # of the gratings, so that 0° and 90° are every fourth, and 45° and 135° lie midway
STAGES = ("linear", "compressive", "two-layer")


def even_wavelets(pyramid: GaborPyramid) -> np.ndarray:
    """Compute the central even wavelets (n_scales, n_orientations, height, width), as a linear pyramid's gradients."""
    channels = pyramid.channels()
    distance = torch.hypot(channels.x, channels.y)
    blank = distance.new_zeros(1, *(pyramid.image_size or ()), requires_grad=True)
    with torch.enable_grad():
        responses = pyramid(blank)[0]
        wavelets = []
        for scale in range(len(pyramid.frequency)):
            for orientation in channels.orientation[channels.scale == scale].unique():
                is_candidate = (channels.scale == scale) & (channels.orientation == orientation)
                central = torch.where(is_candidate, distance, torch.inf).argmin()
                wavelets.append(torch.autograd.grad(responses[central], blank, retain_graph=True)[0][0])
    return to_numpy(torch.stack(wavelets).unflatten(0, (len(pyramid.frequency), -1)))


def wavelets(experiment: Experiment, model: str) -> Finding:
    pyramid = experiment.model(experiment.present([model])[0]).features
    if not isinstance(pyramid, GaborPyramid) or pyramid.output != "linear":
        raise InputError(f"{model} must be a Gabor pyramid with output=linear")
    pictures = even_wavelets(pyramid)
    channels = pyramid.channels()
    n_scales, n_orientations, height, width = pictures.shape
    pixels = max(height, width) / (pyramid.field_of_view or 1)
    figure = new_figure(0.3 + n_scales * 7 / (n_orientations + 1) * height / width)
    figure.set_label(OF_STIMULI)
    panels = figure.subplots(n_scales, n_orientations + 1, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for scale, (row, frequency) in enumerate(zip(panels, pyramid.frequency.tolist(), strict=True)):
        for axes, picture in zip(row, pictures[scale], strict=False):
            shown = axes.imshow(picture / np.abs(picture).max(), cmap="gray", vmin=-1, vmax=1)
        row[0].set_ylabel(f"{frequency:g}", fontsize=8)
        x, y = (to_numpy(place[channels.scale == scale]) * pixels for place in (channels.x, channels.y))
        row[-1].scatter(x, y, s=min(6, 40 / frequency**1.5), color="black", linewidths=0)
        row[-1].set(xlim=(-width / 2, width / 2), ylim=(-height / 2, height / 2), aspect="equal")
    add_scale(figure, shown, "weight (peak = 1)", shrink=0.4)
    figure.supylabel("cycles per image", fontsize=9)
    caption = (
        "An even wavelet of each frequency and orientation, as the model applies it, and on the right all their places."
    )
    return Finding("The Gabor wavelets (figure 2B)", figure, caption, {"frequencies": pyramid.frequency.tolist()})


def gratings(experiment: Experiment, models: Sequence[str]) -> Finding:
    names = experiment.present(models)
    figure, panels = new_panels(2.8, len(names) + 1, len(names) + 1, margin=0.3)
    summary = {}
    for name, axes in zip(names, panels, strict=False):
        model = experiment.model(name)
        tuning = grating_tuning(model, np.flatnonzero(experiment.predicted_by(name)), n_orientations=N_ORIENTATIONS)
        frequencies = to_numpy(tuning.frequencies)
        orientations = to_numpy(tuning.orientations)
        mean = to_numpy(tuning.responses.mean(0))
        bias = mean[:, 2::4].mean(1) - mean[:, ::4].mean(1)
        summary[name] = {"frequencies": frequencies.tolist(), "orientations": orientations.tolist()}
        summary[name] |= {"mean_responses": mean.tolist(), "oblique_less_cardinal": bias.tolist()}

        unit = frequency_unit(Canvas.of(model).unit)
        image = axes.imshow(mean, origin="lower", aspect="auto")
        axes.set_xticks(range(0, N_ORIENTATIONS, 2), [f"{angle:.0f}" for angle in orientations[::2]])
        axes.set_yticks(range(0, len(frequencies), 2), [f"{frequency:.2g}" for frequency in frequencies[::2]])
        axes.set(xlabel="orientation (°)", ylabel=unit)
        axes.set_title(name, fontsize=10, parse_math=False)
        figure.colorbar(image, ax=axes)
        panels[-1].plot(frequencies, bias, color=experiment.colours[name], label=name)
    panels[-1].axhline(0, **GUIDE_LINE)
    panels[-1].set(xlabel=unit, ylabel="oblique less cardinal")
    logarithmic(panels[-1], "x")
    legend(figure, panels[-1])
    caption = (
        "Predicted responses to gratings, less that to a blank, as means over the voxels that each model predicts. "
        "They are the model's, and show its features' biases as well as the voxels'."
    )
    return Finding("Mean responses to gratings (figure 5C)", figure, caption, summary)


def shifts(experiment: Experiment, models: Sequence[str], share: float) -> Finding:
    """Score the models on shifted images (figure 9). `share` is the shift, of the longer side."""
    regions = experiment.regions()
    threshold = experiment.comparison.summary["threshold"]
    summary = {}
    for name in experiment.present(models):
        held_out = experiment.runs[name].held_out
        if held_out.cross_validated:
            raise InputError("it would refit every fold; use brainenc probe, or give a test set")
        model = experiment.model(name)
        with without_warnings():  # the run gave them already
            sets = held_out_sets(model, experiment.datasets[name], held_out)
            settings = experiment.identification(name, model)
            options = {key: getattr(settings, key) for key in ("n_voxels", "rank_by", "candidates")}
            tolerance = shift_tolerance(sets, [share * Canvas.of(model).side], seed=experiment.seed, **options)
        summary[name] = summarise_shifts(tolerance, regions, threshold, experiment.seed)

    figure, (left, right) = new_panels(3.0, 2, 2, margin=0.4)
    scores: dict[str, Any] = {}
    accuracies: dict[str, Any] = {}
    for name, found in summary.items():
        for step, label in enumerate((name, f"{name}, shifted")):
            curves = found["rois"].values()
            scores[label] = [
                {"value": roi["mean"][step], "standard_error": roi["standard_error"][step]} for roi in curves
            ]
            if found["identification"]:
                outcome = found["identification"][step]
                rule = next(iter(outcome["rules"].values()))
                accuracies[label] = [{"value": 100 * rule["accuracy"], "standard_error": 100 * rule["standard_error"]}]
    grouped_bars(left, list(regions), scores, colours=experiment.colours)
    left.set_ylabel("coefficient of determination")
    right.set_visible(bool(accuracies))
    if accuracies:
        grouped_bars(right, [""], accuracies, colours=experiment.colours)
        right.set(ylabel=f"identified among {outcome['set_size']:,} (%)", ylim=(0, 100))
    legend(figure, left)
    caption = (
        f"Each test image moves by {share:.0%} of its side. The voxels are those that each model predicts without a "
        "shift, which flatters the unshifted scores. Further candidates are not moved. Bars are errors over stimuli."
    )
    return Finding("Shifted images (figure 9)", figure, caption, summary)


def layers(experiment: Experiment, models: dict[str, Sequence[str]]) -> Finding:
    """Show what each layer adds (figure 10). `models` gives each two-layer model its two one-layer models."""
    score = experiment.comparison.summary["score"]
    summary: dict[str, Any] = {}
    for name in experiment.present(models):
        voxels = experiment.predicted_by(name)
        held_out = experiment.runs[name].held_out
        resampling = resampling_of(held_out, held_out.is_serial(), experiment.seed)
        summary[name] = {"n_voxels": int(voxels.sum())}
        for stage, variant in zip(STAGES, (*models[name], name), strict=True):
            summary[name][stage] = {"value": np.nan, "standard_error": np.nan}
            if variant in experiment.runs:
                replicates = resampled_score(experiment.runs[variant].held_out.of_voxels(voxels), score, resampling)
                mean = float(experiment.comparison.scores[variant][voxels].mean())
                summary[name][stage] = {
                    "value": mean,
                    "standard_error": resampling.error(of_each_replicate(np.mean, replicates)),
                }
    figure, (axes,) = new_panels(2.8, 1, 1, margin=0.3)
    grouped_bars(axes, list(summary), {stage: [found[stage] for found in summary.values()] for stage in STAGES})
    axes.axhline(experiment.comparison.summary["threshold"], color=GREY, linestyle=":")
    axes.set_ylabel(f"mean {SCORE_NAMES[score]}")
    legend(figure, axes)
    caption = (
        "As in the paper, all three means are over the voxels that the two-layer model predicts above the threshold "
        "(dotted). That choice favours it; the tests of the pairs above take all voxels. Bars are errors over stimuli."
    )
    return Finding("What each layer adds (figure 10)", figure, caption, summary)
