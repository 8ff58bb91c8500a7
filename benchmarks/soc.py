"""The second-order contrast model at the size of the paper's data: 99 stimuli, 9 frames, 90 x 90, 1,323 voxels."""

import itertools
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from scipy import optimize
from threadpoolctl import threadpool_limits

from benchmarks.harness import Target, Workload, race
from benchmarks.job import measured_script
from brainenc.data import load_soc_simulated
from brainenc.features import ContrastEnergy
from brainenc.heads import SecondOrderContrast

N_VOXELS, N_TIMED, N_COMPARED = 1323, 4, 40
SEEDS = list(itertools.product((0.4, 0.7, 0.9, 0.95), (0.05, 0.1, 0.3, 0.5)))  # c and n, as in the authors' example
GRID = np.arange(1.0, 91)
LOWER = np.array([-88, -88, 1e-3, -np.inf, 0, 0])  # row, column, sigma, gain, c, n
UPPER = np.array([179, 179, np.inf, np.inf, 1, np.inf])
FIT = """
import numpy as np, torch
from brainenc.heads import SecondOrderContrast
SecondOrderContrast().fit(torch.from_numpy(np.load("maps.npy")).to("{device}"), np.load("responses.npy"))
"""


def _weights(row: float, column: float, sigma: float) -> np.ndarray:
    exponent = -((GRID[:, None] - row) ** 2 + (GRID - column) ** 2).ravel() / (2 * sigma**2)
    return np.exp(exponent.clip(-600)) / (2 * np.pi * sigma**2)  # no slow subnormal numbers


def _direct(maps: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The paper's formula, for maps (891, 8100)."""
    *field, gain, c, n = values
    w = _weights(*field)
    return (gain * ((maps - c * (maps @ w)[:, None]) ** 2 @ w) ** n).reshape(-1, 9).mean(1)


def _expanded(layers: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The same values (99, 1) from maps and their squares (1782, 8100), then six columns of derivatives."""
    row, column, sigma, gain, c, n = values
    w, (down, right) = _weights(row, column, sigma), np.meshgrid(GRID - row, GRID - column, indexing="ij")
    slopes = np.stack([down / sigma**2, right / sigma**2, (down**2 + right**2) / sigma**3 - 2 / sigma]).reshape(3, -1)
    weights = np.vstack([w, w * slopes])
    total, (first, second) = weights.sum(1)[:, None], np.split(weights @ layers.T, 2, axis=1)
    shrink = 2 * c - c**2 * total[0]
    energy = np.maximum(second[0] - shrink * first[0] ** 2, 1e-250)
    by_field = second[1:] - 2 * shrink * first[0] * first[1:] + c**2 * total[1:] * first[0] ** 2
    by_c, drive = 2 * (c * total[0] - 1) * first[0] ** 2, energy**n
    factor = gain * n * drive / energy
    columns = np.vstack([gain * drive, factor * by_field, drive, factor * by_c, gain * drive * np.log(energy)])
    return columns.reshape(7, -1, 9).mean(2).T


def _one_start(model: Callable[[np.ndarray], np.ndarray], y: np.ndarray, c: float, n: float, staged: bool) -> float:
    """Squared error. A staged fit holds c and n at first, and takes its derivatives from the model."""
    values = np.array([45.5, 45.5, 15.91, 10, c, n])
    if not staged:
        return 2 * optimize.least_squares(lambda p: model(p) - y, values, bounds=(LOWER, UPPER), x_scale="jac").cost
    last: dict[str, np.ndarray] = {}

    def misfit(free: np.ndarray) -> np.ndarray:
        last["columns"] = model(np.concatenate([free, values[len(free) :]]))
        return last["columns"][:, 0] - y

    def jacobian(free: np.ndarray) -> np.ndarray:  # scipy asks for it at the point that it has just tried
        return last["columns"][:, 1 : 1 + len(free)]

    for k, tolerance in ((4, 1e-3), (6, 1e-6)):
        fit = optimize.least_squares(misfit, values[:k], jacobian, (LOWER[:k], UPPER[:k]), ftol=tolerance, max_nfev=100)
        values[:k] = fit.x
    return 2 * fit.cost


def _best_of_seeds(folder: str, y: np.ndarray) -> float:
    maps = np.load(Path(folder, "maps.npy")).reshape(891, -1).astype(np.float64)
    model = partial(_expanded, np.concatenate([maps, maps**2]))
    with threadpool_limits(1), np.errstate(all="ignore"):
        return min(_one_start(model, y, c, n, staged=True) for c, n in SEEDS)


def run(work: Workload, rounds: int, device: torch.device) -> list[Target]:
    data = load_soc_simulated(n_voxels=N_VOXELS)
    features = ContrastEnergy().fit(data.stimuli).requires_grad_(False)
    stimuli, responses = torch.from_numpy(data.stimuli).to(device), data.responses.double().numpy()
    energy = race({"maps": lambda: features(stimuli)}, rounds, device)["maps"]
    energy.row("ContrastEnergy, 891 frames")
    maps = energy.output
    fit = race({"fit": lambda: SecondOrderContrast().fit(maps, responses)}, min(rounds, 2), device)["fit"]
    fit.row(f"brainenc, {N_VOXELS} simulated voxels", f"{int(fit.output.converged.sum())} converged")
    errors = np.square(responses - fit.output.predict(maps).cpu().numpy()).sum(0)

    sample = np.linspace(0, N_VOXELS - 1, N_COMPARED).round().astype(int)
    direct, seconds = partial(_direct, maps.cpu().double().numpy().reshape(891, -1)), []
    for voxel in sample[:: N_COMPARED // N_TIMED]:
        clock = time.perf_counter()
        _one_start(direct, responses[:, voxel], 0.9, 0.3, staged=False)
        seconds.append(time.perf_counter() - clock)
    print(f"  {'scipy, one start of one voxel, direct formula':<62}{np.median(seconds):>8.2f} s (median of {N_TIMED})")

    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "maps.npy"), maps.cpu().numpy())
        np.save(Path(folder, "responses.npy"), responses)
        peak, clock = measured_script(folder, FIT.format(device=device)), time.perf_counter()
        with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn")) as pool:
            ratios = errors[sample] / list(pool.map(partial(_best_of_seeds, folder), responses[:, sample].T))
    each = (time.perf_counter() - clock) / N_COMPARED
    print(f"  {'scipy, 16 starts of one voxel, expanded formula and Jacobian':<62}{each:>8.2f} s")
    print(f"  squared error over scipy's best: {np.percentile(ratios, [0, 50, 100]).round(4)} (least, median, most)")
    return [
        Target("SOC: a voxel against one start of scipy", float(np.median(seconds)) / (fit.best / N_VOXELS), 50),
        Target(f"SOC: % of {N_COMPARED} voxels within 1 % of scipy's best", 100 * np.mean(ratios <= 1.01), 95),
        Target(f"SOC: seconds for {N_VOXELS} voxels", fit.best, 120, is_ceiling=True),
        Target("SOC: peak GB, imports included", peak / 1e9, 3, is_ceiling=True),
    ]
