"""Banded ridge beside himalaya, on Gabor energies, simple cells and coarse pixels. Both try 20 mixtures."""

from typing import Any

import numpy as np
import torch
from himalaya.backend import set_backend
from himalaya.kernel_ridge import MultipleKernelRidgeCV
from sklearn.model_selection import KFold

from benchmarks.harness import Bench, Target
from benchmarks.peers import torch_backend
from brainenc.heads import BandedRidge, Ridge
from brainenc.heads.scaling import scale_features

SOLVER = {"alphas": np.logspace(-2, 5, 15), "n_targets_batch": 1024, "n_alphas_batch": 5}


def run(bench: Bench) -> list[Target]:
    work = bench.work
    device = bench.device
    n_mixtures = bench.sized(20, 4)
    pixels = torch.nn.functional.avg_pool2d(torch.from_numpy(work.images), 4).flatten(1)
    bands = [work.gabor(), work.gabor("linear"), pixels]
    train, test = torch.cat(bands, 1).to(device).tensor_split([work.size.n_train])

    def himalaya() -> Any:
        set_backend(torch_backend(device))
        kernels = []
        for stored in bands:
            band = stored.to(device)
            scaled = scale_features(band[: len(train)], "capped")
            kernel = ((band - scaled.mean) / scaled.scale) @ scaled.values.T
            kernels.append(kernel / kernel.diagonal().mean())  # alike in size, as brainenc makes them
        seen, new = torch.stack(kernels).tensor_split([len(train)], 1)
        solver = SOLVER | {"n_iter": n_mixtures, "progress_bar": False}
        model = MultipleKernelRidgeCV("precomputed", solver_params=solver, cv=KFold(5), random_state=0)
        return model.fit(seen, work.responses - work.responses.mean(0)).predict(new)

    ours = "brainenc BandedRidge(): GCV"
    peer = "himalaya: random search, 5 folds, 15 penalties"
    plain = "Ridge"
    head = BandedRidge([band.shape[1] for band in bands], n_mixtures=n_mixtures)
    entrants = {
        ours: lambda: head.fit(train, work.responses).predict(test),
        peer: himalaya,
        plain: lambda: Ridge().fit(train, work.responses).predict(test),
    }
    timings = bench.race(entrants, 1)
    r = {name: work.mean_r(timing.output) for name, timing in timings.items()}
    row = bench.note(ours, timings[ours], {"mean r": r[ours]})
    theirs = bench.note(peer, timings[peer], {"mean r": r[peer]}, against=row)
    bench.note(plain, timings[plain], {"mean r": r[plain]})
    return [
        Target("banded ridge: times himalaya's speed", theirs.ratio, 5),
        Target("banded ridge: mean r less himalaya's", r[ours] - r[peer], -0.002),
    ]
