"""Banded ridge beside himalaya, on Gabor energies, simple cells and coarse pixels. Each tries 20 mixtures."""

from functools import partial
from typing import Any

import numpy as np
import torch
from himalaya.backend import set_backend
from himalaya.kernel_ridge import MultipleKernelRidgeCV, generate_dirichlet_samples
from sklearn.model_selection import KFold

from benchmarks.harness import Bench, Target
from benchmarks.peers import HAS_AVX512, torch_backend
from brainenc.heads import BandedRidge, Ridge
from brainenc.heads.scaling import scale_features

ALPHAS = np.logspace(-2, 5, 15)
SOLVER = {"alphas": ALPHAS, "n_targets_batch": 1024, "n_alphas_batch": 5}


def run(bench: Bench) -> list[Target]:
    work = bench.work
    device = bench.device
    n_mixtures = bench.sized(20, 4)
    pixels = torch.nn.functional.avg_pool2d(torch.from_numpy(work.images), 4).flatten(1)
    bands = [work.gabor(), work.gabor("linear"), pixels]
    train, test = torch.cat(bands, 1).to(device).tensor_split([work.size.n_train])

    set_backend("numpy")
    mixtures = generate_dirichlet_samples(n_mixtures, len(bands), concentration=[0.1, 1.0], random_state=0)
    mixtures[0] = 1 / len(bands)  # as its random search does
    # himalaya's kernels have a mean diagonal of 1, and brainenc's that of the largest band.
    diagonal = max(float(scale_features(band[: len(train)], "capped").values.square().sum(1).mean()) for band in bands)

    def himalaya() -> Any:
        set_backend(torch_backend(device))
        kernels = []
        for stored in bands:
            band = stored.to(device)
            scaled = scale_features(band[: len(train)], "capped")
            kernel = ((band - scaled.mean) / scaled.scale) @ scaled.values.T
            kernels.append(kernel / kernel.diagonal().mean())  # alike in size, as brainenc makes them
        seen, new = torch.stack(kernels).tensor_split([len(train)], 1)
        solver = SOLVER | {"n_iter": mixtures, "progress_bar": False}
        model = MultipleKernelRidgeCV("precomputed", solver_params=solver, cv=KFold(5), random_state=0)
        return model.fit(seen, work.responses - work.responses.mean(0)).predict(new)

    ours = "brainenc: himalaya's mixtures, 5 folds, 15 penalties"
    default = "brainenc BandedRidge(): its own mixtures, GCV"
    peer = "himalaya: random search, 5 folds, 15 penalties"
    widths = [band.shape[1] for band in bands]
    heads = {
        ours: BandedRidge(widths, mixtures=mixtures, alphas=diagonal * ALPHAS, cv="kfold"),
        default: BandedRidge(widths, n_mixtures=n_mixtures),
        "Ridge": Ridge(),
    }

    def predicted(head: Any) -> Any:
        return head.fit(train, work.responses).predict(test)

    entrants: dict[str, Any] = {name: partial(predicted, head) for name, head in heads.items()}
    timings = bench.race(entrants | {peer: himalaya}, 1)
    r = {name: work.mean_r(timing.output) for name, timing in timings.items()}
    rows = {name: bench.note(name, timings[name], {"mean r": r[name]}) for name in heads}
    theirs = bench.note(peer, timings[peer], {"mean r": r[peer]}, against=rows[ours])
    return [
        Target("banded ridge, same folds and mixtures: times himalaya's speed", theirs.ratio, 8 if HAS_AVX512 else 5),
        Target("banded ridge, same folds and mixtures: mean r less himalaya's", r[ours] - r[peer], -0.002),
        Target("banded ridge, GCV: mean r less himalaya's", r[default] - r[peer], -0.002),
    ]
