"""Motion energy beside pymoten, at the paper's 6,555 filters. Both get the same frames of CIE L*."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import moten
import numpy as np
import torch
from scipy.spatial import KDTree

from benchmarks.harness import Bench, Target
from benchmarks.peers import torch_backend
from brainenc.check import simulated
from brainenc.core.arrays import to_numpy
from brainenc.data import read_film
from brainenc.features import MotionChannels, MotionEnergy

FPS = 15
CLIPS = ("car-detection.mp4", "bottle-detection.mp4")


def matched_correlations(ours: np.ndarray, channels: MotionChannels, theirs: Any, filters: Sequence[Any]) -> np.ndarray:
    """Correlate each of pymoten's filters with ours of the same place and tuning, without the film's ends."""

    def described(x: Any, y: Any, cycles: Any, hertz: Any, direction: Any, sigma: Any) -> np.ndarray:
        angle = np.radians(np.nan_to_num(direction)) * np.where(hertz > 0, 1, 2)  # a still filter has only an axis
        return np.stack([x, y, hertz, sigma, cycles * np.cos(angle), cycles * np.sin(angle)], 1)

    of_peer = {key: np.array([each[key] for each in filters]) for key in filters[0]}
    # pymoten counts rows from the top, and names the direction from which the motion comes.
    places = of_peer["centerh"] - of_peer["aspect_ratio"] / 2, 0.5 - of_peer["centerv"]
    tuning = of_peer["spatial_freq"], of_peer["temporal_freq"], of_peer["direction"] + 180, of_peer["spatial_env"]
    distances, columns = KDTree(described(*map(to_numpy, vars(channels).values()))).query(described(*places, *tuning))
    assert distances.max() < 1e-3
    inner = slice(FPS, -FPS)  # the step from the black padding would make any two filters alike
    first, second = (values[inner] - values[inner].mean(0) for values in (ours[:, columns], to_numpy(theirs)))
    return (first * second).sum(0) / np.sqrt((first**2).sum(0) * (second**2).sum(0))


def run(bench: Bench) -> list[Target]:
    side = bench.sized(96, 24)
    paths = [Path(os.environ.get("BRAINENC_DATA", ""), "videos", name) for name in CLIPS]
    if all(path.exists() for path in paths) and not bench.is_toy:
        decoding = bench.timed(lambda: [read_film(path, image_size=side) for path in paths])
        colour = np.concatenate([film[:] for film in decoding.output])
        bench.note(f"decoding {len(colour):,} frames of two real clips", decoding)
    else:
        grey = simulated.film(bench.sized(1500, 50), side)
        colour = (255 * (grey - grey.min()) / np.ptp(grey)).astype(np.uint8)[:, None].repeat(3, 1)
    frames = moten.io.imagearray2luminance(colour.transpose(0, 2, 3, 1)).astype(np.float32)
    model = MotionEnergy(FPS, image_size=side).to(bench.device)
    moten.backend.set_backend("numpy")
    frequencies = [0, *(round(cycles) for cycles in model.frequency.tolist())]
    pyramid = moten.pyramids.MotionEnergyPyramid((side, side), FPS, spatial_frequencies=frequencies)

    def pymoten(setting: tuple[str, str, int], step: int = 1) -> Any:
        backend, dtype, batch_size = setting
        stimulus = moten.backend.set_backend(backend).asarray(frames.astype(dtype))
        return pyramid.project_stimulus_batched(stimulus, filters=pyramid.filters[::step], batch_size=batch_size)

    # Its torch back ends build float64 filters wherever there is float64, and take no other frames.
    on_torch = torch_backend(bench.device), "float32" if bench.device.type == "mps" else "float64"
    settings = [(*kind, size) for kind in (("numpy", "float32"), on_torch) for size in (32, 128, 512)]
    best = bench.fastest(partial(pymoten, step=4), settings)
    entrants: dict[str, Any] = {
        "ours": torch.no_grad()(lambda: model(torch.from_numpy(frames).to(bench.device))),
        "colour": torch.no_grad()(lambda: model(torch.from_numpy(colour).to(bench.device))),
        "peer": partial(pymoten, best),
    }
    from_lightness, from_colour, peer = bench.race(entrants).values()
    r = matched_correlations(to_numpy(from_lightness.output), model.channels(), peer.output, pyramid.filters)
    ours = bench.note(f"brainenc, {model.n_features:,} filters of {len(frames):,} frames", from_lightness)
    bench.note("the same from colour", from_colour)
    moten.backend.set_backend("numpy")
    some = pyramid.filters[::7]
    uncut = moten.core.project_stimulus_batched(frames, some, masklimit=0)
    r_uncut = matched_correlations(to_numpy(from_lightness.output), model.channels(), uncut, some)
    accuracy = {"median r with ours": np.median(r), "share above 0.99": np.mean(r > 0.99), "lowest": r.min()}
    theirs = bench.note(f"pymoten project_stimulus_batched, {best}", peer, accuracy, against=ours)
    return [
        Target("motion energy: times pymoten's speed, its fastest route", theirs.ratio, 20),
        Target("motion energy: the lowest correlation with pymoten's filters", float(r.min()), 0.99),
        Target("motion energy: the same without its cut-off at 0.001", float(r_uncut.min()), 0.99),
    ]
