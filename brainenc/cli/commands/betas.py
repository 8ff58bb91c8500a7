"""brainenc betas"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from brainenc.bold import Amplitudes, Denoising, TrialAmplitudes, estimate_amplitudes, estimate_trials
from brainenc.bold.amplitudes import HRFS
from brainenc.bold.conditions import sorted_conditions
from brainenc.cli.job import Job
from brainenc.cli.run_inputs import RunInputs
from brainenc.cli.shared import choose_device, provenance
from brainenc.core.arrays import known_median
from brainenc.core.errors import flag, one_of, optional
from brainenc.data import read_array
from brainenc.data.dataset import roi_labels
from brainenc.report.pages.betas import betas_lines
from brainenc.report.pages.study import print_study
from brainenc.report.runs import BETAS_FILES, write_betas

PREDICTED = 0.05
RELIABLE = 0.2


@dataclass(frozen=True)
class Estimate:
    """What an estimator adds to voxels.tsv, betas.h5, stimuli.tsv and metrics.json, in that order."""

    found: Amplitudes | TrialAmplitudes
    columns: dict[str, Any]
    arrays: dict[str, Any]
    rows: dict[str, Any]
    summary: dict[str, Any]


def run(job: Job) -> None:
    settings = job.settings["glm"] | job.settings
    job.folder.require_no_run(BETAS_FILES)
    device = choose_device(settings["device"])
    per = one_of("per", settings["per"], ESTIMATORS)
    denoise = optional(flag, "glm.denoise", settings["denoise"])
    hrf = settings["hrf"] if settings["hrf"] in HRFS else read_array(settings["hrf"])
    is_classical = settings["hrf"] != "auto" or settings["method"] == "vu2011" or settings["n_harmonics"] is not None
    inputs = RunInputs.read(settings, weighs_confounds=per == "trial" or bool(denoise) or not is_classical)
    if inputs.study is not None:
        print_study(inputs.study)
    recording = inputs.voxels.recording
    chosen, values = inputs.voxels.without_background(inputs.voxels.read(recording))
    rois = None if chosen.rois is None else roi_labels(chosen.rois, values.shape[1])

    options = {key: settings[key] for key in ("drift_degree", "noise", "scaling")} | vars(inputs.timing)
    options |= {"hrf": hrf, "denoise": denoise, "device": device}
    options |= {"confounds": inputs.confounds, "optional_confounds": inputs.optional_confounds}
    options |= {"runs": np.split(values, np.bincount(recording.runs).cumsum()[:-1]), "events": inputs.events}
    estimate = ESTIMATORS[per](options, settings)
    found = estimate.found
    events, rests = sorted_conditions(inputs.events)

    columns = {"voxel": np.arange(values.shape[1]), "roi": rois} | estimate.columns
    voxels = {name: column for name, column in columns.items() if column is not None}
    voxels |= {} if chosen.geometry is None else chosen.geometry.columns()
    voxels |= chosen.described()
    is_fitted = ~np.isnan(found.rho)
    metrics: dict[str, Any] = {
        "simulated": inputs.simulated,
        "per": per,
        "study": inputs.study,
        "tr": inputs.timing.tr,
        "reference_time": inputs.timing.reference_time,
        "n_volumes": len(values),
        "n_runs": len(inputs.events),
        "hrf": hrf.replace("auto", "fitted") if isinstance(hrf, str) else "given",
        "unit": found.unit,
        "n_stimuli": len(set(found.stimuli)),
        "n_undetermined": int(_is_undetermined(found).sum()),
        "n_voxels": len(is_fitted),
        "n_fitted": int(is_fitted.sum()),
        "median_rho": known_median(found.rho[is_fitted]),
        "denoising": _of_denoising(found.denoising),
        "other_conditions": sorted({name for of_run in events for name in of_run.others}),
        "rests": rests,
    }
    metrics |= estimate.summary | {"seconds": job.seconds} | provenance(job, device)
    durations = np.concatenate([of_run.durations[of_run.is_stimulus] for of_run in events])
    arrays = estimate.arrays | {"hrf_duration": np.median(durations)}
    write_betas(job.folder, found, arrays, estimate.rows, voxels, chosen.geometry, metrics)
    print(*betas_lines(metrics), f"Report: {job.folder.report}", sep="\n")


def _per_stimulus(options: dict[str, Any], settings: dict[str, Any]) -> Estimate:
    found = estimate_amplitudes(
        **options, **{key: settings[key] for key in ("method", "n_harmonics", "n_folds", "standard_errors")}
    )
    score = found.left_out_score
    is_fitted = ~np.isnan(found.rho)
    n_runs = (found.presentations > 0).sum(1)
    row_of = {name: row for row, name in enumerate(found.stimuli)}
    showings = {
        "showings/rows": [row_of[name] for of_run in found.events for name in of_run.stimuli],
        "showings/runs": [run for run, of_run in enumerate(found.events) for _ in of_run.stimuli],
        "showings/onsets": np.concatenate([of_run.onsets for of_run in found.events]),
    }
    summary = {
        "method": found.method,
        "n_events": int(found.presentations.sum()),
        "n_with_errors": int(((n_runs > 1) & ~_is_undetermined(found)).sum()) * (found.standard_errors is not None),
        "n_converged": int((found.converged & is_fitted).sum()),
        "left_out": _of_score(score, PREDICTED, found),
    }
    return Estimate(
        found,
        {"left_out_score": score, "time_to_peak": found.time_to_peak, "rho": found.rho, "converged": found.converged},
        {"standard_errors": found.standard_errors, "presentations": found.presentations} | showings,
        {"n_events": found.presentations.sum(1), "n_runs": n_runs},
        summary,
    )


def _per_trial(options: dict[str, Any], settings: dict[str, Any]) -> Estimate:
    found = estimate_trials(**options, ridge=settings["ridge"])
    return Estimate(
        found,
        {name: getattr(found, name) for name in ("reliability", "time_to_peak", "rho", "penalty")},
        {"runs": found.runs, "onsets": found.onsets},
        {"run": found.runs + 1, "onset": found.onsets},
        {"n_events": len(found.runs), "reliability": _of_score(found.reliability, RELIABLE, found)},
    )


ESTIMATORS = {"stimulus": _per_stimulus, "trial": _per_trial}


def _is_undetermined(found: Amplitudes | TrialAmplitudes) -> np.ndarray:
    return np.isnan(found.amplitudes).all(1) & ~np.isnan(found.rho).all()


def _of_score(score: np.ndarray | None, threshold: float, found: Amplitudes | TrialAmplitudes) -> dict[str, Any] | None:
    if score is None or np.isnan(score).all():
        return None
    return {
        "best": float(np.nanmax(score)),
        "threshold": threshold,
        "n_above": int((score > threshold).sum()),
        "median_time_to_peak": known_median(found.time_to_peak[score > threshold]),
    }


def _of_denoising(denoising: Denoising | None) -> dict[str, Any] | None:
    if denoising is None:
        return None
    return {
        "n_regressors": denoising.n_regressors,
        "n_in_pool": int(denoising.pool.sum()),
        "scores": denoising.scores.tolist(),
        "obstacle": denoising.obstacle,
    }
