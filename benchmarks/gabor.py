"""Gabor features beside one dense NumPy product and pymoten. Accuracy is that of `Ridge` on each one's features."""

import contextlib
import io
from functools import partial
from typing import Any

import moten
import numpy as np
import torch
from moten.backend import set_backend

from benchmarks.dense_gabor import dense_energy, dense_wavelets
from benchmarks.harness import N_TRAIN, Target, Workload, race
from brainenc.features import GaborPyramid
from brainenc.heads import Ridge

FREQUENCIES = [1, 2, 4, 8, 16, 32]
SAMPLE_STEP = 16  # pymoten's slow routes are timed on every 16th filter


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    images = work.images - work.images[:N_TRAIN].mean()
    ours = GaborPyramid(128).to(device)
    bank = dense_wavelets((128, 128), FREQUENCIES, np.float32)  # built off the clock
    pyramid = moten.pyramids.MotionEnergyPyramid(  # static, and as near to our wavelets as its settings allow
        (128, 128),
        stimulus_fps=1,
        temporal_frequencies=[0],
        filter_temporal_width=1,
        max_temp_env=np.inf,
        spatial_frequencies=FREQUENCIES,
        spatial_directions=list(22.5 * np.arange(8)),
        sf_gauss_ratio=0.5622,
        max_spatial_env=0.6,
        filter_spacing=1.78,
    )
    wide_images = images.astype(np.float64)  # its torch backend builds float64 filters on a CPU, and takes no other
    sample = pyramid.filters[::SAMPLE_STEP]

    def pymoten(backend: str, method: str, filters: list[Any], **options: Any) -> Any:
        stimulus = set_backend(backend).asarray(wide_images if backend == "torch" else images)
        with contextlib.redirect_stderr(io.StringIO()):  # its progress bar
            return getattr(pyramid, method)(stimulus, filters=filters, output_nonlinearity=lambda x: x, **options)

    def accuracy(features: Any) -> str:
        predictions = Ridge().fit(features[:N_TRAIN], work.responses).predict(features[N_TRAIN:])
        return f"mean r {work.mean_r(predictions):.4f}"

    batched = partial(pymoten, "torch", "project_stimulus_batched")
    trials = race(
        {str(size): partial(batched, pyramid.filters[::4], batch_size=size) for size in (128, 256, 512, 1024)},
        1,
        device,
    )
    batch_size = int(min(trials, key=lambda size: trials[size].best))
    entrants: dict[str, Any] = {
        "ours": torch.no_grad()(lambda: ours(torch.from_numpy(images).to(device))),
        "dense": lambda: np.log1p(np.sqrt(dense_energy(images, bank))),
        "batched": partial(batched, pyramid.filters, batch_size=batch_size),
    }
    timings = race(entrants, rounds, device)
    timings |= race({"default": partial(pymoten, "numpy", "project_stimulus", sample)}, 1, device)

    # pymoten's wavelets are not of unit length; give each the length of ours before compressing it.
    lengths = np.array([np.linalg.norm(pyramid.get_filter_spatial_quadrature(i)) for i in range(pyramid.nfilters)])
    theirs = np.log1p(np.asarray(timings["batched"].output) * np.sqrt(2) / lengths).astype(np.float32)
    difference = np.abs(timings["ours"].output.cpu().numpy() - timings["dense"].output).max()
    factors = {"batched": ours.n_features / pyramid.nfilters, "default": ours.n_features / len(sample)}
    timings["ours"].row(f"brainenc, {ours.n_features:,} channels", accuracy(timings["ours"].output))
    timings["dense"].row("one dense NumPy product", f"{accuracy(timings['dense'].output)}, differs by {difference:.0e}")
    timings["batched"].row(
        f"pymoten, torch, batches of {batch_size}, per {ours.n_features:,} channels",
        accuracy(theirs),
        factors["batched"],
    )
    timings["default"].row(
        f"pymoten, project_stimulus, per {ours.n_features:,} channels", "on a sample", factors["default"]
    )
    ratio = {name: timing.best * factors.get(name, 1) / timings["ours"].best for name, timing in timings.items()}
    return [
        Target("Gabor: times the dense product's speed", ratio["dense"], 5),
        Target("Gabor: times pymoten's speed per channel, its default route", ratio["default"], 150),
        Target("Gabor: times pymoten's speed per channel, its fastest route", ratio["batched"], 150),
    ]
