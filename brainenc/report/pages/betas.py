"""The page of `brainenc betas`: what a GLM found."""

from typing import Any

import numpy as np

from brainenc.bold import Amplitudes, TrialAmplitudes
from brainenc.core.errors import counted, first_few
from brainenc.data import Geometry
from brainenc.report.brains import for_report
from brainenc.report.colours import BrainMap
from brainenc.report.drawing import BLUE, GREY, GUIDE_LINE, Figure, integer_ticks, new_panels, new_plot
from brainenc.report.page import render_page
from brainenc.report.pages import study
from brainenc.report.wording import number, titled

N_HRFS = 50
METHODS = {
    "trials": "each stimulus's penalised single trials are averaged",
    "least_squares": "each stimulus has one regressor over all its showings",
    "vu2011": "each stimulus has one regressor, as in the appendix of Vu et al. (2011)",
}
# A column of the voxels, its summary's key in the metrics, and its name.
SCORES = {
    "stimulus": ("left_out_score", "left_out", "left-out coefficient of determination"),
    "trial": ("reliability", "reliability", "correlation between repeats"),
}


def render_betas_report(
    found: Amplitudes | TrialAmplitudes,
    voxels: dict[str, np.ndarray],
    geometry: Geometry | None,
    metrics: dict[str, Any],
    config: str,
) -> str:
    column, key, label = SCORES[metrics["per"]]
    summary = metrics[key]
    maps = {}
    if summary:
        caption = f"The {label}, where it is above {summary['threshold']}."
        maps["score"] = BrainMap(voxels[column], label, caption, "inferno", (0, max(summary["best"], 0.1)))
        if metrics["hrf"] == "fitted":
            maps["peak"] = BrainMap(voxels["time_to_peak"], "time to peak (s)", "When those voxels' responses peak.")
        maps = {name: shown.only(voxels[column] > summary["threshold"]) for name, shown in maps.items()}
    drawn, brains = for_report(geometry, voxels.get("roi"), maps)
    if metrics["n_fitted"]:
        drawn["hrf"] = hrf_and_accuracy(found, voxels[column] if summary else None, label)
    if metrics["denoising"] and metrics["denoising"]["scores"]:
        drawn["denoising"] = denoising_curve(metrics["denoising"])
    title = titled("Amplitudes from BOLD runs", metrics)
    return render_page("betas", drawn, metrics, title=title, config=config, brains=brains, study=study)


def betas_lines(metrics: dict[str, Any]) -> list[str]:
    hrf = {"fitted": "an HRF fitted to each voxel", "canonical": "the canonical HRF", "given": "the given HRF"}
    is_per_trial = metrics["per"] == "trial"
    amplitudes = counted(metrics["n_stimuli"], "amplitude")
    if is_per_trial:
        amplitudes = (
            f"{counted(metrics['n_events'], 'trial')} of {counted(metrics['n_stimuli'], 'stimulus', 'stimuli')}"
        )
    lines = ["The responses are simulated."] * metrics["simulated"] + [
        f"{amplitudes} for each of {counted(metrics['n_voxels'], 'voxel')}, in {metrics['unit']}, under "
        f"{hrf[metrics['hrf']]}.",
        f"They come from {counted(metrics['n_events'], 'event')} in {counted(metrics['n_runs'], 'run')} "
        f"({metrics['n_volumes']:,} volumes of {metrics['tr']:g} s). The noise's median AR(1) coefficient is "
        f"{number(metrics['median_rho'], 2)}.",
    ]
    if (denoising := metrics["denoising"]) and denoising["scores"]:
        lines.append(
            f"Cross-validation chose {counted(denoising['n_regressors'], 'noise regressor')} a run, from a pool of "
            f"{counted(denoising['n_in_pool'], 'unresponsive voxel')}."
        )
    if denoising and denoising.get("obstacle"):
        lines.append(f"There are no noise regressors, since {denoising['obstacle']}.")
    lines += _of_trials(metrics) if is_per_trial else _of_stimuli(metrics)
    if undetermined := metrics.get("n_undetermined"):
        lines.append(
            f"The design cannot determine {counted(undetermined, 'amplitude')}: NaN, and left out by data=betas."
        )
    if others := metrics["other_conditions"]:
        lines.append(f"Conditions without an image, which data=betas leaves out: {first_few(others)}.")
    if rests := metrics.get("rests"):
        lines.append(f"Rests, which are the baseline and get no amplitude: {first_few(rests)}.")
    return lines


def _of_stimuli(metrics: dict[str, Any]) -> list[str]:
    method = metrics.get("method", "vu2011")
    lines = [f"The method is {method}: {METHODS[method]}."]
    if left_out := metrics["left_out"]:
        lines.append(f"Left-out runs are predicted with a coefficient of determination {_above(left_out)}")
    lines.append(
        f"{counted(metrics['n_with_errors'], 'stimulus has', 'stimuli have')} standard errors, which need two runs."
    )
    if unfinished := metrics["n_fitted"] - metrics["n_converged"]:
        lines.append(f"The HRF had not come to rest in {counted(unfinished, 'voxel')}; see converged in voxels.tsv.")
    return lines


def _of_trials(metrics: dict[str, Any]) -> list[str]:
    if not metrics["reliability"]:
        return ["No stimulus is shown in two runs, so the trials' reliability is not known."]
    return [f"Repeats in different runs correlate {_above(metrics['reliability'])}"]


def _above(score: dict[str, Any]) -> str:
    text = f"above {score['threshold']} in {counted(score['n_above'], 'voxel')}; the best is {number(score['best'])}."
    peak = f" Their median response peaks {score['median_time_to_peak']:g} s after the onset."
    return text + peak if score["n_above"] else text


def hrf_and_accuracy(found: Amplitudes | TrialAmplitudes, score: np.ndarray | None, label: str) -> Figure:
    """Plot the HRFs of the best voxels, and all voxels' scores."""
    figure, (axes, histogram) = new_panels(2.8, 2, 2)
    histogram.set_visible(score is not None)
    ranked = np.arange(len(found.rho)) if score is None else np.argsort(-score, kind="stable")
    curves = found.hrf[:, ranked[~np.isnan(found.rho[ranked])][:N_HRFS]]
    axes.axhline(0, color=GREY, linewidth=0.6)
    axes.plot(found.hrf_times, curves, color=BLUE, alpha=0.25, linewidth=0.8)
    axes.plot(found.hrf_times, np.median(curves, 1), color="black")
    axes.set(xlabel="time from the onset (s)", ylabel="response (peak = 1)")
    if score is not None:
        histogram.hist(score[np.isfinite(score)].clip(-0.5), 50, color=BLUE, log=True)
        histogram.set(xlabel=label, ylabel="voxels")
    return figure


def denoising_curve(denoising: dict[str, Any]) -> Figure:
    figure, axes = new_plot(2.4)
    axes.plot(denoising["scores"], "o-", color=BLUE, markersize=4)
    axes.axvline(denoising["n_regressors"], **GUIDE_LINE)
    axes.set(xlabel="noise regressors a run", ylabel="median r on left-out runs")
    integer_ticks(axes)
    return figure
