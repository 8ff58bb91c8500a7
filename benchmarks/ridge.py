"""Ridge, fit and predict, beside himalaya and scikit-learn. All get the same scaled features."""

from functools import partial
from typing import Any

from sklearn.linear_model import RidgeCV

from benchmarks.harness import Bench, Target
from benchmarks.peers import ALPHAS, fastest_himalaya, himalaya_ridge
from brainenc.heads import Ridge
from brainenc.heads.scaling import scale_features


def needed_flops(n: int, n_features: int, n_voxels: int, n_test: int, n_alphas: int = 32) -> float:
    """Half a Gram matrix, LAPACK's eigendecomposition at 14/3 n³, the projection, GCV, and the dual predictions."""
    return (
        n * n * n_features
        + 14 / 3 * n**3
        + 2 * n * n_voxels * (n + n_alphas)
        + 2 * n_test * n * (n_features + n + n_voxels)
    )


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
        "himalaya": partial(himalaya_ridge, train, work.responses, test, settings),
    }
    timings = bench.race(entrants) | {"sklearn": bench.timed(scikit_learn)}
    r = {key: work.mean_r(timing.output) for key, timing in timings.items()}

    def note(key: str, name: str, **options: Any) -> Any:
        return bench.note(name, timings[key], {"mean r": r[key]}, **options)

    flops = needed_flops(len(seen), seen.shape[1], work.size.n_voxels, len(new))
    default = note("default", "brainenc Ridge(): GCV, 32 penalties", flops=flops)
    folds = note("folds", "brainenc: 5 folds, 20 penalties")
    peer = note("himalaya", f"himalaya: 5 folds, 20 penalties, {settings}", against=default)
    sklearn = note("sklearn", "scikit-learn RidgeCV: leave-one-out, 20 penalties", against=default)
    return [
        Target("ridge: times the faster peer's speed", min(peer.ratio, sklearn.ratio), 10),
        Target("ridge: mean r less the better peer's", r["default"] - max(r["himalaya"], r["sklearn"]), -0.002),
        Target("ridge, same folds: times himalaya's speed", peer.seconds / folds.seconds, 2),
        Target("ridge, same folds: mean r less himalaya's", r["folds"] - r["himalaya"], -0.002),
        Target("ridge: share of the matmul peak", default.share, 0.5),
    ]
