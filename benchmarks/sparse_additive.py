"""V-SPAM beside a NumPy transcription of the paper's figure 6, and against the other heads on planted functions."""

import math
import tempfile
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.additive_equations import AdditiveVoxel, additive_voxels
from benchmarks.harness import N_TRAIN, N_V1, Target, Workload
from benchmarks.job import measured_script
from brainenc.evaluation import residual_trends, squared_correlation
from brainenc.heads import Lasso, Ridge, SparseAdditive
from brainenc.solvers.backfitting import SEARCH_SLACK
from brainenc.solvers.sparse_paths import N_STEPS, STEP

N_SAMPLED, N_PLANTED = 12, 40
FIT = """
import time, numpy as np, torch
from brainenc.heads import SparseAdditive
x, y = torch.from_numpy(np.load("x.npy")).to("{device}"), np.load("y.npy")
start = time.perf_counter()
predicted = SparseAdditive().fit(x[: len(y)], y).predict(x[len(y) :]).cpu()
np.savez("fit.npz", predicted=predicted, seconds=time.perf_counter() - start)
"""


def _transcribed(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, float]:
    """Predictions and seconds, with brainenc's grid, tolerance and end of the path. The smoothers are not timed."""
    settings, n = SparseAdditive(), len(y)
    voxel, price = AdditiveVoxel(x, y, settings.n_screened), settings.degrees * math.log(n)
    tolerance, start = settings.tolerance * math.sqrt(n) * y.std(), time.perf_counter()
    tried: list[tuple[float, float]] = []
    for penalty in voxel.largest_penalty() * (1 + 1e-5) * STEP ** np.arange(N_STEPS):
        voxel.backfit(penalty, SEARCH_SLACK * tolerance)
        tried.append((n * math.log(voxel.residual @ voxel.residual) + price * len(voxel.active), penalty))
        if tried[-1][0] > min(tried)[0] + price * (settings.patience or math.inf):
            break
    voxel.backfit(min(tried)[1], tolerance)
    seconds = time.perf_counter() - start
    return voxel.predict(new), seconds


def _planted(work: Workload, device: torch.device) -> list[Target]:
    features, rng = {output: work.gabor(output).to(device) for output in ("sqrt", "log_sqrt")}, np.random.default_rng(0)
    y = np.hstack([additive_voxels(features["sqrt"].cpu().numpy(), N_PLANTED, kind, rng) for kind in (True, False)])
    scores, bends = [], []
    print("  planted functions: mean squared correlation (saturating, linear); median residual curvature (the same)")
    for head, output in (
        (SparseAdditive(), "log_sqrt"),
        (Lasso(), "sqrt"),
        (Lasso(), "log_sqrt"),
        (Ridge(), "log_sqrt"),
    ):
        predicted = head.fit(features[output][:N_TRAIN], y[:N_TRAIN]).predict(features[output]).cpu()
        scores.append(squared_correlation(y[N_TRAIN:], predicted[N_TRAIN:]).nan_to_num().view(2, -1).mean(1).numpy())
        bends.append(
            residual_trends(y[:N_TRAIN], predicted[:N_TRAIN]).curvature.view(2, -1).nanmedian(1).values.numpy()
        )
        print(f"    {type(head).__name__ + ' on ' + output:<30}{scores[-1].round(3)}  {bends[-1].round(3)}", flush=True)
    saturating, linear = scores[0] / np.maximum(scores[1], scores[2])
    return [
        Target("V-SPAM: score over the better Lasso's, saturating voxels", saturating, 1),
        Target("V-SPAM: score over the better Lasso's, linear voxels", linear, 0.9),
    ]


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    features, sample = work.gabor().numpy(), work.spread_of_voxels(N_SAMPLED)
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "x.npy"), features)
        np.save(Path(folder, "y.npy"), work.responses[:, :N_V1])
        peak = measured_script(folder, FIT.format(device=device))
        with np.load(Path(folder, "fit.npz")) as fit:
            predicted, seconds = fit["predicted"], float(fit["seconds"])
    print(f"  brainenc, {N_V1} voxels: {seconds:.1f} s, mean r {work.mean_r(predicted, slice(N_V1)):.4f}", flush=True)
    train, test = np.split(features.astype(np.float64), [N_TRAIN])
    columns, times = zip(*(_transcribed(train, work.responses[:, v].astype(float), test) for v in sample), strict=True)
    expected = np.stack(columns, 1)
    r = [work.mean_r(own, sample) for own in (expected, predicted[:, sample])]
    print(f"  NumPy, a voxel: {np.mean(times):.2f} s; sample's mean r {r[0]:.4f}, and brainenc's {r[1]:.4f}")
    return [
        Target("V-SPAM: a voxel against NumPy", float(np.mean(times)) / (seconds / N_V1), 20),
        Target(
            "V-SPAM: largest difference from NumPy's predictions",
            np.abs(expected - predicted[:, sample]).max(),
            1e-3,
            True,
        ),
        Target(f"V-SPAM: seconds for {N_V1} voxels", seconds, 300, is_ceiling=True),
        Target("V-SPAM: peak GB, imports included", peak / 1e9, 4, is_ceiling=True),
        *_planted(work, device),
    ]
