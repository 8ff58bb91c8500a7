"""The network recipe's head at the size of a large study, on simulated maps of that network's shape."""

import torch
from torch import nn

import brainenc
from benchmarks.harness import Bench, Target
from brainenc.core.memory import chunks, empty
from brainenc.evaluation import pearson_r
from brainenc.features import Precomputed
from brainenc.heads import PriorRidge

SIDE = 7
N_DRIVING_CHANNELS = 64
N_TEST = 200


def _simulated(n: int, n_channels: int, n_voxels: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Each voxel sums some channels within one of four quadrants, under as much noise."""
    generator = torch.Generator().manual_seed(0)
    maps = empty((n, n_channels, SIDE, SIDE), torch.zeros(0)).normal_(generator=generator)
    quadrants = nn.functional.adaptive_avg_pool2d(maps[:, :N_DRIVING_CHANNELS], 2).flatten(2)
    responses = empty((n, n_voxels), maps).normal_(generator=generator)
    for quadrant, drive in enumerate(quadrants.unbind(2)):
        voxels = responses[:, quadrant::4]
        weights = torch.randn(drive.shape[1], voxels.shape[1], generator=generator)
        weights /= weights.norm(dim=0) * drive.std()
        for rows in chunks(n, voxels[0].nbytes):
            voxels[rows] += drive[rows] @ weights
    return maps, responses


def _fit(bench: Bench, n: int, n_channels: int, n_voxels: int) -> tuple[float, float, float]:
    """Seconds, the peak GB with imports and inputs, and the file's GB."""
    maps, responses = _simulated(n + N_TEST, n_channels, n_voxels)
    timing = bench.timed(lambda: PriorRidge().fit(maps[N_TEST:].to(bench.device), responses[N_TEST:]))
    head = timing.output
    file = bench.folder / "model.h5"
    brainenc.EncodingModel(Precomputed(), head).save(file)
    peak_gb = bench.with_imports(timing, maps) + responses.nbytes / 1e9
    file_gb = file.stat().st_size / 1e9
    r = pearson_r(responses[:N_TEST], head.predict(maps[:N_TEST]).cpu()).nan_to_num().mean()
    scores = {"mean r": r, "priors": head.n_priors, "steps": head.n_steps, "whole GB": peak_gb, "file GB": file_gb}
    bench.note(f"PriorRidge, {n:,} stimuli, {n_voxels:,} voxels", timing, scores)
    return timing.best, peak_gb, file_gb


def run(bench: Bench) -> list[Target]:
    n, n_channels, n_voxels = bench.sized((8000, 1792, 40_000), (70, 2, 16))
    quarter_seconds, *_ = _fit(bench, n, n_channels, n_voxels // 4)
    seconds, peak_gb, file_gb = _fit(bench, n, n_channels, n_voxels)
    return [
        Target("learned prior: four times the voxels, times the time", seconds / quarter_seconds, 4, is_ceiling=True),
        Target("learned prior: minutes", seconds / 60, 4, is_ceiling=True),
        Target("learned prior: peak GB, with imports and inputs", peak_gb, 8, is_ceiling=True),
        Target("learned prior: GB of the model file", file_gb, 3, is_ceiling=True),
    ]
