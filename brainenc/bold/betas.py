"""From the files of BOLD runs to amplitudes: all that `brainenc betas` does."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from brainenc.bold.amplitudes import HRFS, estimate_amplitudes
from brainenc.bold.conditions import sorted_conditions
from brainenc.bold.denoising import Denoising
from brainenc.bold.files import run_files
from brainenc.bold.found import Amplitudes
from brainenc.bold.methods import betas_methods
from brainenc.bold.run_inputs import RunInputs
from brainenc.bold.trials import TrialAmplitudes, estimate_trials
from brainenc.core.arrays import known_median
from brainenc.core.errors import flag, one_of, optional
from brainenc.core.files import PathLike
from brainenc.core.presenting import Provenance, Saveable, with_provenance
from brainenc.data import Geometry, read_array
from brainenc.data.dataset import roi_labels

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


@dataclass(frozen=True, repr=False)
class Betas(Saveable):
    """Amplitudes with all that is known of their voxels. `save` writes the folder that `load_betas` reads.

    Attributes:
        found: the amplitudes (n_stimuli or n_trials, n_voxels), with their names and the HRFs.
        voxels: columns (n_voxels,), as in voxels.tsv.
        stimuli: columns for the rows of the amplitudes, as in stimuli.tsv.
        arrays: what betas.h5 holds beside those.
        metrics: the summary, as in metrics.json.
        geometry: where the voxels lie, if that is known.
        provenance: how it was made.
    """

    found: Amplitudes | TrialAmplitudes
    voxels: dict[str, np.ndarray]
    stimuli: dict[str, Any]
    arrays: dict[str, Any]
    metrics: dict[str, Any]
    geometry: Geometry | None


@with_provenance
def estimate_betas(
    bids: PathLike | None = None,
    *,
    per: str = "stimulus",
    hrf: Any = "auto",
    method: str = "auto",
    denoise: bool | None = None,
    ridge: bool = True,
    drift_degree: int = 3,
    noise: str = "ar1",
    scaling: str = "auto",
    n_harmonics: int | None = None,
    n_folds: int | None = 5,
    standard_errors: bool = True,
    device: torch.device | str | None = None,
    on_study: Callable[[dict[str, Any]], None] | None = None,
    **runs: Any,
) -> Betas:
    """Estimate response amplitudes (betas) from a BIDS study, or from files of BOLD runs and events.

    Args:
        bids: fMRIPrep's output folder, or the raw data set that has it under `derivatives`.
        per: "stimulus", or "trial" for an amplitude for every single trial.
        hrf: "auto", "fitted" or "canonical"; or an impulse response with one sample a volume, as an array or a file.
        method, n_harmonics, n_folds, standard_errors: for "stimulus", as for `estimate_amplitudes`.
        ridge: for "trial", as for `estimate_trials`.
        denoise, drift_degree, noise, scaling, device: as for both.
        on_study: is called with the description of a BIDS study, before its volumes are read.
        **runs: further attributes of `RunFiles`: `subject`, `task` and `space`, or `bold` and `events`, and so on.

    Returns:
        The amplitudes, with their voxels' places.
    """
    one_of("per", per, ("stimulus", "trial"))
    optional(flag, "denoise", denoise)
    if isinstance(hrf, str | os.PathLike) and hrf not in HRFS:
        hrf = read_array(hrf)
    is_classical = not isinstance(hrf, str) or hrf != "auto" or method == "vu2011" or n_harmonics is not None
    weighs_confounds = per == "trial" or bool(denoise) or not is_classical
    inputs = RunInputs.read(run_files({"bids": bids} | runs), weighs_confounds)
    if inputs.study is not None and on_study is not None:
        on_study(inputs.study)
    recording = inputs.voxels.recording
    chosen, values = inputs.voxels.without_background(inputs.voxels.read(recording))
    rois = None if chosen.rois is None else roi_labels(chosen.rois, values.shape[1])

    options: dict[str, Any] = {"drift_degree": drift_degree, "noise": noise, "scaling": scaling} | vars(inputs.timing)
    options |= {"hrf": hrf, "denoise": denoise, "device": device}
    options |= {"confounds": inputs.confounds, "optional_confounds": inputs.optional_confounds}
    options |= {"runs": np.split(values, np.bincount(recording.runs).cumsum()[:-1]), "events": inputs.events}
    if per == "trial":
        estimate = _per_trial(estimate_trials(**options, ridge=ridge))
        options["ridge"] = ridge
    else:
        options |= {"method": method, "n_harmonics": n_harmonics, "n_folds": n_folds}
        estimate = _per_stimulus(estimate_amplitudes(**options, standard_errors=standard_errors))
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
    durations = np.concatenate([of_run.durations[of_run.is_stimulus] for of_run in events])
    arrays = estimate.arrays | {"hrf_duration": np.median(durations)}
    stimuli = {"stimulus": found.stimuli} | estimate.rows
    made = Provenance(device=str(device or "cpu"))
    metrics |= estimate.summary
    metrics["methods"] = {"data": betas_methods(metrics, options)}
    arrays["methods"] = metrics["methods"]["data"]
    arrays["subject"] = inputs.study and f"sub-{inputs.study['subject']}"
    return Betas(found, voxels, stimuli, arrays, metrics, chosen.geometry, provenance=made)


def _per_stimulus(found: Amplitudes) -> Estimate:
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


def _per_trial(found: TrialAmplitudes) -> Estimate:
    return Estimate(
        found,
        {name: getattr(found, name) for name in ("reliability", "time_to_peak", "rho", "penalty")},
        {"runs": found.runs, "onsets": found.onsets},
        {"run": found.runs + 1, "onset": found.onsets},
        {"n_events": len(found.runs), "reliability": _of_score(found.reliability, RELIABLE, found)},
    )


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
