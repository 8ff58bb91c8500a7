"""Sentences and table rows about a model's probes."""

import math
from typing import Any

from brainenc.report.wording import counted, number, p_value, regions, with_error


def title(metrics: dict[str, Any]) -> str:
    return f"Probes of a model of {metrics['data'] or 'images'}" + " (simulated voxels)" * metrics["simulated"]


def lead(metrics: dict[str, Any]) -> str:
    score = "training cv_score" if metrics["score"] == "cv_score" else "held-out coefficient of determination"
    return (
        f"Summarised: the {metrics['tuning']['overall']['n_summarised']:,} of {counted(metrics['n_voxels'], 'voxel')} "
        f"with a {score} above {metrics['threshold']:g}. A Gaussian describes the field of "
        f"{metrics['fields']['overall']['n_summarised']:,} of them. Lengths are {metrics['fields']['unit']}."
    )


def frequency_unit(unit: str) -> str:
    return "cycles per degree" if unit == "degrees" else "cycles per side"


def tuning_headings(tuning: dict[str, Any], unit: str) -> list[str]:
    names = {"preferred_frequency": frequency_unit(unit), "orientation_selectivity": "orient. selectivity"}
    return ["ROI", *(names.get(name, name.replace("_", " ")) for name in tuning["parameters"])]


def tuning_rows(tuning: dict[str, Any]) -> list[list[str]]:
    return [
        [name, *(with_error(own[key], "value", 2 + (key == "half_contrast")) for key in tuning["parameters"])]
        for name, own in regions(tuning)
    ]


def shift_lines(metrics: dict[str, Any]) -> list[str]:
    if (shifts := metrics["shifts"]) is None:
        return []
    distances = ", ".join(f"{own:.3g}" for own in shifts["shifts"])
    lines = [f"Held-out images shifted by {distances} {metrics['fields']['unit']} give"]
    lines.append(
        f"a mean coefficient of determination of {', '.join(map(number, shifts['overall']['mean']))} in "
        f"{counted(shifts['overall']['n_voxels'], 'voxel')}"
    )
    if outcomes := shifts["identification"]:
        accuracies = ", ".join(f"{100 * next(iter(own['rules'].values()))['accuracy']:.0f}" for own in outcomes)
        lines.append(f"and {accuracies} % identification among {outcomes[0]['set_size']:,}")
    return [" ".join(lines) + "."]


def reconstruction_lines(summary: dict[str, Any] | None) -> list[str]:
    lines = []
    for on, own in ((on, summary[on]) for on in ("pixels", "edges") if summary):
        line = f"In their {on}, reconstructions correlate {number(own['mean_correlation'], 2)} with the seen image"
        if not math.isnan(own["chance"]):
            line += (
                f" and {number(own['chance'], 2)} with other held-out ones (p = {p_value(own['p_value'])}); the seen "
                f"one wins {100 * own['pairwise_accuracy']:.0f} % of pairs, against 50 % by chance"
            )
        lines.append(f"{line}.")
    return lines
