"""The Lasso with BIC beside scikit-learn and celer. The peers' paths end where brainenc's do."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from celer import celer_path
from sklearn.linear_model import lars_path, lasso_path

from benchmarks.harness import Bench, Target
from brainenc.heads import Lasso
from brainenc.heads.scaling import scale_features
from brainenc.solvers.sparse.lasso import LassoProblem
from brainenc.solvers.sparse.paths import STEP, BicSearch


def run(bench: Bench) -> list[Target]:
    work = bench.work
    n_voxels = bench.work.size.n_sparse
    seen, test = work.split(work.gabor())
    responses = work.responses[:, :n_voxels]
    train = seen.to(bench.device)
    n_sampled, n_whole_paths = bench.sized((12, 24), (2, 2))
    n = len(seen)
    ours = bench.timed(lambda: Lasso(cv="bic").fit(train, responses), 2)
    predicted = ours.output.predict(test).cpu()
    sample = work.spread_of_voxels(n_sampled)
    checked = work.spread_of_voxels(n_whole_paths)
    same = Lasso(cv="bic", patience=None).fit(train, responses[:, checked]).n_terms == ours.output.n_terms[checked]
    scores = {"mean r": work.mean_r(predicted, slice(n_voxels)), "share as on whole paths": same.float().mean()}
    bench.note(f"brainenc, {n_voxels:,} voxels", ours, scores)
    scores = {"sample's mean r": work.mean_r(predicted[:, sample], sample)}
    each = bench.note("brainenc, a voxel", ours, scores, factor=1 / n_voxels)

    scaled = scale_features(seen, "capped")
    y = responses[:, sample] - responses[:, sample].mean(0)
    x = np.asfortranarray(scaled.values.numpy())
    new = ((test - scaled.mean) / scaled.scale).numpy()
    gram = x.T @ x
    problem = LassoProblem(scaled.values, torch.from_numpy(y / y.std(0)), lambda n_ended: None)
    search = BicSearch(problem.largest, n, x.shape[1], 1, ours.output.patience)
    problem.search(search)
    largest = problem.largest.numpy() * y.std(0)
    last = search.last.numpy() * y.std(0)

    def lars(voxel: int, **settings: Any) -> np.ndarray:
        response = y[:, voxel].copy()
        products = x.T @ response if settings else None
        path = lars_path(x, response, products, method="lasso", alpha_min=last[voxel], copy_X=not settings, **settings)
        return path[2]

    def on_grid(solver: Callable[..., Any], voxel: int, **settings: Any) -> np.ndarray:
        grid = largest[voxel] * STEP ** np.arange(np.log(last[voxel] / largest[voxel]) / np.log(STEP) + 1)
        return solver(x, y[:, voxel].copy(), alphas=grid.astype(x.dtype), **settings)[1]

    def by_bic(path: Callable[[int], np.ndarray]) -> np.ndarray:
        chosen = []
        for voxel in range(n_sampled):
            weights = path(voxel)
            used = weights.any(1)
            squares = np.square(y[:, [voxel]] - x[:, used] @ weights[used]).sum(0)
            chosen.append(weights[:, np.argmin(n * np.log(squares) + (weights != 0).sum(0) * np.log(n))])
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
        peers = bench.race({name: partial(by_bic, path) for name, path in paths.items()}, 1)
    ratios = []
    for name, timing in peers.items():
        scores = {"sample's mean r": work.mean_r(timing.output, sample)}
        ratios.append(bench.note(f"{name}, a voxel", timing, scores, factor=1 / n_sampled, against=each).ratio)
    return [
        Target("Lasso: a voxel against the fastest peer", min(ratios), 10),
        Target(f"Lasso: seconds for {n_voxels} voxels", ours.best, 60, is_ceiling=True),
    ]
