"""Amplitudes from simulated BOLD runs, beside nilearn under the same fixed HRF, drift and AR(1) noise model."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import linalg, signal

from benchmarks.harness import Target, Workload, race
from brainenc.bold import Events, estimate_amplitudes

N_RUNS, N_VOLUMES, N_STIMULI, N_VOXELS, TR = 8, 300, 60, 25_000, 2.0


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    rng = np.random.default_rng(0)
    onsets = [10 + 4.5 * np.arange(2 * N_STIMULI) + rng.uniform(0, 2, 2 * N_STIMULI) for _ in range(N_RUNS)]
    events = [Events(own, [f"s{k:02}" for k in rng.permutation(len(own)) % N_STIMULI], 1.0) for own in onsets]

    def their_design() -> np.ndarray:
        tables = [pd.DataFrame({"onset": e.onsets, "duration": e.durations, "trial_type": e.stimuli}) for e in events]
        options = {"hrf_model": "spm", "drift_model": "polynomial", "drift_order": 3}
        parts = [make_first_level_design_matrix(TR * np.arange(N_VOLUMES), own, **options).to_numpy() for own in tables]
        stimuli = np.concatenate([part[:, :N_STIMULI] for part in parts])
        return np.hstack([stimuli, linalg.block_diag(*(part[:, N_STIMULI:] for part in parts))])

    design, planted = their_design(), 5 * rng.standard_normal((N_STIMULI, N_VOXELS))
    noise = rng.standard_normal((len(design), N_VOXELS))
    for rho, columns in zip(np.linspace(0, 0.6, 25), np.split(noise, 25, 1), strict=True):
        columns[:] = signal.lfilter([1], [1, -rho], columns, axis=0)
    bold = (design[:, :N_STIMULI] @ planted + noise).astype(np.float32)

    def ours(**settings: Any) -> np.ndarray:
        return estimate_amplitudes(np.split(bold, N_RUNS), events, TR, device=device, **settings).amplitudes

    def nilearn(n_jobs: int, bins: int) -> np.ndarray:
        labels, fits = run_glm(bold, design, "ar1", bins, n_jobs)  # its design is built off the clock
        amplitudes = np.empty_like(planted)
        for label, fit in fits.items():
            amplitudes[:, labels == label] = fit.theta[:N_STIMULI]
        return amplitudes

    settings = [(jobs, 50) for jobs in (1, 2)]  # 50 bins are as fine as ours, and faster than its default of 100
    trials = race({str(own): partial(nilearn, *own) for own in settings}, 2, device)
    fastest = min(settings, key=lambda own: trials[str(own)].best)
    plain, whole, peer, fitted = names = (
        "brainenc, fixed HRF, amplitudes alone",
        "brainenc, fixed HRF, with errors and left-out runs",
        f"nilearn run_glm, {fastest[0]} jobs, amplitudes alone",
        "brainenc, fitted HRFs, with errors and left-out runs",
    )
    entrants: dict[str, Any] = {
        plain: partial(ours, hrf="canonical", n_folds=None, standard_errors=False),
        whole: partial(ours, hrf="canonical"),
        peer: partial(nilearn, *fastest),
    }
    timings = race(entrants, rounds, device) | race({fitted: ours}, 1, device)
    r = {name: np.corrcoef(timings[name].output.ravel(), planted.ravel())[0, 1] for name in names}
    for name in names:
        timings[name].row(name, f"r with the planted amplitudes {r[name]:.4f}")
    agreement = np.corrcoef(timings[plain].output.ravel(), timings[peer].output.ravel())[0, 1]
    return [
        Target("betas: times nilearn's speed", timings[peer].best / timings[plain].best, 3),
        Target("betas: the same, with errors and left-out runs", timings[peer].best / timings[whole].best, 3),
        Target("betas: 1 - r with nilearn's amplitudes", 1 - agreement, 1e-3, is_ceiling=True),
    ]
