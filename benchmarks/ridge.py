"""Ridge, fit and predict, beside himalaya and scikit-learn. All get the same scaled features.

Then ridge on repeats and on runs, beside its own time without them.
"""

from functools import partial
from typing import Any

import numpy as np
from sklearn.linear_model import RidgeCV
from torch import Tensor

from benchmarks.harness import Bench, Row, Target
from benchmarks.peers import ALPHAS, HAS_AVX512, fastest_himalaya, himalaya_ridge
from brainenc.data.splits import group_codes
from brainenc.evaluation.repeats import average_repeats
from brainenc.heads import Ridge
from brainenc.heads.scaling import scale_features

N_RUNS = 25


def needed_flops(n: int, n_features: int, n_voxels: int, n_test: int, n_alphas: int = 32) -> float:
    """Half a Gram matrix, LAPACK's eigendecomposition at 14/3 n³, the projection, GCV, and the dual predictions."""
    return (
        n * n * n_features
        + 14 / 3 * n**3
        + 2 * n * n_voxels * (n + n_alphas)
        + 2 * n_test * n * (n_features + n + n_voxels)
    )


def _with_groups(bench: Bench, seen: Tensor, new: Tensor) -> list[Target]:
    """Each trial is the workload's response plus noise that cancels over the trials of its stimulus."""
    work = bench.work
    n = len(seen)
    rng = np.random.default_rng(0)

    def repeated(counts: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray]:
        shown = rng.permutation(np.repeat(np.arange(n), counts))
        noise = rng.standard_normal((len(shown), work.size.n_voxels), np.float32)
        noise -= average_repeats(noise, shown).float().numpy()[group_codes(shown, len(shown))]
        return seen[shown].to(bench.device), work.responses[shown] + noise, shown

    def fitted(features: Tensor, responses: np.ndarray, groups: np.ndarray | None = None) -> Tensor:
        return Ridge().fit(features, responses, groups).predict(new)

    cases: dict[str, Any] = {
        "brainenc Ridge() on the means": (seen.to(bench.device), work.responses),
        "every stimulus twice": repeated(np.full(n, 2)),
        "one to three trials a stimulus": repeated(rng.integers(1, 4, n)),
        f"{N_RUNS} runs as groups": (seen.to(bench.device), work.responses, np.arange(n) * N_RUNS // n),
    }
    timings = bench.race({name: partial(fitted, *arguments) for name, arguments in cases.items()})
    rows: list[Row] = []
    for name, timing in timings.items():
        rows.append(bench.note(name, timing, {"mean r": work.mean_r(timing.output)}, against=rows[0] if rows else None))
    limits = zip(rows[1:], (1.5, 1.5, 2.5), strict=True)
    return [Target(f"ridge, {row.name}: times GCV on the means", row.ratio, most, True) for row, most in limits]


def run(bench: Bench) -> list[Target]:
    work = bench.work
    seen, new = work.split(work.gabor())
    train = (seen / scale_features(seen, "capped").scale).numpy()
    test = (new / scale_features(seen, "capped").scale).numpy()

    def ours(**settings: Any) -> Any:
        return Ridge(**settings).fit(seen.to(bench.device), work.responses).predict(new)

    def scikit_learn() -> Any:
        return RidgeCV(ALPHAS, alpha_per_target=True).fit(train, work.responses).predict(test)

    settings = fastest_himalaya(bench, train, test)
    entrants: dict[str, Any] = {
        "default": ours,
        "folds": partial(ours, alphas=ALPHAS, cv="kfold"),
        "every penalty": partial(ours, alphas=ALPHAS, cv="kfold", exhaustive=True),
        "himalaya": partial(himalaya_ridge, train, work.responses, test, settings),
    }
    timings = bench.race(entrants) | {"sklearn": bench.timed(scikit_learn)}
    r = {key: work.mean_r(timing.output) for key, timing in timings.items()}

    def note(key: str, name: str, **options: Any) -> Any:
        return bench.note(name, timings[key], {"mean r": r[key]}, **options)

    flops = needed_flops(len(seen), seen.shape[1], work.size.n_voxels, len(new))
    default = note("default", "brainenc Ridge(): GCV, 32 penalties", flops=flops)
    folds = note("folds", "brainenc: 5 folds, 20 penalties")
    note("every penalty", "brainenc: 5 folds, 20 penalties, exhaustive")
    peer = note("himalaya", f"himalaya: 5 folds, 20 penalties, {settings}", against=folds)
    sklearn = note("sklearn", "scikit-learn RidgeCV: leave-one-out, 20 penalties", against=default)
    return [
        Target("ridge, same folds: times himalaya's speed", peer.ratio, 10 if HAS_AVX512 else 6),
        Target("ridge, same folds: mean r less himalaya's", r["folds"] - r["himalaya"], -0.002),
        Target("ridge, GCV: times the faster peer's speed", min(peer.seconds, sklearn.seconds) / default.seconds, 10),
        Target("ridge: mean r less the better peer's", r["default"] - max(r["himalaya"], r["sklearn"]), -0.002),
        Target("ridge: share of the matmul peak", default.share, 0.5),
        *_with_groups(bench, seen, new),
    ]
