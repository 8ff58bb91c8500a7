"""brainenc betas"""

from typing import Any

import numpy as np

from brainenc.bold import Amplitudes, estimate_amplitudes, read_events
from brainenc.bold.events import read_confounds_of_runs
from brainenc.bold.run_files import for_each_run, run_timing
from brainenc.cli.job import Job
from brainenc.cli.shared import choose_device, provenance
from brainenc.core.errors import InputError, flag
from brainenc.data import read_array
from brainenc.data.dataset import roi_labels
from brainenc.data.io.recordings import Recording
from brainenc.data.io.regions import Voxels
from brainenc.report.pages.betas import betas_lines
from brainenc.report.runs import BETAS_FILES, write_betas

MODEL_KEYS = ("drift_degree", "noise", "scaling", "n_harmonics", "n_folds", "standard_errors")
VOXEL_KEYS = ("mask", "rois", "roi_names", "voxel_order", "resample")
PREDICTED = 0.05


def run(job: Job) -> None:
    settings = job.settings["glm"] | job.settings
    job.folder.require_no_run(BETAS_FILES)
    device = choose_device(settings["device"])
    simulated = flag("simulated", settings["simulated"])
    recording = Recording.open(settings["bold"], flag("transpose", settings["transpose"]))
    timing = run_timing(recording, settings["tr"], settings["reference_time"])
    tr = timing.tr
    reference_time = timing.reference_time
    events = [read_events(file, settings["column"]) for file in for_each_run(settings["events"], recording, "events")]
    confounds = None
    if settings["confounds"] is not None:
        files = for_each_run(settings["confounds"], recording, "confounds")
        confounds = read_confounds_of_runs(files, settings["confound_columns"])
    elif settings["confound_columns"] is not None:
        raise InputError("confound_columns needs confounds, a table for each run")
    hrf = settings["hrf"] if settings["hrf"] in ("fitted", "canonical") else read_array(settings["hrf"])
    chosen = Voxels.choose(recording, **{key: settings[key] for key in VOXEL_KEYS}, prefix="")
    chosen, values = chosen.without_background(chosen.read(recording))
    rois = None if chosen.rois is None else roi_labels(chosen.rois, values.shape[1])

    options: dict[str, Any] = {key: settings[key] for key in MODEL_KEYS} | {
        "reference_time": reference_time,
        "volume_times": timing.volume_times,
        "device": device,
    }
    runs = np.split(values, np.bincount(recording.runs).cumsum()[:-1])
    found = estimate_amplitudes(runs, events, tr, hrf=hrf, confounds=confounds, **options)
    columns = {
        "voxel": np.arange(values.shape[1]),
        "roi": rois,
        "left_out_score": found.left_out_score,
        "time_to_peak": found.time_to_peak,
        "rho": found.rho,
        "converged": found.converged,
    }
    voxels = {name: column for name, column in columns.items() if column is not None}
    voxels |= {} if chosen.geometry is None else chosen.geometry.columns()
    voxels |= chosen.described()
    metrics: dict[str, Any] = {
        "simulated": simulated,
        "tr": tr,
        "reference_time": reference_time,
        "n_volumes": len(values),
    }
    metrics |= {"hrf": hrf if isinstance(hrf, str) else "given"} | _summary(found)
    metrics |= {"other_conditions": sorted({name for of_run in events for name in of_run.others})}
    metrics |= {"seconds": job.seconds} | provenance(job, device)
    write_betas(job.folder, found, voxels, chosen.geometry, metrics)
    print(*betas_lines(metrics), f"Report: {job.folder.report}", sep="\n")


def _summary(found: Amplitudes) -> dict[str, Any]:
    score = found.left_out_score
    fitted = ~np.isnan(found.rho)
    good = np.zeros_like(fitted) if score is None else score > PREDICTED
    is_undetermined = np.isnan(found.amplitudes).all(1) & fitted.any()
    has_errors = found.standard_errors is not None
    is_repeated = (found.presentations > 0).sum(1) > 1
    left_out = None
    if score is not None and fitted.any():
        left_out = {
            "best": float(np.nanmax(score)),
            "threshold": PREDICTED,
            "n_above": int(good.sum()),
            "median_time_to_peak": float(np.median(found.time_to_peak[good])) if good.any() else np.nan,
        }
    return {
        "unit": found.unit,
        "n_runs": found.presentations.shape[1],
        "n_events": int(found.presentations.sum()),
        "n_stimuli": len(found.stimuli),
        "n_undetermined": int(is_undetermined.sum()),
        "n_with_errors": int((is_repeated & ~is_undetermined).sum()) * has_errors,
        "n_voxels": len(fitted),
        "n_fitted": int(fitted.sum()),
        "n_converged": int((found.converged & fitted).sum()),
        "median_rho": float(np.median(found.rho[fitted])) if fitted.any() else np.nan,
        "left_out": left_out,
    }
