"""The second-order contrast model at the size of the paper's data: 99 stimuli, 9 frames, 90 x 90, 1,323 voxels."""

import itertools
import math
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import optimize
from threadpoolctl import threadpool_limits

from benchmarks.harness import Bench, Target
from brainenc.check.measures import Timing
from brainenc.data import load_soc_simulated
from brainenc.features import ContrastEnergy
from brainenc.heads import SecondOrderContrast

SEEDS = list(itertools.product((0.4, 0.7, 0.9, 0.95), (0.05, 0.1, 0.3, 0.5)))  # c and n, as in the authors' example


def _grid(maps: np.ndarray) -> np.ndarray:
    return np.arange(1.0, 1 + math.isqrt(maps.shape[1]))


def _weights(grid: np.ndarray, row: float, column: float, sigma: float) -> np.ndarray:
    exponent = -((grid[:, None] - row) ** 2 + (grid - column) ** 2).ravel() / (2 * sigma**2)
    return np.exp(exponent.clip(-600)) / (2 * np.pi * sigma**2)  # no slow subnormal numbers


def _direct(maps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The paper's formula, for maps (891, 8100)."""
    *field, gain, c, n = values
    w = _weights(_grid(maps), *field)
    return (gain * ((maps - c * (maps @ w)[:, None]) ** 2 @ w) ** n).reshape(-1, 9).mean(1)


def _expanded(layers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The same values (99, 1) from maps and their squares (1782, 8100), then six columns of derivatives."""
    row, column, sigma, gain, c, n = values
    grid = _grid(layers)
    w = _weights(grid, row, column, sigma)
    down, right = np.meshgrid(grid - row, grid - column, indexing="ij")
    slopes = np.stack([down / sigma**2, right / sigma**2, (down**2 + right**2) / sigma**3 - 2 / sigma]).reshape(3, -1)
    weights = np.vstack([w, w * slopes])
    total = weights.sum(1)[:, None]
    first, second = np.split(weights @ layers.T, 2, axis=1)
    shrink = 2 * c - c**2 * total[0]
    energy = np.maximum(second[0] - shrink * first[0] ** 2, 1e-250)
    by_field = second[1:] - 2 * shrink * first[0] * first[1:] + c**2 * total[1:] * first[0] ** 2
    by_c = 2 * (c * total[0] - 1) * first[0] ** 2
    drive = energy**n
    factor = gain * n * drive / energy
    columns = np.vstack([gain * drive, factor * by_field, drive, factor * by_c, gain * drive * np.log(energy)])
    return columns.reshape(7, -1, 9).mean(2).T


def _one_start(
    model: Callable[[np.ndarray], np.ndarray], side: int, y: np.ndarray, c: float, n: float, staged: bool
) -> float:
    """Squared error. A staged fit holds c and n at first, and takes its derivatives from the model."""
    values = np.array([(side + 1) / 2, (side + 1) / 2, side / 32**0.5, 10, c, n])  # row, column, sigma, gain, c, n
    lower = [2 - side, 2 - side, 1e-3, -np.inf, 0, 0]
    upper = [2 * side - 1, 2 * side - 1, np.inf, np.inf, 1, np.inf]
    if not staged:
        return 2 * optimize.least_squares(lambda p: model(p) - y, values, bounds=(lower, upper), x_scale="jac").cost
    last: dict[str, np.ndarray] = {}

    def misfit(free: np.ndarray) -> np.ndarray:
        last["columns"] = model(np.concatenate([free, values[len(free) :]]))
        return last["columns"][:, 0] - y

    def jacobian(free: np.ndarray) -> np.ndarray:  # scipy asks for it at the point that it has just tried
        return last["columns"][:, 1 : 1 + len(free)]

    for k, tolerance in ((4, 1e-3), (6, 1e-6)):
        fit = optimize.least_squares(misfit, values[:k], jacobian, (lower[:k], upper[:k]), ftol=tolerance, max_nfev=100)
        values[:k] = fit.x
    return 2 * fit.cost


def _best_of_seeds(file: Path, seeds: list[tuple[float, float]], y: np.ndarray) -> float:
    maps = np.load(file)
    model = partial(_expanded, np.concatenate([maps, maps**2]))
    with threadpool_limits(1), np.errstate(all="ignore"):
        return min(_one_start(model, len(_grid(maps)), y, c, n, staged=True) for c, n in seeds)


def _toy_voxels(maps: torch.Tensor) -> np.ndarray:
    planted = SecondOrderContrast.from_parameters(maps.shape[-1], x=[-0.1, 0.1], y=0, sigma=0.15, c=0.8, n=0.4)
    responses = planted.predict(maps.cpu()).double().numpy()
    return responses + 0.05 * responses.std() * np.random.default_rng(0).standard_normal(responses.shape)


def run(bench: Bench) -> list[Target]:
    data = None if bench.is_toy else load_soc_simulated(n_voxels=1323)
    stimuli = np.resize(bench.work.images, (8, 9, *bench.work.images.shape[1:])) if data is None else data.stimuli
    features = bench.sized(ContrastEnergy(), ContrastEnergy(resolution=16)).fit(stimuli).requires_grad_(False)
    energy = bench.timed(partial(features, torch.from_numpy(stimuli).to(bench.device)), None)
    bench.note(f"ContrastEnergy, {9 * len(stimuli)} frames", energy)
    maps = energy.output
    responses = _toy_voxels(maps) if data is None else data.responses.double().numpy()
    n_voxels = responses.shape[1]
    n_timed, n_compared = bench.sized((4, 40), (1, 1))
    fit = bench.timed(lambda: SecondOrderContrast().fit(maps, responses), 2)
    bench.note(f"brainenc, {n_voxels:,} voxels", fit, {"converged": fit.output.converged.sum()})
    each = bench.note("brainenc, a voxel", fit, factor=1 / n_voxels)
    errors = np.square(responses - fit.output.predict(maps).cpu().numpy()).sum(0)

    sample = np.linspace(0, n_voxels - 1, n_compared).round().astype(int)
    flat = maps.cpu().double().flatten(0, 1)
    start = partial(_one_start, partial(_direct, flat.flatten(1).numpy()), maps.shape[-1], c=0.9, n=0.3, staged=False)
    seconds = [bench.timed(partial(start, responses[:, voxel])).best for voxel in sample[:: n_compared // n_timed]]
    peer = bench.note("scipy, one start, direct formula (median)", Timing([float(np.median(seconds))]), against=each)

    file = bench.folder / "maps.npy"
    np.save(file, flat.flatten(1).numpy())
    search = partial(_best_of_seeds, file, bench.sized(SEEDS, SEEDS[:1]))
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn")) as pool:
        apply: Any = map if bench.is_toy else pool.map
        best = bench.timed(lambda: list(apply(search, responses[:, sample].T)))
    ratios = errors[sample] / best.output
    scores = {"brainenc's error over it, least": ratios.min(), "most": ratios.max()}
    bench.note("scipy, 16 starts, exact Jacobian", Timing(best.seconds), scores, factor=1 / n_compared, against=each)
    return [
        Target("SOC: a voxel against one start of scipy", peer.ratio, 50),
        Target(f"SOC: % of {n_compared} voxels within 1 % of scipy's best", 100 * np.mean(ratios <= 1.01), 95),
        Target(f"SOC: seconds for {n_voxels} voxels", fit.best, 120, is_ceiling=True),
        Target("SOC: peak GB, with imports and inputs", bench.with_imports(fit, maps), 3, is_ceiling=True),
    ]
