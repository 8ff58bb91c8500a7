"""Gabor features beside one dense NumPy product and pymoten. Accuracy is that of `Ridge` on each one's features."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from benchmarks.dense_gabor import dense_energy, dense_wavelets
from benchmarks.harness import Bench, Target
from benchmarks.peers import Pymoten
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge
from brainenc.solvers.images.wavelets import SUPPORT_SIGMAS, envelope_sigma

SAMPLE_STEP = 16  # pymoten's slow route is timed on every 16th filter


def needed_flops(side: int, frequencies: list[int], n_orientations: int = 8) -> float:
    """For one image: a vertical and a horizontal pass of every separable wavelet and local mean, within its support."""
    total = 0.0
    for frequency in frequencies:
        offsets = np.arange(side) + 0.5 - (np.arange(frequency)[:, None] + 0.5) * side / frequency
        taps = (np.abs(offsets) <= SUPPORT_SIGMAS * envelope_sigma(side / frequency, 1.0)).sum()
        total += 2 * taps * ((2 * n_orientations + 1) * side + (4 * n_orientations + 1) * frequency)
    return total


def run(bench: Bench) -> list[Target]:
    work = bench.work
    side = bench.work.size.side
    peer = Pymoten(bench)
    pyramid = GaborPyramid(side).to(bench.device)
    bank = dense_wavelets((side, side), peer.frequencies, np.float32)  # built off the clock

    def accuracy(features: Any) -> dict[str, float]:
        train, test = work.split(features)
        return {"mean r": work.mean_r(Ridge().fit(train, work.responses).predict(test))}

    entrants: dict[str, Any] = {
        "ours": torch.no_grad()(lambda: pyramid(torch.from_numpy(peer.images).to(bench.device))),
        "dense": lambda: np.log1p(np.sqrt(dense_energy(peer.images, bank))),
        "batched": peer.features,
    }
    separable, dense, batched = bench.race(entrants).values()
    count = pyramid.n_features
    difference = np.abs(separable.output.cpu().numpy() - dense.output).max()
    flops = len(work.images) * needed_flops(side, peer.frequencies)
    ours = bench.note(f"brainenc, {count:,} channels", separable, accuracy(separable.output), flops=flops)
    note: Any = partial(bench.note, against=ours)
    product = note("one dense NumPy product", dense, accuracy(dense.output) | {"largest difference": difference})
    name = f"pymoten, batches of {peer.batch_size}, for as many channels"
    fastest = note(name, batched, accuracy(batched.output), factor=count / peer.n_filters)
    default = note(
        "pymoten, project_stimulus, for as many channels",
        bench.timed(partial(peer.default_route, SAMPLE_STEP)),
        factor=count / math.ceil(peer.n_filters / SAMPLE_STEP),
    )
    return [
        Target("Gabor: times the dense product's speed", product.ratio, 5),
        Target("Gabor: times pymoten's speed per channel, its default route", default.ratio, 150),
        Target("Gabor: times pymoten's speed per channel, its fastest route", fastest.ratio, 150),
        Target("Gabor: share of the matmul peak", ours.share, 0.4),
    ]
