"""What was found in a BIDS folder, and the page of `brainenc inspect bids=...`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from brainenc.core.errors import counted
from brainenc.data.bids.confounds import RunConfounds
from brainenc.report.drawing import BLUE, GREY, GUIDE_LINE, VERMILION, Figure, legend, new_plot
from brainenc.report.page import render_page
from brainenc.report.terminal import Summary
from brainenc.report.wording import Table, number, titled


def render_study(confounds: Sequence[RunConfounds], metrics: dict[str, Any], config: str) -> str:
    has_motion = any(np.isfinite(run.displacement).any() for run in confounds)
    drawn = {"motion": motion(confounds)} if has_motion else {}
    return render_page("study", drawn, metrics, title=titled("The runs that were found", metrics), config=config)


def study_summary(study: dict[str, Any]) -> Summary:
    return Summary(None, [*study_lines(study), run_table(study)])


def study_lines(study: dict[str, Any]) -> list[str]:
    in_mask = "" if study["n_in_mask"] is None else f", {study['n_in_mask']:,} of them chosen"
    lines = [
        f"Found {counted(len(study['runs']), 'run')} of subject {study['subject']}, task {study['task']}, in "
        f"{study['folder']}.",
        f"Space {study['space']}: {study['places']}{in_mask}. Volumes are {study['tr']:g} s apart.",
        f"The events name {counted(study['n_conditions'], 'stimulus or condition', 'stimuli or conditions')}. "
        f"Confounds: {study['strategy']}.",
    ]
    return lines + [f"Anatomy: {', '.join(study['anatomy'])}."] * bool(study["anatomy"])


def run_table(study: dict[str, Any]) -> Table:
    counts = ("n_volumes", "n_events", "n_confounds", "n_dummies", "n_censored")
    rows = [
        [
            run["name"],
            *("none" if run[key] is None else f"{run[key]:,}" for key in counts),
            number(run["mean_displacement"], 2),
        ]
        for run in study["runs"]
    ]
    return ["run", "volumes", "events", "confounds", "dummy scans", "censored", "motion (mm)"], rows


def motion(confounds: Sequence[RunConfounds]) -> Figure:
    figure, axes = new_plot(2.8)
    displacement = np.concatenate([run.displacement for run in confounds])
    axes.plot(displacement, color=BLUE, linewidth=0.7)
    for name, label, colour in (("is_censored", "censored", VERMILION), ("is_dummy", "dummy scan", GREY)):
        volumes = np.flatnonzero(np.concatenate([getattr(run, name) for run in confounds]))
        axes.scatter(volumes, np.nan_to_num(displacement[volumes]), s=12, color=colour, label=label, zorder=3)
    for start in np.cumsum([len(run.displacement) for run in confounds])[:-1]:
        axes.axvline(start, **GUIDE_LINE)
    axes.set(xlabel="volume, with the runs end to end", ylabel="framewise displacement (mm)")
    legend(figure, axes)
    return figure
