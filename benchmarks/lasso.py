"""The Lasso with BIC beside scikit-learn and celer. The peers' paths end where brainenc's do."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from celer import celer_path
from sklearn.linear_model import lars_path, lasso_path

from benchmarks.harness import N_TRAIN, N_V1, Target, Workload, race
from brainenc.heads import Lasso
from brainenc.heads.scaling import scale_features
from brainenc.solvers.lasso import LassoProblem
from brainenc.solvers.sparse_paths import STEP, BicSearch

N_SAMPLED, N_WHOLE_PATHS = 12, 24


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    features, responses = work.gabor(), work.responses[:, :N_V1]
    train, test = features[:N_TRAIN].to(device), features[N_TRAIN:]
    ours = race({"": lambda: Lasso().fit(train, responses)}, min(rounds, 2), device)[""]
    predicted, sample = ours.output.predict(test).cpu(), work.spread_of_voxels(N_SAMPLED)
    ours.row(f"brainenc, {N_V1} voxels", f"mean r {work.mean_r(predicted, slice(N_V1)):.4f}")
    ours.row("brainenc, a voxel", f"sample's mean r {work.mean_r(predicted[:, sample], sample):.4f}", 1 / N_V1)

    scaled, y = scale_features(features[:N_TRAIN], "capped"), responses[:, sample] - responses[:, sample].mean(0)
    x, new = np.asfortranarray(scaled.values.numpy()), ((test - scaled.mean) / scaled.scale).numpy()
    gram, problem = x.T @ x, LassoProblem(scaled.values, torch.from_numpy(y / y.std(0)))
    problem.search(search := BicSearch(problem.largest, N_TRAIN, x.shape[1], 1, ours.output.patience))
    largest, last = (own.numpy() * y.std(0) for own in (problem.largest, search.last))

    def lars(voxel: int, **settings: Any) -> np.ndarray:
        response = y[:, voxel].copy()
        products = x.T @ response if settings else None
        return lars_path(x, response, products, method="lasso", alpha_min=last[voxel], copy_X=not settings, **settings)[
            2
        ]

    def on_grid(solver: Callable[..., Any], voxel: int, **settings: Any) -> np.ndarray:
        grid = largest[voxel] * STEP ** np.arange(np.log(last[voxel] / largest[voxel]) / np.log(STEP) + 1)
        return solver(x, y[:, voxel].copy(), alphas=grid.astype(x.dtype), **settings)[1]

    def by_bic(path: Callable[[int], np.ndarray]) -> np.ndarray:
        chosen = []
        for voxel in range(N_SAMPLED):
            weights = path(voxel)
            used = weights.any(1)
            squares = np.square(y[:, [voxel]] - x[:, used] @ weights[used]).sum(0)
            chosen.append(weights[:, np.argmin(N_TRAIN * np.log(squares) + (weights != 0).sum(0) * np.log(N_TRAIN))])
        return new @ np.stack(chosen, 1)

    quick = {"copy_X": False, "check_input": False}
    paths: dict[str, Callable[[int], np.ndarray]] = {
        "lars_path": lars,
        "lars_path, Gram matrix built beforehand": partial(lars, Gram=gram),
        "lasso_path, steps of 7 %": partial(on_grid, lasso_path, precompute=False, **quick),
        "lasso_path, Gram matrix built beforehand": lambda voxel: on_grid(
            lasso_path, voxel, precompute=gram, Xy=x.T @ y[:, voxel], **quick
        ),
        "celer_path, steps of 7 %": partial(on_grid, celer_path, pb="lasso", tol=1e-4, prune=True),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peers = race({name: partial(by_bic, path) for name, path in paths.items()}, 1, device)
    for name, timing in peers.items():
        timing.row(f"{name}, a voxel", f"sample's mean r {work.mean_r(timing.output, sample):.4f}", 1 / N_SAMPLED)

    checked = work.spread_of_voxels(N_WHOLE_PATHS)
    whole = Lasso(patience=None).fit(train, responses[:, checked]).n_terms
    n_same = int((whole == ours.output.n_terms[checked]).sum())
    print(f"  same model as from paths up to n / 2 weights: {n_same} of {len(checked)} voxels")
    fastest = min(timing.best for timing in peers.values()) / N_SAMPLED
    return [
        Target("Lasso: a voxel against the fastest peer", fastest / (ours.best / N_V1), 10),
        Target(f"Lasso: seconds for {N_V1} voxels", ours.best, 60, is_ceiling=True),
    ]
