"""Ridge and banded ridge with delays beside himalaya, at the size of the Gallant lab's tutorial. All is simulated."""

from functools import partial
from typing import Any

import numpy as np
from himalaya.backend import set_backend
from himalaya.kernel_ridge import KernelRidgeCV, MultipleKernelRidgeCV
from scipy import signal
from sklearn.model_selection import PredefinedSplit

from benchmarks.harness import Bench, Target
from benchmarks.peers import torch_backend
from brainenc import EncodingModel
from brainenc.core.arrays import to_numpy
from brainenc.core.memory import chunks
from brainenc.evaluation import pearson_r
from brainenc.features import Delayed, Precomputed
from brainenc.heads import BandedRidge, Ridge

DELAYS = [1, 2, 3, 4]
HRF = [0, 0.4, 1, 0.7, 0.2]
ALPHAS = np.logspace(1, 10, 20)
MIXTURES = np.array([[0.5, 0.5], [0.9, 0.1]])
N_LATENT = 200


def _simulated(n: int, n_features: int, n_voxels: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw slow, correlated features, and voxels under slow noise. Half of them respond, some faintly."""
    rng = np.random.default_rng(0)
    latent = (
        signal.lfilter([1], [1, -0.6], rng.standard_normal((n, N_LATENT)), axis=0) / np.arange(1, N_LATENT + 1) ** 0.5
    )
    features = latent @ rng.standard_normal((N_LATENT, n_features)) + 2 * rng.standard_normal((n, n_features))
    drive = signal.lfilter(HRF, [1], latent, axis=0).astype(np.float32)
    responses = np.empty((n, n_voxels), np.float32)
    for voxels in chunks(n_voxels, 32 * n):
        count = voxels.stop - voxels.start
        clean = drive @ rng.standard_normal((N_LATENT, count), np.float32)
        noise = signal.lfilter([1], [1, -0.3], rng.standard_normal((n, count), np.float32), axis=0)
        responses[:, voxels] = clean / clean.std(0) * rng.uniform(-1, 1, count).clip(0) + noise
    return ((features - features.mean(0)) / features.std(0)).astype(np.float32), responses


def _delayed(features: np.ndarray, runs: np.ndarray) -> np.ndarray:
    copies = np.zeros((len(features), len(DELAYS), features.shape[1]), np.float32)
    for place, delay in enumerate(DELAYS):
        copies[delay:, place] = features[:-delay] * (runs[delay:] == runs[:-delay])[:, None]
    return copies.reshape(len(features), -1)


def run(bench: Bench) -> list[Target]:
    n_runs, n_volumes, n_features, n_voxels = bench.sized((12, 300, 6555, 80_000), (4, 30, 40, 20))
    n = n_runs * n_volumes
    features, responses = _simulated(n + n_volumes, n_features, n_voxels)
    runs = np.repeat(np.arange(n_runs + 1), n_volumes)
    widths = [n_features * 3 // 4, n_features - n_features * 3 // 4]
    folds = PredefinedSplit(runs[:n])

    def ours(head: Any) -> Any:
        delayed = Delayed(Precomputed(), DELAYS)
        histories = delayed.histories(features, runs)
        model = EncodingModel(delayed, head).to(bench.device)
        model.fit(histories.take(np.arange(n)), responses[:n], runs[:n], detect_repeats=False)
        return model.predict(histories.take(np.arange(n, len(runs))))

    def ridge(setting: tuple[str, int, int]) -> Any:
        set_backend(setting[0])
        x = _delayed(features, runs)
        solver: dict[str, Any] = {
            "n_targets_batch": setting[1],
            "n_alphas_batch": setting[2],
            "n_targets_batch_refit": 4000,
        }
        return (
            KernelRidgeCV(ALPHAS, cv=folds, solver_params=solver, warn=False).fit(x[:n], responses[:n]).predict(x[n:])
        )

    def banded(setting: tuple[str, int, int]) -> Any:
        backend = set_backend(setting[0])
        bands = (backend.asarray(_delayed(band, runs)) for band in np.split(features, widths[:1], 1))
        # Each kernel gets the size of the larger, as in brainenc.
        kernels = backend.stack([x @ x[:n].T * (widths[0] / width) for x, width in zip(bands, widths, strict=True)])
        solver: dict[str, Any] = {
            "n_targets_batch": setting[1],
            "n_alphas_batch": setting[2],
            "n_targets_batch_refit": 4000,
        }
        solver |= {"alphas": ALPHAS, "n_iter": MIXTURES, "progress_bar": False}
        model = MultipleKernelRidgeCV("precomputed", solver_params=solver, cv=folds)
        return model.fit(kernels[:, :n], responses[:n]).predict(kernels[:, n:])

    options: dict[str, Any] = {"alphas": ALPHAS, "cv": "loo", "scaling": "none"}
    contests = {
        "ridge": (Ridge(**options), ridge),
        "banded ridge": (BandedRidge(widths, mixtures=MIXTURES, **options), banded),
    }
    # Both back ends run at full size: one has the faster decomposition, and the other may have the faster products.
    settings = [("numpy", 4000, 20), (torch_backend(bench.device), 4000, 20)]
    targets = []
    for name, (head, peer) in contests.items():
        entrants = {str(setting): partial(peer, setting) for setting in settings}
        timings = bench.race({"ours": partial(ours, head), **entrants}, 1)
        best = min(settings, key=lambda setting: timings[str(setting)].best)
        settings = [best]
        r = {key: float(pearson_r(responses[n:], to_numpy(timing.output)).mean()) for key, timing in timings.items()}
        first = bench.note(f"brainenc, {name}, each run left out", timings["ours"], {"mean r": r["ours"]})
        second = bench.note(f"himalaya, {best}", timings[str(best)], {"mean r": r[str(best)]}, against=first)
        memory = first.peak_gb / max(second.peak_gb, 1e-9)
        targets += [
            Target(f"{name} with delays: times himalaya's speed", second.ratio, 8),
            Target(f"{name} with delays: share of himalaya's memory", memory, 0.5, is_ceiling=True),
            Target(f"{name} with delays: mean r less himalaya's", r["ours"] - r[str(best)], -0.002),
        ]
    return targets
