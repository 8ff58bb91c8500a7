"""Ridge, fit and predict, beside himalaya and scikit-learn. All get the same scaled features."""

from functools import partial
from typing import Any

import numpy as np
import torch
from himalaya.backend import set_backend
from himalaya.kernel_ridge import KernelRidgeCV
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold

from benchmarks.harness import N_TRAIN, Target, Workload, race
from brainenc.heads import Ridge
from brainenc.heads.scaling import scale_features

ALPHAS = np.logspace(1, 7, 20)
HIMALAYA_SETTINGS = [("numpy", 1024, 5), ("torch", None, 2), ("torch", 256, 20), ("torch", 512, 5), ("torch", 1024, 5)]


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    features = work.gabor()
    scaled = scale_features(features[:N_TRAIN], "capped")
    train, test = np.split((features / scaled.scale).numpy(), [N_TRAIN])

    def ours(**settings: Any) -> Any:
        return Ridge(**settings).fit(features[:N_TRAIN].to(device), work.responses).predict(features[N_TRAIN:])

    def himalaya(backend: str, n_targets_batch: int | None, n_alphas_batch: int) -> Any:
        set_backend(backend)
        solver = {"n_targets_batch": n_targets_batch, "n_alphas_batch": n_alphas_batch}
        model = KernelRidgeCV(ALPHAS, cv=KFold(5), fit_intercept=True, solver_params=solver)
        return model.fit(train, work.responses).predict(test)

    def scikit_learn() -> Any:
        return RidgeCV(ALPHAS, alpha_per_target=True).fit(train, work.responses).predict(test)

    trials = race({str(s): partial(himalaya, *s) for s in HIMALAYA_SETTINGS}, 1, device)
    fastest = min(HIMALAYA_SETTINGS, key=lambda settings: trials[str(settings)].best)
    names = default, folds, peer, sklearn = (
        "brainenc Ridge(): GCV, 32 penalties",
        "brainenc: 5 folds, 20 penalties",
        f"himalaya: 5 folds, 20 penalties, best batches {fastest}",
        "scikit-learn RidgeCV: leave-one-out, 20 penalties",
    )
    entrants: dict[str, Any] = {
        default: ours,
        folds: partial(ours, alphas=ALPHAS, cv="kfold"),
        peer: partial(himalaya, *fastest),
    }
    timings = race(entrants, rounds, device) | race({sklearn: scikit_learn}, 1, device)
    r = {name: work.mean_r(timings[name].output) for name in names}
    for name in names:
        timings[name].row(name, f"mean r {r[name]:.4f}")
    faster = min(peer, sklearn, key=lambda name: timings[name].best)
    return [
        Target("ridge: times the faster peer's speed", timings[faster].best / timings[default].best, 10),
        Target("ridge: mean r less the better peer's", r[default] - max(r[peer], r[sklearn]), -0.002),
        Target("ridge, same folds: times himalaya's speed", timings[peer].best / timings[folds].best, 2),
        Target("ridge, same folds: mean r less himalaya's", r[folds] - r[peer], -0.002),
    ]
