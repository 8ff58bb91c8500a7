"""Amplitudes from simulated BOLD runs, beside nilearn under the same fixed HRF, drift and AR(1) noise model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import linalg, signal

from benchmarks.harness import Bench, Row, Target
from brainenc.bold import Events, estimate_amplitudes

TR = 2.0


def run(bench: Bench) -> list[Target]:
    n_runs, n_volumes, n_stimuli, n_voxels = bench.sized((8, 300, 60, 25_000), (2, 40, 4, 25))
    rng = np.random.default_rng(0)
    onsets = [10 + 4.5 * np.arange(2 * n_stimuli) + rng.uniform(0, 2, 2 * n_stimuli) for _ in range(n_runs)]
    events = [Events(times, [f"s{k:02}" for k in rng.permutation(len(times)) % n_stimuli], 1.0) for times in onsets]

    def their_design() -> np.ndarray:
        tables = [pd.DataFrame({"onset": e.onsets, "duration": e.durations, "trial_type": e.stimuli}) for e in events]
        options = {"hrf_model": "spm", "drift_model": "polynomial", "drift_order": 3}
        parts = [
            make_first_level_design_matrix(TR * np.arange(n_volumes), table, **options).to_numpy() for table in tables
        ]
        stimuli = np.concatenate([part[:, :n_stimuli] for part in parts])
        return np.hstack([stimuli, linalg.block_diag(*(part[:, n_stimuli:] for part in parts))])

    design = their_design()
    planted = 5 * rng.standard_normal((n_stimuli, n_voxels))
    noise = rng.standard_normal((len(design), n_voxels))
    for rho, columns in zip(np.linspace(0, 0.6, 25), np.split(noise, 25, 1), strict=True):
        columns[:] = signal.lfilter([1], [1, -rho], columns, axis=0)
    bold = (design[:, :n_stimuli] @ planted + noise).astype(np.float32)

    def ours(**settings: Any) -> np.ndarray:
        return estimate_amplitudes(np.split(bold, n_runs), events, TR, device=bench.device, **settings).amplitudes

    def nilearn(n_jobs: int, bins: int) -> np.ndarray:
        labels, fits = run_glm(bold, design, "ar1", bins, n_jobs)  # its design is built off the clock
        amplitudes = np.empty_like(planted)
        for label, fit in fits.items():
            amplitudes[:, labels == label] = fit.theta[:n_stimuli]
        return amplitudes

    # 50 bins are as fine as ours, and faster than its default of 100.
    n_jobs = bench.fastest(partial(nilearn, bins=50), bench.sized([1, torch.get_num_threads()] * 2, [1]))
    entrants: dict[str, Any] = {
        "brainenc, fixed HRF, amplitudes alone": partial(ours, hrf="canonical", n_folds=None, standard_errors=False),
        "brainenc, fixed HRF, with errors and left-out runs": partial(ours, hrf="canonical"),
        f"nilearn run_glm, {n_jobs} jobs, amplitudes alone": partial(nilearn, n_jobs, 50),
    }
    timings = bench.race(entrants)
    timings["brainenc, the command's default, with errors and left-out runs"] = bench.timed(
        partial(ours, hrf="auto", denoise=None)
    )
    timings["brainenc, Vu et al.'s fitted HRFs, likewise"] = bench.timed(partial(ours, method="vu2011"))
    rows: list[Row] = []
    for name, timing in timings.items():
        scores = {"r with the planted amplitudes": np.corrcoef(timing.output.ravel(), planted.ravel())[0, 1]}
        rows.append(bench.note(name, timing, scores, against=rows[0] if name.startswith("nilearn") else None))
    plain, whole, peer, default, fitted = rows
    agreement = np.corrcoef(timings[plain.name].output.ravel(), timings[peer.name].output.ravel())[0, 1]
    return [
        Target("betas: times nilearn's speed", peer.ratio, 3),
        Target("betas: the same, with errors and left-out runs", peer.seconds / whole.seconds, 3),
        Target("betas: fitted HRFs, times a fixed one", fitted.seconds / whole.seconds, 6, is_ceiling=True),
        Target("betas: minutes of the default for 100,000 voxels", default.seconds * 1e5 / n_voxels / 60, 3, True),
        Target("betas: 1 - r with nilearn's amplitudes", 1 - agreement, 1e-3, is_ceiling=True),
    ]
