"""The page of `brainenc betas`: what a GLM found."""

from typing import Any

import numpy as np

from brainenc.bold import Amplitudes
from brainenc.core.errors import first_few
from brainenc.data import Geometry
from brainenc.report.drawing import BLUE, GREY, Figure, new_panels
from brainenc.report.page import render_page
from brainenc.report.slices import slices
from brainenc.report.wording import counted, number, titled

N_HRFS = 50


def render_betas_report(found: Amplitudes, geometry: Geometry | None, metrics: dict[str, Any], config: str) -> str:
    drawn = {"hrf": hrf_and_accuracy(found)} if metrics["n_fitted"] else {}
    if geometry is not None and geometry.kind == "volume" and metrics["left_out"]:
        label = "left-out coefficient\nof determination"
        score = np.asarray(found.left_out_score)
        drawn["slices"] = slices(geometry, score, label, vmin=0, vmax=max(metrics["left_out"]["best"], 0.1))
    return render_page("betas", drawn, metrics, title=titled("Amplitudes from BOLD runs", metrics), config=config)


def betas_lines(metrics: dict[str, Any]) -> list[str]:
    hrf = {"fitted": "an HRF fitted to each voxel", "canonical": "the canonical HRF", "given": "the given HRF"}
    lines = ["The responses are simulated."] * metrics["simulated"] + [
        f"{counted(metrics['n_stimuli'], 'amplitude')} for each of {counted(metrics['n_voxels'], 'voxel')}, in "
        f"{metrics['unit']}, under {hrf[metrics['hrf']]}.",
        f"They come from {counted(metrics['n_events'], 'event')} in {counted(metrics['n_runs'], 'run')} "
        f"({metrics['n_volumes']:,} volumes of {metrics['tr']:g} s). The noise's median AR(1) coefficient is "
        f"{number(metrics['median_rho'], 2)}.",
    ]
    if left_out := metrics["left_out"]:
        lines.append(
            f"Left-out runs are predicted with a coefficient of determination above {left_out['threshold']} in "
            f"{counted(left_out['n_above'], 'voxel')}; the best is {number(left_out['best'])}."
            + f" Their median response peaks {left_out['median_time_to_peak']:g} s after the onset."
            * bool(left_out["n_above"])
        )
    lines.append(
        f"{counted(metrics['n_with_errors'], 'stimulus has', 'stimuli have')} bootstrap errors, which need two runs."
    )
    if undetermined := metrics.get("n_undetermined"):
        lines.append(
            f"The design cannot determine {counted(undetermined, 'amplitude')}: NaN, and left out by data=betas."
        )
    if unfinished := metrics["n_fitted"] - metrics["n_converged"]:
        lines.append(f"The HRF had not come to rest in {counted(unfinished, 'voxel')}; see converged in voxels.tsv.")
    if others := metrics["other_conditions"]:
        lines.append(f"Conditions without an image, which data=betas leaves out: {first_few(others)}.")
    return lines


def hrf_and_accuracy(found: Amplitudes) -> Figure:
    """The HRFs of the best voxels, and how well all voxels' left-out runs are predicted."""
    score = found.left_out_score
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
        histogram.set(xlabel="left-out coefficient of determination", ylabel="voxels")
    return figure
