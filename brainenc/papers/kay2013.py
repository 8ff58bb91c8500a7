"""Figures 7 to 11 of Kay et al. (2013), and its test on objects."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from brainenc.core.arrays import known_median, seeded, to_numpy
from brainenc.core.errors import InputError
from brainenc.data.io.image_folder import image_paths
from brainenc.data.simulated.photographs import bundled_photographs
from brainenc.evaluation import flat_r2, monte_carlo_ceiling, percent_explainable_variance, rescaled_r2
from brainenc.papers import soc_units
from brainenc.papers.experiment import Experiment
from brainenc.papers.soc_units import Unit
from brainenc.report.drawing import (
    BLUE,
    COLOURS,
    GREY,
    GUIDE_LINE,
    Axes,
    Figure,
    add_scale,
    class_spans,
    despine,
    grouped_bars,
    legend,
    mark_classes,
    new_figure,
    new_panels,
)
from brainenc.report.pages.comparison import Finding
from brainenc.report.wording import Table, number

PUBLISHED_FOR_OBJECTS = {"V1": 65, "V2": 72, "V3": 69, "hV4": 59}  # percent of the explainable variance
TYPICAL = {"size_at_2_degrees": "size at 2° (degrees)", "n": "n", "c": "c"}
CONTRASTS = np.array([0, 0.01, 0.02, 0.04, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75, 1])
RADII = np.arange(1, 40) / 10
MAPPED_RADII = np.array([0.5, 1.5, 3.0])


def median_responses(experiment: Experiment, models: Sequence[str]) -> Finding:
    names = experiment.present(models)
    regions = experiment.regions()
    held_out = experiment.runs[names[0]].held_out
    is_scored = ~np.isnan(experiment.comparison.scores[names[0]])
    regions = {roi: members & is_scored for roi, members in regions.items() if (members & is_scored).any()}
    steps = np.arange(len(held_out.trial))
    figure = new_figure(1.2 + 1.3 * len(regions))
    panels = figure.subplots(len(regions), sharex=True, squeeze=False)[:, 0]
    summary = {}
    for axes, (roi, members) in zip(panels, regions.items(), strict=True):
        medians = {name: np.median(experiment.runs[name].held_out.predicted[:, members], 1) for name in names}
        measured = np.median(held_out.measured[:, members], 1)
        despine(axes).bar(steps, measured, color="#bbbbbb", label="measured")
        for name, predicted in medians.items():
            axes.plot(steps, predicted, color=experiment.colours[name], linewidth=1, label=name)
        axes.set_ylabel(roi, parse_math=False)
        summary[roi] = {"measured": measured.tolist()} | {name: values.tolist() for name, values in medians.items()}
    if (stimuli := experiment.datasets[names[0]].stimulus_names) is not None and held_out.cross_validated:
        _name_classes(list(panels), [stimuli[trial].split(" ")[0].lower() for trial in held_out.trial])
    legend(figure, panels[0])
    caption = "Medians over each area's voxels, for every stimulus. Each prediction is held out."
    return Finding("Responses and predictions (figure 7)", figure, caption, summary)


def explainable_variance(experiment: Experiment, models: Sequence[str]) -> Finding:
    regions = experiment.regions()
    summary = {}
    for name in experiment.present(models):
        if (percent := experiment.runs[name].voxels.get("percent_explainable_variance")) is None:
            raise InputError("it needs the responses' standard errors")
        summary[name] = {roi: known_median(percent[members]) for roi, members in regions.items()}
    figure, table = _percent_by_area(summary, experiment.colours)
    caption = "Medians over voxels; those below 0 are not drawn. The pairs above have the errors and the tests."
    return Finding("The reduced and control models (figure 8B)", figure, caption, summary, table)


def explained_in_another_scan(measured: object, predicted: object, standard_errors: object, seed: int) -> np.ndarray:
    """Compute the percent of explainable variance (n_voxels,) in another scan.

    Predictions and ceiling get a free gain.
    """
    ceiling = monte_carlo_ceiling(measured, standard_errors, rescaled=True, seed=seed)
    return to_numpy(percent_explainable_variance(rescaled_r2(measured, predicted), flat_r2(measured), ceiling))


def objects(experiment: Experiment, models: Sequence[str]) -> Finding:
    names = experiment.present(models)
    data = experiment.objects()
    regions = experiment.regions()
    summary = {}
    for name in names:
        predicted = experiment.model(name).predict(data.stimuli).cpu()
        percent = explained_in_another_scan(data.responses, predicted, data.standard_errors, experiment.seed)
        summary[name] = {roi: known_median(percent[members]) for roi, members in regions.items()}
    figure, table = _percent_by_area(summary, experiment.colours)
    if experiment.has_papers_data:
        table[1].append(["soc, published", *(str(PUBLISHED_FOR_OBJECTS.get(roi, "")) for roi in regions)])
    caption = (
        f"The fits to all of the main stimuli predict the responses to {len(data.responses)} objects, with one free "
        "gain a voxel for the other scan. Medians over the voxels whose ceiling lies above a flat response."
    )
    return Finding("Generalisation to objects", figure, caption, summary, table)


def parameters(experiment: Experiment, model: str) -> Finding:
    fields = _typical_fields(experiment, model)
    if not fields:
        raise InputError(f"no area has typical parameters under {model}; they need degrees and predicted voxels")
    from matplotlib.patches import Circle

    figure, panels = new_panels(2.2, 6, 3, margin=0.2)
    for axes, (key, label) in zip(panels, TYPICAL.items(), strict=False):
        values, errors = np.array(
            [[field[key]["value"], field[key]["standard_error"]] for field in fields.values()], float
        ).T
        axes.errorbar(range(len(fields)), values, errors, fmt="none", ecolor="black", linewidth=0.8)
        axes.scatter(range(len(fields)), values, color=COLOURS[: len(fields)], zorder=3)
        axes.set_xticks(range(len(fields)), list(fields), parse_math=False)
        axes.set(ylabel=label, xlim=(-0.5, len(fields) - 0.5))
    sizes, curves, plaids = panels[3:]
    summary = {}
    for place, (roi, field) in enumerate(fields.items()):
        unit = _unit(field)
        curve = soc_units.contrast_response(unit, CONTRASTS)
        ratios = [soc_units.half_plaid_ratio(each) for each in (unit, replace(unit, c=0))]
        summary[roi] = vars(unit) | {
            "contrast_response": curve.tolist(),
            "half_plaid": ratios[0],
            "with_c_0": ratios[1],
        }
        sizes.add_patch(Circle((0, 0), 2 * field["size_at_2_degrees"]["value"], fill=False, color=COLOURS[place]))
        curves.plot(100 * CONTRASTS, curve, color=COLOURS[place])
        plaids.bar([place - 0.2, place + 0.2], ratios, 0.4, color=[COLOURS[place], "#bbbbbb"])
    sizes.autoscale()
    sizes.set(xlabel="degrees", ylabel="degrees", aspect="equal")
    curves.set(xlabel="contrast (%)", ylabel="response (largest = 1)")
    plaids.axhline(1, **GUIDE_LINE)
    plaids.set_xticks(range(len(fields)), list(fields), parse_math=False)
    plaids.set_ylabel("half plaid / whole")
    caption = (
        "Above, each area's typical parameters ± standard error. Below, a simulated unit with them: its field at ±2 "
        "standard deviations, its contrast response, and its response to half a plaid (grey: with c = 0)."
    )
    return Finding("Parameters by area (figure 9)", figure, caption, summary)


def surround(experiment: Experiment, model: str, area: str) -> Finding:
    unit, source = _unit_of_area(experiment, model, area)
    steps = np.linspace(-4.5, 4.5, 37)
    x, y = np.meshgrid(steps, steps)
    maps = soc_units.disc_responses(unit, MAPPED_RADII, x.ravel(), y.ravel()).reshape(-1, *x.shape)
    curve = soc_units.disc_responses(unit, RADII)[:, 0]
    figure, panels = new_panels(2.1, len(maps) + 1, len(maps) + 1)
    for axes, responses, radius in zip(panels, maps, MAPPED_RADII, strict=False):
        shown = axes.pcolormesh(steps, steps, responses, cmap="inferno", vmin=0, vmax=maps.max())
        axes.plot(0, 0, ".", color="white", markersize=3)
        axes.set(xlabel="x (degrees)", aspect="equal")
        axes.set_title(f"radius {radius:g}°", fontsize=9)
    add_scale(figure, shown, "response", panels[:-1], shrink=0.6)
    panels[-1].plot(RADII, curve / curve.max(), color=BLUE)
    panels[-1].set(xlabel="radius (degrees)", ylabel="response", ylim=(0, None))
    summary = vars(unit) | {
        "best_radius": float(RADII[curve.argmax()]),
        "largest_over_best": float(curve[-1] / curve.max()),
    }
    caption = f"Simulated units with {source}, under a grating in a growing disc. The curve is that of the white dot."
    return Finding("Surround suppression (figure 10)", figure, caption, summary)


def natural_patches(experiment: Experiment, model: str, area: str, photographs: str | None = None) -> Finding:
    unit, source = _unit_of_area(experiment, model, area)
    paths = bundled_photographs() if photographs is None else image_paths(Path(str(photographs)).expanduser())
    pairs = soc_units.patch_pairs(paths, seeded(experiment.seed))
    figure, (axes, *examples) = new_panels(2.4, 3, 3)
    summary: dict[str, Any] = {"n_patches": len(pairs)}
    for place, (name, each) in enumerate({"soc": unit, "c_0": replace(unit, c=0)}.items()):
        responses = soc_units.patch_responses(each, pairs)
        low, medians, high = np.percentile(responses, [25, 50, 75], axis=0)
        axes.bar(place + np.array([-0.2, 0.2]), medians, 0.4, yerr=[medians - low, high - medians], color=[BLUE, GREY])
        summary[name] = {"natural": float(medians[0]), "scrambled": float(medians[1])}
    axes.set_xticks([0, 1], [f"c = {unit.c:.3f}", "c = 0"])
    axes.set_ylabel("response (mean = 1)")
    effect = np.divide(*soc_units.patch_responses(unit, pairs).T)
    typical = pairs[np.argsort(effect)[len(effect) // 2]]
    for panel, patch, title, colour in zip(
        examples, typical, ("natural", "phase-scrambled"), (BLUE, GREY), strict=True
    ):
        shown = panel.imshow(patch, cmap="gray", vmin=-1, vmax=1)
        panel.set_title(title, fontsize=10, color=colour)
        panel.axis("off")
    add_scale(figure, shown, "contrast", examples)
    caption = (
        f"A simulated unit with {source}, under {len(pairs):,} band-pass patches of {len(paths)} photographs: medians "
        "and quartiles. The pair shown has the median effect."
    )
    return Finding("Natural against scrambled patches (figure 11)", figure, caption, summary)


def _typical_fields(experiment: Experiment, model: str) -> dict[str, dict[str, Any]]:
    """Collect the summaries of the areas that have all of them."""
    fields = experiment.runs[experiment.present([model])[0]].metrics["fields"] or {"rois": {}, "overall": {}}
    regions = {roi: fields["rois"].get(roi, fields["overall"]) for roi in experiment.regions()}
    keys = (*TYPICAL, "sigma_at_2_degrees")
    return {
        roi: field for roi, field in regions.items() if all((field.get(key, {}).get("value") or 0) > 0 for key in keys)
    }


def _unit(field: dict[str, Any]) -> Unit:
    return Unit(*(field[key]["value"] for key in ("sigma_at_2_degrees", "n", "c")))


def _unit_of_area(experiment: Experiment, model: str, area: str) -> tuple[Unit, str]:
    """Make a unit with an area's typical parameters, and say in words where those come from."""
    if (field := _typical_fields(experiment, model).get(area)) is None:
        return Unit(), "the paper's typical parameters for V2"
    return _unit(field), f"the typical parameters fitted to {area}"


def _percent_by_area(
    percents: dict[str, dict[str, float]], colours: dict[str, str] | None = None
) -> tuple[Figure, Table]:
    """Draw and tabulate each model's explainable variance in each area."""
    areas = list(next(iter(percents.values())))
    figure, (axes,) = new_panels(2.6, 1, 1, margin=0.3 + 0.04 * len(percents))
    grouped_bars(
        axes, areas, {name: [{"value": row[area]} for area in areas] for name, row in percents.items()}, 0, colours
    )
    axes.axhline(100, **GUIDE_LINE)
    highest = np.nanmax([100, *(percent for row in percents.values() for percent in row.values())])
    axes.set(ylabel="explainable variance (%)", ylim=(0, 1.05 * highest))
    legend(figure, axes)
    rows = [[name, *(number(row[area], 1) for area in areas)] for name, row in percents.items()]
    return figure, (["model", *areas], rows)


def _name_classes(panels: Sequence[Axes], classes: list[str]) -> None:
    spans = class_spans(classes)
    if len(spans) <= len(classes) // 2:
        mark_classes(panels, spans)
