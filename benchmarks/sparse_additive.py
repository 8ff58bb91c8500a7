"""V-SPAM beside a NumPy transcription of the paper's figure 6, and against the other heads on planted functions."""

import math
import time
from functools import partial

import numpy as np

from benchmarks.additive_equations import AdditiveVoxel, additive_voxels
from benchmarks.harness import Bench, Target
from brainenc.check.measures import Timing
from brainenc.evaluation import residual_trends, squared_correlation
from brainenc.heads import Lasso, Ridge, SparseAdditive
from brainenc.solvers.sparse.backfitting import SEARCH_SLACK
from brainenc.solvers.sparse.paths import N_STEPS, STEP


def _transcribed(x: np.ndarray, y: np.ndarray, new: np.ndarray) -> tuple[np.ndarray, float]:
    """Predictions and seconds, with brainenc's grid, tolerance and end of the path. The smoothers are not timed."""
    settings = SparseAdditive(cv="bic")
    n = len(y)
    voxel = AdditiveVoxel(x, y, settings.n_screened)
    price = settings.degrees * math.log(n)
    tolerance = settings.tolerance * math.sqrt(n) * y.std()
    start = time.perf_counter()
    tried: list[tuple[float, float]] = []
    for penalty in voxel.largest_penalty() * (1 + 1e-5) * STEP ** np.arange(N_STEPS):
        voxel.backfit(penalty, SEARCH_SLACK * tolerance)
        tried.append((n * math.log(voxel.residual @ voxel.residual) + price * len(voxel.active), penalty))
        if tried[-1][0] > min(tried)[0] + price * (settings.patience or math.inf):
            break
    voxel.backfit(min(tried)[1], tolerance)
    seconds = time.perf_counter() - start
    return voxel.predict(new), seconds


def _planted(bench: Bench) -> list[Target]:
    work = bench.work
    rng = np.random.default_rng(0)
    count = bench.sized(40, 2)
    features = {output: work.gabor(output).to(bench.device) for output in ("sqrt", "log_sqrt")}
    y = np.hstack([additive_voxels(features["sqrt"].cpu().numpy(), count, kind, rng) for kind in (True, False)])
    seen, new = work.split(y)
    scores = []
    rivals = [
        (SparseAdditive(cv="bic"), "log_sqrt"),
        (Lasso(cv="bic"), "sqrt"),
        (Lasso(cv="bic"), "log_sqrt"),
        (Ridge(), "log_sqrt"),
    ]
    for head, output in rivals:
        timing = bench.timed(partial(head.fit, features[output][: len(seen)], seen))
        fitted, predicted = work.split(head.predict(features[output]).cpu())
        scores.append(squared_correlation(new, predicted).nan_to_num().view(2, -1).mean(1).numpy())
        accuracy = dict(zip(("r² saturating", "r² linear"), scores[-1], strict=True))
        accuracy["curvature saturating"] = residual_trends(seen, fitted).curvature[:count].nanmedian()
        bench.note(f"planted functions: {type(head).__name__} on {output}", timing, accuracy)
    saturating, linear = scores[0] / np.maximum(scores[1], scores[2]).clip(1e-9)
    return [
        Target("V-SPAM: score over the better Lasso's, saturating voxels", saturating, 1),
        Target("V-SPAM: score over the better Lasso's, linear voxels", linear, 0.9),
    ]


def run(bench: Bench) -> list[Target]:
    work = bench.work
    n_voxels = bench.work.size.n_sparse
    train, test = work.split(work.gabor())
    sample = work.spread_of_voxels(bench.sized(12, 1))
    ours = bench.timed(
        lambda: SparseAdditive(cv="bic").fit(train.to(bench.device), work.responses[:, :n_voxels]).predict(test)
    )
    predicted = ours.output.cpu().numpy()
    bench.note(f"brainenc, {n_voxels:,} voxels", ours, {"mean r": work.mean_r(predicted, slice(n_voxels))})
    scores = {"sample's mean r": work.mean_r(predicted[:, sample], sample)}
    each = bench.note("brainenc, a voxel", ours, scores, factor=1 / n_voxels)
    x = train.double().numpy()
    new = test.double().numpy()
    columns, times = zip(*(_transcribed(x, work.responses[:, v].astype(float), new) for v in sample), strict=True)
    expected = np.stack(columns, 1)
    scores = {"sample's mean r": work.mean_r(expected, sample)}
    peer = bench.note("NumPy transcription, a voxel", Timing([float(np.mean(times))]), scores, against=each)
    difference = np.abs(expected - predicted[:, sample]).max()
    return [
        Target("V-SPAM: a voxel against NumPy", peer.ratio, 20),
        Target("V-SPAM: largest difference from NumPy's predictions", difference, 1e-3, is_ceiling=True),
        Target(f"V-SPAM: seconds for {n_voxels} voxels", ours.best, 300, is_ceiling=True),
        Target("V-SPAM: peak GB, with imports and inputs", bench.with_imports(ours, train), 4, is_ceiling=True),
        *_planted(bench),
    ]
